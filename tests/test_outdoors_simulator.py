import json
from dataclasses import replace

import numpy as np
import pandapower
import pandapower.networks
import pytest

from streamid import StreamidError
from streamid.cli.simulate import simulate
from streamid.durations import Duration
from streamid.formats.result import read_matrix
from streamid_sim.feed import Conditions, Feed, outdoor_conditions
from streamid_sim.networks import to_grid
from streamid_sim.outdoors import OUTDOORS, Outdoors
from streamid_sim.scenario import Gap, Impedance, Load, Switch
from streamid_sim.three_phase import unbalanced
from support.feeds import DAY, HOUR, START, error, feed, grid

LINES_ONLY = Outdoors(heating=15, daily_swing=6, frequency=True, taps=0.625)
SWITCHING = Switch(at=Duration(15 * HOUR), open=(("b10", "b11"),), close=(("b11", "b21"),))


def exact(name="small", days=1, conditions=None, **effects):
    source = feed(name, **{"every": 60, "noise": 0, "outdoors": Outdoors(**effects)} | (conditions or {}))
    return source, source.record(days * DAY)


def ohms(record, a, b, beyond):
    """A line's impedance at each frame by Ohm's law, from the currents of the buses `beyond` it, and its current."""
    current = -record.i[:, beyond].sum(axis=1)
    return (record.v[:, a] - record.v[:, b]) / current, current


def kelvins(impedance, rated):
    return (impedance.real / rated.real - 1) / 0.004


def test_the_default_feed_is_pinned():
    source = feed("ieee33", every=60, wander=1e-4, transformer_class=0.5)
    record = source.record(2 * DAY)
    assert record.v[-1, 17] == pytest.approx(-6655.058744322093 + 2506.7720060385163j, rel=1e-9)
    assert record.i[-1, 17] == pytest.approx(0.7344022853212726 - 0.8434606181295863j, rel=1e-9)
    np.testing.assert_array_equal(source.mean_y(0, DAY), source.y)


def test_load_heats_a_line_with_a_lag_that_spans_midnight():
    impedance, current = ohms(exact(days=3, heating=15)[1], 0, 1, [1, 2, 3])
    rise, squared = kelvins(impedance, 2 + 3j), np.abs(current) ** 2
    lagged = [squared[0]]
    for value in squared[1:]:
        lagged.append(value + (lagged[-1] - value) * np.exp(-1 / 12))
    np.testing.assert_allclose(rise / lagged, 15 / squared.max(), rtol=0.3)
    np.testing.assert_allclose(rise / lagged, np.mean(rise / lagged), rtol=0.005)
    np.testing.assert_allclose(impedance.imag, 3, rtol=1e-7)


def test_the_air_follows_the_clock_and_the_calendar():
    _, record = exact(conditions={"start": START + 5 * HOUR}, daily_swing=6, warmer=10)
    hour = record.t % DAY / HOUR
    air = kelvins(ohms(record, 1, 2, [2])[0], 3 + 2j)
    np.testing.assert_allclose(air, 10 + 6 * np.cos(2 * np.pi * (hour - 15) / 24), atol=1e-4)
    for day, expected in ((14, -15), (196, 15)):
        _, record = exact(conditions={"start": START + day * DAY}, seasonal_swing=15)
        np.testing.assert_allclose(kelvins(ohms(record, 1, 2, [2])[0], 3 + 2j), expected, atol=0.05)


def test_reactance_follows_the_frequency_at_which_the_phasors_turn():
    _, record = exact(conditions={"frequency_offset": 0.001, "frequency_sd": 0.001}, frequency=True)
    hertz = np.angle(record.v[1:, 0] / record.v[:-1, 0]) / (2 * np.pi * 60)
    np.testing.assert_allclose(ohms(record, 1, 2, [2])[0][1:], 3 + 2j * (1 + hertz / 50), rtol=1e-7)


