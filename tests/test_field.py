"""Channel mapping, three phases and transformers."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower.networks
import pytest

import streamid
from streamid import StreamidError
from streamid.cli.common import Phases
from streamid.cli.identify import identify
from streamid.cli.init import init
from streamid.cli.simulate import simulate
from streamid.config import load_config
from streamid.formats.csv_writer import write_header, write_rows
from streamid.reporting.report import report
from streamid_sim.delivery import Delivery, messages
from streamid_sim.feed import Conditions, Feed
from streamid_sim.networks import to_grid
from streamid_sim.three_phase import unbalanced
from support.feeds import DAY, HOUR, START, error, fed, grid, honest, matrix, message, minutes

TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))


def write(path, t, channels):
    with path.open("w") as out:
        write_header(out, list(channels))
        z = np.transpose(list(channels.values()))
        write_rows(out, t, np.stack([np.abs(z), np.angle(z, deg=True)], axis=2))
    return path


def test_any_names_signs_sums_ratios_and_units_give_the_same_y():
    source, record = minutes("small", 6 * HOUR)
    v, i = record.v.T, record.i.T

    def polar(z, angle=np.degrees):
        return [abs(z), angle(np.angle(z))]

    stream = [
        message(t, {
            "sub.U": polar(v[0, k] * np.sqrt(3) / 1000), "sub.I": polar(i[0, k] / 80, float),
            "b1.v": polar(v[1, k]), "west": polar(i[1, k] + 3), "east-2": polar(3 + 0 * i[1, k]),
            **{f"b2.v{p}": polar(v[2, k] * turn) for p, turn in zip("abc", TURNS, strict=True)},
            **{f"b2.i{p}": polar(i[2, k] * turn) for p, turn in zip("abc", TURNS, strict=True)},
            "b3.v": polar(v[3, k] * np.exp(1j * np.pi / 6)), "load": polar(-i[3, k]),
        })
        for k, t in enumerate(record.t.tolist())
    ]  # fmt: skip
    bus = {"b0": {"v": "sub.U", "i": "sub.I"}, "b1": {"i": ["west", "-east-2"]}, "b3": {"i": "-load"}}
    channels = {
        "sub.U": {"unit": "kV", "line_to_line": True},
        "sub.I": {"ratio": 80, "angle_unit": "rad"},
        "b3.v": {"shift_deg": -30},
    }
    result = report(fed(source.buses, stream, bus=bus, channels=channels).view())
    assert (result.status, result.dropped) == ("ok", {})
    assert error(result.y, streamid.identify(record.v, record.i).y) < 1e-6


def test_a_junction_needs_no_current():
    source, record = minutes("cigre_mv", junctions=True)
    result = streamid.identify(
        record.v,
        record.i * np.where(np.arange(11) == 1, np.nan, 1),
        buses=source.buses,
        bus={"b2": {"injection": "none"}},
    )
    assert (result.nodes, result.junctions, "b2.i" in result.channels) == (source.buses, ["b2"], False)
    assert honest(result, source.y, source.buses) < 0.003


@pytest.mark.parametrize("blind", [["b0"], ["b4"], ["b0", "b6"]])
def test_lines_to_a_bus_whose_injection_is_not_metered_are_found(blind):
    source, record = minutes((10, 0), transformer_class=0.5)
    result = streamid.identify(record.v, record.i, bus={bus: {"injection": "unmetered"} for bus in blind})
    assert honest(result, source.y, source.buses) < 0.01
    assert (len(result.branches), list(result.estimates)) == (9, ["refined"])


def test_a_line_between_two_unmetered_buses_is_not_made_up():
    record = minutes((10, 0))[1]
    assert (
        streamid.identify(record.v, record.i, bus={bus: {"injection": "unmetered"} for bus in ("b0", "b1")}).status
        != "ok"
    )


def test_three_phases_with_laterals_and_why_their_positive_sequence_will_not_do(tmp_path):
    simulate(
        network="overhead-10",
        phases=Phases.abc,
        laterals=0.6,
        out=tmp_path / "feed.csv",
        duration="2d",
        every="60s",
        transformer_class=0.5,
    )
    identify([tmp_path / "feed.csv"], tmp_path / "abc.json", phases=Phases.abc)
    identify([tmp_path / "feed.csv"], tmp_path / "positive.json")
    result, positive, truth = (
        json.loads((tmp_path / name).read_text()) for name in ("abc.json", "positive.json", "feed.truth.json")
    )
    y = matrix({"nodes": truth["nodes"], "estimates": {"y": truth}}, "y")
    assert (result["status"], result["nodes"]) == ("ok", truth["nodes"])
    assert error(matrix(result), y) < min(0.01, 3 * result["estimates"]["refined"]["rel_error"])
    assert {len(branch["phases"]) for branch in result["branches"]} == {1, 2, 3}
    for branch in result["branches"]:
        near, far = ([truth["nodes"].index(f"{branch[end]}.{p}") for p in branch["phases"]] for end in ("from", "to"))
        z = np.linalg.inv(-y[np.ix_(near, far)])
        assert (np.abs(branch["r_ohm"] - z.real) < 4.5 * np.array(branch["r_sd"])).all()
        assert (np.abs(branch["x_ohm"] - z.imag) < 4.5 * np.array(branch["x_sd"])).all()
    assert positive["status"] != "ok"
    assert 'phases = "abc"' in " ".join(positive["reasons"])


def test_a_fault_and_a_switching_in_three_phases():
    network = grid((8, 0))
    tie = next(pair for pair, line in network.lines.items() if not line.closed)
    before, after = (
        Feed(unbalanced(each, 0, 0), Conditions(every=60))
        for each in (network, network.with_line(tie, replace(network.lines[tie], closed=True)))
    )
    old, new = before.record(DAY + 2 * HOUR), after.record(DAY + 2 * HOUR)
    new.v[:1500], new.i[:1500] = old.v[:1500], old.i[:1500]
    new.i[1400:1430, 10] *= -1
    stream = [each for _, each in next(messages([new], before.buses, Delivery(three_phase=True), 0))]
    result = report(fed(network.buses, stream, phases="abc").view())
    assert [getattr(event, "channel", None) or event.closed for event in result.events] == [
        "b3.ib",
        "b3.ib",
        [tuple(network.buses[k] for k in tie)],
    ]
    honest(result, after.y, after.buses)


def with_transformers(tap):
    net = pandapower.networks.create_cigre_network_mv()
    net.trafo.loc[0, "vn_hv_kv"] *= tap
    net.bus["name"] = None
    source = Feed(to_grid(net), Conditions(every=60, transformer_class=0.5))
    return source, {bus: {"nominal_kv": 20, "shift_deg": 30} for bus in source.buses} | {"b0": {"nominal_kv": 110}}


def test_transformers_impedance_and_ratio():
    source, bus = with_transformers(0.975)
    record = source.record(2 * DAY)
    result = streamid.identify(record.v, record.i, buses=source.buses, bus=bus)
    assert honest(result, source.y, source.buses) < 0.01
    found = [branch for branch in result.branches if branch.ratio]
    assert [(each.from_bus, each.to_bus) for each in found] == [("b0", "b1"), ("b0", "b12")]
    for branch, ratio in zip(found, (5.5 * 0.975, 5.5), strict=True):
        assert abs(branch.ratio - ratio) < 3 * branch.ratio_sd < 0.1
        assert abs(branch.x_ohm - 0.12 * 20**2 / 25) < 3 * branch.x_sd < 0.05
        assert branch.shift_deg == pytest.approx(30, abs=0.7)
    unaware = streamid.identify(record.v[:200], record.i[:200], buses=source.buses)
    assert unaware.status != "ok"
    assert "nominal_kv" in " ".join(unaware.reasons)


def test_a_tap_that_moves_inside_the_area_is_followed():
    (first, bus), (second, _) = with_transformers(1), with_transformers(0.975)
    old, new = first.record(DAY + HOUR), second.record(DAY + HOUR)
    new.v[:1440], new.i[:1440] = old.v[:1440], old.i[:1440]
    result = streamid.identify(new.v, new.i, buses=first.buses, bus=bus)
    assert [event.changed for event in result.events] == [[("b0", "b1")]]
    assert next(each.ratio for each in result.branches if each.to_bus == "b1") == pytest.approx(5.5 * 0.975, rel=0.01)
    honest(result, second.y, second.buses)


def test_the_documented_configuration_on_files_in_the_layout_of_the_lbnl_library(tmp_path):
    rng, t = np.random.default_rng(0), START + np.arange(140) / 120
    high, load = (
        284 * (1 - 0.1 * (abs(np.arange(140) - 70) < 8)) * np.exp(0.3j * (t - START)),
        40 + 30 * rng.random(140) - 10j,
    )
    low = high / 2.31 * np.exp(-1j * np.pi / 6) - (0.005 + 0.014j) * load
    for name, v in (("B90", high), ("FL", low)):
        phasors = {
            f"{kind}{p + 1}": z * TURNS[p] * (1 + 1e-5 * rng.normal(size=140))
            for kind, z in (("L", v), ("C", load))
            for p in range(3)
        }
        path = write(tmp_path / f"{name}_raw_data.csv", t * 1e9, phasors)
        path.write_text(path.read_text().replace("time", "").replace(".mag", "-Mag").replace(".ang", "-Ang [Deg]"))
    files = sorted(tmp_path.glob("*.csv"))
    identify(files, tmp_path / "result.json", config=Path(__file__).parents[1] / "docs" / "lbnl.toml")
    (branch,) = json.loads((tmp_path / "result.json").read_text())["branches"]
    assert (branch["ratio"], branch["r_ohm"], branch["x_ohm"], branch["shift_deg"]) == pytest.approx(
        (2.31, 0.005, 0.014, 30), rel=0.01
    )

    init(files, tmp_path / "draft.toml")
    draft = load_config(tmp_path / "draft.toml").feeders["feeder"].bus["FL_raw_data"]
    assert (draft.vb, draft.ic, draft.nominal_kv) == ("FL_raw_data.L2", "FL_raw_data.C3", pytest.approx(0.21, abs=0.01))
    with pytest.raises(StreamidError, match="exists already"):
        init(files, tmp_path / "draft.toml")


def test_errors_that_last_from_tuple_to_tuple_in_one_channel_are_fitted_away():
    source, record = minutes((8, 0))
    v = record.v.copy()
    v[:, 2] *= 1 + 1e-5 * np.repeat(np.random.default_rng(0).normal(size=12), 120)
    result = streamid.identify(v, record.i, tracking=False, accuracy_class=0.01)
    assert honest(result, source.y, source.buses) < 0.002


def test_errors_that_last_in_most_channels_are_fitted_away():
    source, record = minutes((3, 0), noise=1e-6)
    drift = 1 + 1e-5 * np.repeat(np.random.default_rng(0).normal(size=(12, 3)), 120, axis=0)
    result = streamid.identify(record.v * drift, record.i, tracking=False, accuracy_class=0.01)
    assert result.health["misfit"] < 2
    assert honest(result, source.y, source.buses) < error(result.estimates["wcwf"].y, source.y) / 3
