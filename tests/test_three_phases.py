"""Three-phase feeders as utilities have them: regulators, switches, delta windings and loads between phases."""

import numpy as np
import pytest

from streamid import StreamidError, snapshot
from streamid.config import FeederConfig, parse_section
from streamid.formats.events import TopologyChange
from streamid.formats.frames import Frames
from streamid.formats.result import read_result
from streamid.planning.opendss import read_script
from streamid.reporting.report import report
from streamid.tracking.feeder import Feeder
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.opendss import grid_of
from streamid_sim.scenario import Impedance, Relabel, Sensor, Switch
from streamid_sim.scoring import score_phases
from support.three_phase import FEEDERS, feed, settings, tracked, village

HOUR = 3600


def section(result, a, b):
    return next(each for each in result.sections if {each.from_bus, each.to_bus} == {a, b})


def assert_right(result, source, limit=0.02):
    score = score_phases(result, source)
    assert (result.status, score.false, score.missed) == ("ok", [], 0), result.reasons
    assert score.errors.max(initial=0) < limit
    assert np.abs(score.deviations).max() < 4.5


def without_regulator(source):
    config = settings(source)
    del config["bus"]["boost"]["regulated_from"]
    return config


@pytest.mark.parametrize("seed", [1, 2])
def test_every_line_is_found_outdoors_and_no_tap_move_is_an_event(seed):
    source = feed("village", outdoors=True, seed=seed)
    result = report(tracked(source, 1440).view())
    assert_right(result, source)
    assert not result.events


def test_each_section_says_what_it_is_and_the_result_survives_its_document():
    result = read_result(village()[1].to_json())
    kinds = {pair: section(result, *pair).kind for pair in [("hill", "boost"), ("square", "market"), ("dairy", "barn")]}
    assert list(kinds.values()) == ["regulator", "switch", "transformer"]
    transformer = section(result, "dairy", "barn")
    assert (transformer.ratio, transformer.shift_deg) == (pytest.approx(27.5, rel=0.01), pytest.approx(30, abs=1))
    assert transformer.passes_zero_sequence is False
    assert section(result, "mill", "quarry").doubtful
    assert (result.merged["boost"], result.merged["market"]) == ("hill", "square")


def test_the_present_ratio_is_that_of_the_newest_window():
    source, result = village()
    last, gains = source.record(result.period.end - source.conditions.start).v[-1], source.gain_v
    true = dict(zip(source.buses, np.abs(last / gains), strict=True))
    regulator = section(result, "hill", "boost")
    for phase, ratio in regulator.ratios.items():
        assert ratio == pytest.approx(true[f"boost.{phase}"] / true[f"hill.{phase}"], abs=3 * regulator.ratio_sd)


def test_y_gives_the_currents_of_the_merged_buses():
    source, result = village()
    record = source.record(result.period.end - source.conditions.start)
    v, i = (
        dict(zip(source.buses, z[-1] / g, strict=True))
        for z, g in ((record.v, source.gain_v), (record.i, source.gain_i))
    )
    i["square.c"] += i["market.c"]
    kept = [k for k, node in enumerate(result.nodes) if not node.startswith("station")]
    volts, amperes = (np.array([each[node] for node in result.nodes]) for each in (v, i))
    y = result.y[kept]
    predicted = np.linalg.solve(y[:, kept], amperes[kept] - y[:, :3] @ volts[:3])
    assert np.abs(predicted / volts[kept] - 1).max() < 0.015  # the transformers' errors, of a boost of 4 %


def test_a_capacitor_bank_is_placed_at_its_bus():
    shunts = village()[1].shunts
    for phase in "abc":
        assert shunts[f"school.{phase}"].b == pytest.approx(300e3 / 11e3**2, rel=0.1)
        assert abs(shunts[f"dairy.{phase}"].b) < 0.1 * 300e3 / 11e3**2


def test_what_no_current_shows_has_wide_error_bars_and_holds_nothing_back():
    source, result = village()
    line, truth = section(result, "mill", "pump"), source.mean_matrices(0, 60)["mill", "pump"]
    z, between = np.array(line.r_ohm) + 1j * np.array(line.x_ohm), np.array([1, -1])
    assert line.partly_unknown
    assert line.x_sd[0][1] > 0.5 * truth[0, 1].imag
    assert between @ z @ between == pytest.approx(between @ truth @ between, rel=0.015)
    assert result.status == "ok"
    assert any("mill–pump" in reason for reason in result.reasons)