def test_a_hot_mesh_with_transformers_has_the_y_of_pandapower_with_hot_lines():
    net = pandapower.networks.create_cigre_network_mv()
    net.switch["closed"] = True
    source = Feed(to_grid(net), Conditions(every=60, noise=0, outdoors=Outdoors(warmer=25)))
    net.line.r_ohm_per_km *= 1.1
    hot, record = Feed(to_grid(net), Conditions()).y, source.record(HOUR)
    assert error(source.mean_y(0, HOUR), hot) < 1e-12 < 0.01 < error(source.y, hot)
    np.testing.assert_allclose(record.v @ hot.T, record.i, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "phases", "conditions"),
    [
        ("cigre_mv_meshed", 1, {}),
        ("cigre_mv_meshed", 1, {"junctions": True}),
        ("cigre_mv_meshed", 3, {}),
        ("overhead-10", 3, {}),
        ("ieee33", 1, {"scenario": (SWITCHING, Impedance(at=Duration(HOUR), line=("b3", "b4"), factor=1.3))}),
        ("ieee33", 1, {"scenario": (Switch(at=Duration(HOUR), open=(("b14", "b15"),)),)}),
    ],
)
def test_each_frame_obeys_the_y_of_its_minute(name, phases, conditions):
    network = unbalanced(grid(name), 0.5, 0) if phases == 3 else grid(name)
    source = Feed(network, Conditions(every=60, noise=0, outdoors=LINES_ONLY, **conditions))
    record = source.record(2 * DAY)
    for row in (0, 899, 900, 1140, 1440, 2600):
        y = source.mean_y(60 * row, 60 * row + 59)
        np.testing.assert_allclose(y @ record.v[row], record.i[row], atol=1e-4)
    assert 0.005 < error(source.mean_y(19 * HOUR, 20 * HOUR), source.y_at(20 * HOUR)) < 0.1


def test_no_line_runs_away_after_a_switching_or_in_an_overload():
    source, record = exact("ieee33", 2, {"scenario": (SWITCHING,)}, heating=15)
    rated = feed("ieee33", scenario=(SWITCHING,)).mean_impedances(0, DAY)
    evening = source.mean_impedances(43 * HOUR, 44 * HOUR)
    rises = {pair: kelvins(evening[pair], rated[pair]) for pair in evening}
    assert ("b10", "b11") not in rises
    assert 5 < rises["b11", "b21"] <= max(rises.values()) < 20
    np.testing.assert_allclose(record.v[:900], exact("ieee33", heating=15)[1].v[:900], rtol=1e-9)

    _, record = exact(conditions={"scenario": (Load(at=Duration(HOUR), factor=4),)}, heating=15)
    assert 50 < kelvins(ohms(record, 1, 2, [2])[0], 3 + 2j).max() <= 60


def test_means_count_the_time_seen_while_closed_and_since_the_last_step():
    scenario = (
        SWITCHING,
        Impedance(at=Duration(30 * HOUR), line=("b16", "b17"), factor=1.3),
        Gap(at=Duration(40 * HOUR), until=Duration(44 * HOUR)),
    )
    conditions = {"scenario": scenario, "start": START + 7 * HOUR}
    source, record = exact("ieee33", 4, conditions, heating=15, daily_swing=6, gaps=3)
    seen = ~np.isnan(record.v[:, 0])
    means, row = source.mean_impedances(600, 5000 * 60), np.arange(len(seen))
    for a, b, beyond, first in ((31, 32, [32], 10), (16, 17, [17], 1800), (21, 11, range(11, 18), 900)):
        rows = seen & (row >= first) & (row < 5000)
        part = replace(record, v=record.v[rows], i=record.i[rows])
        assert means[f"b{min(a, b)}", f"b{max(a, b)}"] == pytest.approx(ohms(part, a, b, beyond)[0].mean(), rel=1e-6)
    assert Feed(grid("ieee33"), source.conditions).mean_impedances(600, 5000 * 60) == means
    just_closed = source.mean_impedances(0, 15 * HOUR)["b11", "b21"]
    assert just_closed == pytest.approx(source.mean_impedances(15 * HOUR, 15 * HOUR + 60)["b11", "b21"])
    with pytest.raises(ValueError, match="start <= end"):
        source.mean_y(DAY, HOUR)


def test_current_transformers_err_more_at_low_load():
    true, read = exact("ieee33")[1], exact("ieee33", saturation=1)[1]
    errors = (read.i / true.i - 1)[np.abs(true.i[:, 5]).argsort(), 5]
    assert (np.diff(np.abs(errors)) < 1e-12).all()
    assert -0.006 < errors[0].real < 0 < errors[0].imag < 0.009
    assert abs(errors[-1]) < 0.1 * abs(errors[0])
    np.testing.assert_array_equal(read.v, true.v)


def test_a_clock_turns_all_channels_of_its_device_together():
    network = unbalanced(grid("overhead-10"), 0, 0)
    true, read = (
        Feed(network, Conditions(every=60, noise=0, outdoors=Outdoors(clock_drift=size))).record(3 * DAY)
        for size in (0, 100e-9)
    )
    np.testing.assert_allclose(read.v / true.v, read.i / true.i, rtol=1e-12)
    late = np.angle(read.v / true.v) / (2 * np.pi * 50)
    np.testing.assert_allclose(late[:, 3], late[:, 5], atol=1e-15)
    assert late.std() == pytest.approx(100e-9, rel=0.05)
    assert np.mean(late[5:] * late[:-5]) / late.var() == pytest.approx(np.exp(-1), abs=0.05)
    assert abs(np.corrcoef(late[:, 2], late[:, 3])[0, 1]) < 0.15


