import json

import numpy as np
import pandapower
import pandapower.networks
import pytest

from streamid import StreamidError
from streamid.cli.simulate import simulate
from streamid.planning.model_file import bus_names
from streamid_sim.networks import load_network, to_grid
from support.feeds import DAY, START, feed, minutes, payloads


def with_switches():
    net = pandapower.networks.create_cigre_network_mv(with_der="all")
    extra = pandapower.create_bus(net, 20, name="coupled", index=99)
    pandapower.create_switch(net, 5, extra, "b")
    pandapower.create_load(net, extra, 0.3, 0.1, scaling=0.5)
    pandapower.create_bus(net, 20, name="island")
    pandapower.create_shunt(net, 9, -0.2)
    return net


@pytest.mark.parametrize(
    "make", [lambda: load_network("ieee33"), lambda: load_network("cigre_mv_meshed"), with_switches]
)
def test_the_load_flow_agrees_with_pandapower_at_another_load(make):
    net = make()
    grid = to_grid(net)
    v, i = grid.solve((grid.steady + grid.solar - 0.6 * grid.load)[None], grid.source[None])
    net.load.scaling *= 0.6
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    solved = net.res_bus.vm_pu * net.bus.vn_kv * 1e3 / np.sqrt(3) * np.exp(1j * np.radians(net.res_bus.va_degree))
    np.testing.assert_allclose(v[0], solved.rename(bus_names(net))[grid.buses], rtol=1e-8)
    np.testing.assert_allclose(v @ grid.y.T, i, atol=1e-6)


@pytest.mark.parametrize("junctions", [False, True])
def test_clean_frames_obey_the_true_y(junctions):
    source = feed("cigre_mv", noise=0, junctions=junctions, start=START + DAY - 90)
    record = source.record(180)
    assert record.v.shape == (9000, 10 + junctions)
    np.testing.assert_allclose(np.diff(record.t), 0.02, atol=1e-6)
    np.testing.assert_allclose(record.v @ source.y.T, record.i, atol=1e-6)
    assert np.abs(np.diff(record.v, axis=0)).max() < 200  # no jump in angle at midnight


def test_a_seed_fixes_the_feed():
    first, again, other = (payloads(feed(seed=seed), 1, loss=0.1) for seed in (1, 1, 2))
    assert first == again != other


def test_households_have_a_daily_rhythm_and_memory_where_white_loads_have_none():
    homes, white = (np.abs(minutes("ieee33", profile=kind, solar=0)[1].i[:, 5]) for kind in ("households", "white"))
    assert homes[18 * 60 : 20 * 60].mean() > 2 * homes[2 * 60 : 4 * 60].mean()
    assert np.corrcoef(homes[1:], homes[:-1])[0, 1] > 0.7 > 0.1 > np.corrcoef(white[1:], white[:-1])[0, 1]


def test_solar_panels_lower_the_demand_by_day_only():
    dark, sunny = ((r.v * r.i.conj())[:, 0].real for r in (minutes("ieee33", solar=s, noise=0)[1] for s in (0, 1)))
    np.testing.assert_allclose(sunny[:300], dark[:300])
    assert sunny[600:840].mean() < 0.8 * dark[600:840].mean()


def test_sensors_and_frequency_are_as_asked():
    exact, noisy, skewed = (
        feed(frequency_sd=0, slack_sd=0, **kw).record(60)
        for kw in ({"noise": 0}, {}, {"noise": 0, "transformer_class": 0.5})
    )
    assert np.abs(noisy.v / exact.v).std() == pytest.approx(1e-4, rel=0.05)
    assert 0.001 < np.abs(np.abs(skewed.i / exact.i) - 1).max() <= 0.005
    assert np.ptp(np.abs(exact.v[:, 0])) < 1e-9
    assert np.angle(exact.v[50, 0] / exact.v[0, 0]) == pytest.approx(2 * np.pi * 0.017)


def test_delivery_loses_and_delays_as_asked():
    times = np.array([json.loads(m)["t"] for m in payloads(feed(), 40, loss=0.1, late=0.2, late_by=1.5)])
    behind = np.maximum.accumulate(times) - times
    assert len(times) == pytest.approx(0.9 * 8000, rel=0.02)
    assert np.mean(behind > 0) == pytest.approx(0.2, abs=0.02)
    assert 1.4 < behind.max() <= 1.5


def test_any_pandapower_file_with_its_own_bus_names(tmp_path):
    pandapower.to_json(with_switches(), tmp_path / "net.json")
    simulate(network=str(tmp_path / "net.json"), out=tmp_path / "feed.csv", duration="1s", loss=0.1)
    lines = (tmp_path / "feed.csv").read_text().splitlines()
    assert lines[0].startswith("time,Bus 0.v.mag,Bus 0.v.ang,Bus 0.i.mag")
    assert (len(lines), any(",,,," in line for line in lines)) == (51, True)
    assert json.loads((tmp_path / "feed.truth.json").read_text())["nodes"][:3] == ["Bus 0", "Bus 1", "Bus 3"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"out": None}, "one place to write"),
        ({"duration": None}, "--duration"),
        ({"network": "ieee34"}, "one of ieee33"),
        ({"network": __file__}, "not a pandapower network"),
        ({"speed": "fast"}, "--speed"),
        ({"late": 0.1}, "write .jsonl"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, options, expected):
    with pytest.raises(StreamidError, match=expected):
        simulate(**{"out": tmp_path / "feed.csv", "duration": "1s"} | options)


def test_errors_wander_by_their_size_and_do_not_jump_at_midnight():
    still, wandering = (feed(every=60, noise=0, wander=size).record(20 * DAY) for size in (0, 1e-4))
    errors = (wandering.v / still.v - 1).real / 1e-4
    assert errors.std() == pytest.approx(1, rel=0.15)
    assert np.abs(np.diff(errors, axis=0)).max() < 0.8