def test_a_three_wire_feeder_with_regulators_in_open_delta():
    source = feed("orchard")
    result = report(tracked(source, 1440).view())
    assert_right(result, source)
    assert not result.events
    assert set(section(result, "head", "out").ratios) == {"ab", "bc", "ca"}
    turns = np.exp(2j * np.pi / 3 * np.arange(3))
    for pair in [("out", "n1"), ("n2", "n6")]:
        line, truth = section(result, *pair), source.mean_matrices(0, 60)[pair]
        z = np.array(line.r_ohm) + 1j * np.array(line.x_ohm)
        assert line.partly_unknown
        assert turns @ z @ turns.conj() == pytest.approx(turns @ truth @ turns.conj(), rel=0.015)


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (Switch(at=12 * HOUR, open=(("market", "school"),), close=(("school", "dairy"),)), [("school", "dairy")]),
        (Impedance(at=12 * HOUR, line=("station", "mill"), factor=1.4), [("station", "mill")]),
        (Sensor(at=12 * HOUR, channel="school.ib", fault="reversed"), "school.ib"),
        (Sensor(at=12 * HOUR, channel="boost.va", fault="ratio", factor=1.03), "boost.va"),
    ],
)
def test_switching_and_sensor_faults_are_named_beside_a_regulator(step, expected):
    source = feed("village", outdoors=True, scenario=(step,))
    result = report(tracked(source, 1200).view())
    (event,) = result.events
    assert (event.closed + event.changed if isinstance(event, TopologyChange) else event.channel) == expected
    assert event.t_detected - source.conditions.start < 13 * HOUR
    assert_right(result, source, 0.03)


@pytest.mark.parametrize(
    "placement", [{"meters": ("school", "barn", "pump")}, {"through": ("hill", "dairy", "school")}]
)
def test_few_meters_in_three_phases(placement):
    source = feed("village", outdoors=True, seed=1, **placement)
    result = report(tracked(source, 2880).view())
    assert_right(result, source, 0.25)
    assert (result.events, result.has_unmetered_load) == ([], True)


def test_phases_that_carry_only_a_capacitor_do_not_mislead_few_meters(tmp_path):
    more = (
        "New Capacitor.q bus1=quarry kv=11 kvar=300\nNew Load.q phases=1 bus1=quarry.1 kv=6.35 kw=90 kvar=30\nSet Volt"
    )
    (path := tmp_path / "bank.dss").write_text((FEEDERS / "village.dss").read_text().replace("Set Volt", more))
    conditions = outdoor_conditions(every=60, junctions=True, through=("quarry", "dairy", "school"))
    source = Feed(grid_of(read_script(path)), conditions)
    result = report(tracked(source, 2880).view())
    found = score_phases(result, source)
    assert (result.status != "unreliable", result.events, found.missed) == (True, [], 0)
    assert np.abs(found.deviations).max() < 4


def test_a_regulator_between_two_meters_is_asked_for():
    source = feed("village", outdoors=True, through=("mill", "dairy", "school"))
    config, record = settings(source), source.record(48 * HOUR)
    config["buses"] = [bus for bus in config["buses"] if bus not in ("hill", "boost")]
    del config["bus"]["boost"]
    feeder = Feeder("test", parse_section(FeederConfig, config))
    kept = [source.buses.index(node) for node in feeder.setup.nodes]
    rows = np.hstack([record.i[:, kept], record.v[:, kept]])
    sent = ~np.isnan(rows).all(axis=1)
    feeder.push(Frames.from_rows(record.t[sent], rows[sent]))
    result = report(feeder.view())
    assert result.status == "unreliable"
    assert "regulator" in result.reasons[0]
    assert "mill–junction" in result.reasons[0]


def test_a_regulator_that_is_not_configured_is_asked_for_and_its_windows_are_kept():
    source = feed("village")
    feeder = tracked(source, 900, config=without_regulator(source))
    result = report(feeder.view())
    assert result.status == "unreliable"
    assert "regulator from hill to boost" in result.reasons[0]
    feeder = snapshot.restore(snapshot.save(feeder), "test", parse_section(FeederConfig, settings(source)))
    result = report(tracked(source, 960, 900, feeder).view())
    assert_right(result, source)
    assert result.windows > 400