def test_voltage_transformers_drift_without_a_jump_at_midnight():
    true, read = exact(days=20)[1], exact(days=20, voltage_drift=1e-4)[1]
    drift = (read.v / true.v - 1).real / 1e-4
    assert drift.std() == pytest.approx(1, rel=0.15)
    assert np.abs(np.diff(drift, axis=0)).max() < 0.5
    np.testing.assert_array_equal(read.i, true.i)


def test_taps_move_one_step_at_a_time():
    _, record = exact(days=5, conditions={"slack_sd": 0}, taps=0.625)
    moves = np.abs(np.diff(np.abs(record.v[:, 0]))) / 7300 / 0.00625
    assert set(moves.round(6)) == {0, 1}
    assert 0.5 < moves.sum() / 120 < np.convolve(moves.round(), np.ones(60)).max() <= 4


def test_the_capacitor_bank_draws_unmetered_current_by_day():
    source, record = exact("ieee33", capacitor=1)
    bus = grid("ieee33").load.imag.argmax()
    expected = np.zeros(record.v.shape, complex)
    reactive = -(record.v * record.i.conj())[:, bus].imag.mean()
    expected[7 * 60 : 21 * 60, bus] = 1j * reactive / np.abs(record.v[:, bus]).mean() ** 2
    np.testing.assert_allclose((record.i - record.v @ source.y.T) / record.v, expected, rtol=0.1, atol=1e-8)


def test_gaps_come_about_daily_and_leave_the_rest_alone():
    whole, broken = exact(days=40)[1], exact(days=40, gaps=1)[1]
    lost = np.isnan(broken.v[:, 0])
    lengths = np.diff(np.flatnonzero(np.diff(lost, prepend=False, append=False)))[::2]
    assert 25 < len(lengths) < 55
    assert 3 <= lengths.min() < 10 < 60 < lengths.max() < 240
    assert np.isnan(broken.i[lost]).all()
    np.testing.assert_array_equal(broken.v[~lost], whole.v[~lost])


@pytest.mark.parametrize("rate", [50, 120])
def test_the_preset_has_its_noise_in_a_minute_at_any_rate(rate):
    noisy, clean = (
        Feed(grid("small"), outdoor_conditions(every=60, rate=rate, **more)).record(DAY) for more in ({}, {"noise": 0})
    )
    assert np.nanstd(np.abs(noisy.v) / np.abs(clean.v)) == pytest.approx(1e-5, rel=0.05)


@pytest.mark.parametrize(
    ("flags", "conditions"),
    [
        ({"outdoors": True}, outdoor_conditions()),
        (
            {"outdoors": True, "noise": 0, "transformer_class": 0, "heating": "off", "moving_reactance": "off"},
            Conditions(noise=0, outdoors=replace(OUTDOORS, heating=0, frequency=False)),
        ),
        (
            {"seasonal_swing": "on", "warmer": "-5", "clock_drift": "5000"},
            Conditions(outdoors=Outdoors(seasonal_swing=15, warmer=-5, clock_drift=5e-6)),
        ),
    ],
)
def test_flags_win_over_the_preset_and_the_truth_is_the_mean(tmp_path, flags, conditions):
    simulate(network="cigre_mv", out=tmp_path / "feed.csv", duration="1d", every="60s", **flags)
    source = Feed(grid("cigre_mv"), replace(conditions, every=60))
    table, record = np.genfromtxt(tmp_path / "feed.csv", delimiter=",", skip_header=1), source.record(DAY)
    np.testing.assert_allclose(table[:, 1::4] * np.exp(1j * np.radians(table[:, 2::4])), record.v, rtol=1e-8)
    truth = read_matrix(json.loads((tmp_path / "feed.truth.json").read_text()), len(source.buses))
    assert error(truth, source.mean_y(0, DAY)) < 1e-12


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({"heating": "hot"}, "--heating: expected on, off or a number from 0 to 50, got .hot."),
        ({"daily_swing": "-1"}, "--daily-swing: .* from 0 to 30"),
        ({"gaps": "nan"}, "--gaps"),
        ({"warmer": "on"}, "--warmer: expected off or a number from -60 to 60"),
        ({"clock_drift": "1e6"}, "--clock-drift: .* to 100000"),
        ({"moving_reactance": "1"}, "--moving-reactance: expected on or off"),
    ],
)
def test_a_wrong_size_is_named(tmp_path, flags, expected):
    with pytest.raises(StreamidError, match=expected):
        simulate(out=tmp_path / "feed.csv", duration="1s", **flags)


def test_a_wrong_size_is_named_in_the_library_too():
    with pytest.raises(StreamidError, match="heating: expected 0 to 50"):
        Outdoors(heating=-1)