def test_a_regulator_whose_taps_stand_still_is_asked_for_too(monkeypatch):
    monkeypatch.setattr("streamid_sim.regulators.Regulators.positions", lambda _, seen, *__: 0 * seen + 5)
    source = feed("village")
    result = report(tracked(source, 400, config=without_regulator(source)).view())
    assert result.status == "unreliable"
    assert "regulator in hill–" in result.reasons[0]
    assert_right(report(tracked(source, 400).view()), source)


@pytest.mark.parametrize(("bus", "order", "at"), [("school", "bca", 0), ("barn", "bac", 0), ("pump", "cb", 5 * HOUR)])
def test_phases_in_another_order_are_named_and_corrected(bus, order, at):
    source = feed("village", scenario=(Relabel(at=at, bus=bus, order=order),))
    feeder = tracked(source, 400)
    feeder = snapshot.restore(snapshot.save(feeder), "test", feeder.setup.config)
    result = report(tracked(source, 600, 400, feeder).view())
    assert_right(result, source)
    assert {(each.channel[: len(bus)], each.fault, each.t - source.conditions.start) for each in result.events} == {
        (bus, "phases", at)
    }
    assert any(f"{bus}.{min(order)} is on phase {order[0]}" in reason for reason in result.reasons)


def test_a_single_phase_meter_on_another_phase_is_moved_there():
    source = feed("village")
    config = settings(source)
    config["bus"]["farm"]["phases"] = "c"
    feeder = tracked(source, 300, config=config)
    feeder = snapshot.restore(snapshot.save(feeder), "test", feeder.setup.config)
    result = report(tracked(source, 600, 300, feeder).view())
    assert_right(result, source)
    assert (section(result, "dairy", "farm").phases, [each.channel for each in result.events]) == ("a", ["farm.vc"])


def test_currents_in_another_order_than_their_voltages_are_named():
    source = feed("village")
    record, feeder = (
        source.record(5 * HOUR),
        Feeder("test", parse_section(FeederConfig, settings(source) | {"tracking": False})),
    )
    a, b = (source.buses.index(f"mill.{phase}") for phase in "ab")
    record.i[:, [a, b]] = record.i[:, [b, a]]
    feeder.push(Frames.from_rows(record.t, np.hstack([record.i, record.v])))
    result = report(feeder.view())
    assert result.status == "unreliable"
    assert any("mill.ia flows in phase b" in reason for reason in result.reasons)


def test_a_restart_changes_nothing():
    source = feed("village", outdoors=True)
    feeder = tracked(source, 300)
    restarted = snapshot.restore(snapshot.save(feeder), "test", feeder.setup.config)
    first, second = (report(tracked(source, 500, 300, each).view()).to_json() for each in (feeder, restarted))
    assert first == second


@pytest.mark.parametrize(
    ("bus", "expected"),
    [
        ({"b": {"regulated_from": "x"}}, "bus.b.regulated_from: expected a bus that is listed"),
        ({"b": {"regulated_from": "b"}}, "regulated from itself"),
        ({"a": {"regulated_from": "b"}, "b": {"regulated_from": "a"}}, "regulated from itself"),
        ({"a": {"phases": "a"}, "b": {"regulated_from": "a"}}, "with the phases abc"),
        ({"a": {"nominal_kv": 20}, "b": {"nominal_kv": 10, "regulated_from": "a"}}, "the same nominal_kv"),
    ],
)
def test_a_regulator_that_cannot_be_is_refused(bus, expected):
    with pytest.raises(StreamidError, match=expected):
        parse_section(FeederConfig, {"buses": ["a", "b"], "phases": "abc", "bus": bus})


def test_the_current_that_moving_taps_add_is_no_unmetered_load():
    source = feed("moor")
    result = report(tracked(source, 1440).view())
    assert not result.has_unmetered_load
    assert_right(result, source)


def test_a_feeder_s_only_load_is_not_taken_for_its_source():
    source = feed("works")
    result = report(tracked(source, 300).view())
    score = score_phases(result, source)
    assert (result.source, result.status, score.false, score.missed) == ("station", "ok", [], 0)


def test_the_fit_behind_a_floating_winding_keeps_converging_outdoors():
    source = feed("orchard", outdoors=True)
    assert_right(report(tracked(source, 1440).view()), source)
