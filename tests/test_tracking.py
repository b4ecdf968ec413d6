"""Switching, sensor faults and false alarms."""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamid
from streamid import StreamidError, snapshot
from streamid.formats.events import SensorFault, SensorRecovered, TopologyChange
from streamid.reporting.report import report
from streamid_sim.scenario import (
    Clock,
    Frequency,
    Gap,
    Impedance,
    Load,
    Sensor,
    Silence,
    Solar,
    Switch,
    Tap,
    load_scenario,
)
from support.feeds import DAY, HOUR, START, changes, error, fed, feed, honest, minutes, payloads, tracked

AT, UNTIL = DAY + 12 * HOUR, DAY + 13 * HOUR
SPAN = {"at": AT, "until": UNTIL}
CABLE = (14, 2, "cable")


def source_of(*steps, network="ieee33"):
    return feed(network, every=60, transformer_class=0.5, scenario=steps)


@cache
def learned(network):
    return tracked(source_of(network=network), AT)


def after(source, seconds, network="ieee33"):
    """The result once the windows up to this time have closed."""
    feeder = tracked(source, seconds, AT // 60, copy.deepcopy(learned(network)))
    feeder.flush()
    return report(feeder.view())


def closed_lines(network):
    grid = source_of(network=network).grid
    return [tuple(grid.buses[bus] for bus in pair) for pair, line in grid.lines.items() if line.closed]


LINE, TIE, LEAF = ("b10", "b11"), ("b11", "b21"), ("b16", "b17")


@pytest.mark.parametrize(
    ("step", "opened", "closed", "changed"),
    [
        (Switch(open=(LINE,), close=(TIE,), **SPAN), [LINE], [TIE], []),
        (Switch(close=(TIE,), **SPAN), [], [TIE], []),
        (Switch(open=(LINE,), **SPAN), [LINE], [], []),
        (Impedance(line=LINE, factor=1.3, **SPAN), [], [], [LINE]),
        (Impedance(line=LEAF, factor=1.5, **SPAN), [], [], [LEAF]),
    ],
)
def test_a_change_and_the_return_from_it(step, opened, closed, changed):
    source = source_of(step)
    early = after(source, AT + 120)
    assert changes(early) or (early.status == "unreliable" and "out of date" in early.reasons[0])
    result = after(source, AT + 15 * 60)
    assert changes(result) == [(opened, closed, changed)]
    assert abs(result.events[0].t - START - AT) <= 60
    assert honest(result, source.y_at(AT), source.buses) < 0.004
    assert result.windows > AT / 60
    back = after(source, UNTIL + 15 * 60)
    assert changes(back) == [(opened, closed, changed), (closed, opened, changed)]
    assert len(back.events) == 2
    assert back.events[0].id == result.events[0].id != back.events[1].id
    assert honest(back, source.y, source.buses) < 0.004


def test_one_window_that_does_not_fit_is_told():
    result = after(source_of(Switch(open=(LINE,), close=(TIE,), at=AT)), AT + 60)
    assert result.status == "ok"
    assert "the last window did not fit" in result.reasons[0]


def test_a_heavy_load_after_a_change_is_not_taken_for_an_unmetered_one():
    source = source_of(Switch(close=(TIE,), at=AT), Load(factor=2.5, at=AT + 300))
    honest(after(source, AT + 2 * HOUR), source.y_at(AT), source.buses)


def test_dead_buses_are_named():
    result = after(source_of(Switch(open=(("b15", "b16"),), at=AT)), AT + 600)
    assert result.events[0].dead == ["b16", "b17"]
    assert "no voltage at b16, b17" in result.reasons[0]


def test_a_cable_takes_its_charging_with_it():
    network = source_of(network=CABLE).grid
    tie = next(tuple(network.buses[bus] for bus in pair) for pair, line in network.lines.items() if not line.closed)
    source = source_of(Switch(close=(tie,), **SPAN), network=CABLE)
    result = after(source, UNTIL + HOUR, CABLE)
    assert changes(result) == [([], [tie], []), ([tie], [], [])]
    honest(result, source.y, source.buses)


def test_switching_in_the_middle_of_a_window():
    source = feed(
        "ieee33",
        every=10,
        step=10,
        transformer_class=0.5,
        scenario=(Switch(open=(LINE,), close=(TIE,), at=3 * HOUR + 30),),
    )
    record = source.record(3.25 * HOUR)
    result = streamid.identify(record.v, record.i, t=record.t)
    assert changes(result) == [([LINE], [TIE], [])]
    honest(result, source.y_at(4 * HOUR), source.buses)


@pytest.mark.parametrize(
    ("step", "kind", "channels"),
    [
        (Sensor(channel="b12.i", fault="reversed", **SPAN), "reversed", ["b12.i"]),
        (Sensor(channel="b7.v", fault="frozen", **SPAN), "frozen", ["b7.v"]),
        (Sensor(channel="b7.i", fault="frozen", **SPAN), "frozen", ["b7.i"]),
        (Sensor(channel="b17.v", fault="ratio", factor=1.003, **SPAN), "ratio", ["b17.v"]),
        (Sensor(channel="b0.v", fault="ratio", factor=0.99, **SPAN), "ratio", ["b0.v"]),
        (Sensor(channel="b24.i", fault="ratio", factor=1.05, **SPAN), "ratio", ["b24.i"]),
        (Sensor(channel="b17.v", fault="zero", **SPAN), "zero", ["b17.v"]),
        (Clock(bus="b17", ppm=0.3, **SPAN), "clock", ["b17.i", "b17.v"]),
        (Clock(bus="b5", ppm=0.01, **SPAN), "clock", ["b5.i", "b5.v"]),
        (Silence(bus="b9", **SPAN), "silent", ["b9.i", "b9.v"]),
    ],
)
def test_a_faulty_sensor_is_named_costs_nothing_and_gets_well(step, kind, channels):
    source = source_of(step)
    during = after(source, AT + 20 * 60)
    assert sorted((e.channel, e.fault) for e in during.events) == [(name, kind) for name in channels]
    assert channels[0] in during.reasons[0]
    assert during.channels[channels[0]].fault == kind
    assert during.status == ("ok" if kind == "reversed" else "collecting")
    assert error(during.y, source.y) < 0.003
    later = after(source, UNTIL + 40 * 60)
    assert [type(e) for e in later.events] == [SensorFault] * len(channels) + [SensorRecovered] * len(channels)
    assert later.reasons == []
    assert honest(later, source.y, source.buses) < 0.003


def test_a_ratio_that_stays_wrong_is_corrected_and_learning_goes_on():
    source = source_of(Sensor(channel="b24.i", fault="ratio", factor=1.2, at=AT))
    result = after(source, AT + 6 * HOUR)
    assert result.windows > (AT + 4.5 * HOUR) / 60
    assert result.channels["b24.i"].ratio_error == pytest.approx(0.2, abs=0.01)
    assert honest(result, source.y, source.buses) < 0.003


def test_switching_is_found_while_a_device_is_silent():
    source = source_of(Silence(bus="b29", **SPAN), Switch(open=(LINE,), close=(TIE,), at=AT + 1200))
    result = after(source, UNTIL + 1200)
    assert changes(result) == [([LINE], [TIE], [])]
    assert honest(result, source.y_at(UNTIL), source.buses) < 0.004


def test_no_alarm_from_what_is_no_change():
    steps = [Load(bus="b17", factor=8, **SPAN), Load(factor=0.2, at=UNTIL), Solar(factor=3, at=AT + 600)]
    steps += [Tap(percent=2.5, at=AT + 900), Frequency(hertz=-0.8, **SPAN), Gap(at=UNTIL + 60, until=UNTIL + 3 * DAY)]
    source = source_of(*steps)
    result = after(source, UNTIL + 3 * DAY + HOUR)
    assert (result.events, result.dropped) == ([], {})
    honest(result, source.y, source.buses)


@pytest.mark.parametrize("factor", [1.001, 1.1, 500])
def test_spikes_stay_out_even_in_the_first_hour(factor):
    source, record = minutes("ieee33", 6 * HOUR)
    v, i = record.v.copy(), record.i.copy()
    v[[0, 20, 200, 201], [3, 17, 9, 9]] *= factor
    i[[7, 300], [5, 0]] *= max(factor, 1.1)
    result = streamid.identify(v, i)
    assert (result.events, result.windows, result.dropped) == ([], 354, {"spike": 6})
    assert honest(result, source.y, source.buses) < 0.005


def test_a_device_is_taken_back_although_lines_were_switched_while_it_was_out():
    network = (12, 17, "lv")
    switched = Switch(open=(("b3", "b4"),), close=(("b2", "b10"),), at=AT + 1200, until=AT + 1800)
    source = source_of(Clock(bus="b7", ppm=0.3, **SPAN), switched, network=network)
    result = after(source, UNTIL + 20 * 60, network)
    assert [type(e) for e in result.events] == [SensorFault] * 2 + [TopologyChange] * 2 + [SensorRecovered] * 2
    honest(result, source.y, source.buses)


def test_a_sensor_that_gets_well_just_as_the_grid_changes_does_not_hold_it_up_for_good():
    lines = [Impedance(line=line, factor=1.5, at=UNTIL) for line in closed_lines(CABLE)]
    faults = (
        Sensor(channel="b5.v", fault="frozen", **SPAN),
        Sensor(channel="b9.i", fault="reversed", at=AT - 600, until=UNTIL),
    )
    source = source_of(*lines, *faults, network=CABLE)
    result = report(tracked(source, UNTIL + 12 * HOUR).view())
    assert not any(channel.fault for channel in result.channels.values())
    honest(result, source.y_at(UNTIL), source.buses)


def test_a_clock_that_drifts_very_slowly_for_hours_costs_nothing():
    source = source_of(Clock(bus="b5", ppm=0.0005, at=AT), network=CABLE)
    result = after(source, AT + 9 * HOUR, CABLE)
    assert result.windows >= AT / 60
    assert (result.t_start, changes(result)) == (START, [])
    assert result.channels["b5.v"].fault


def test_a_transformer_that_was_reversed_from_the_start():
    source, record = minutes("ieee33", 6 * HOUR, transformer_class=0.5)
    result = streamid.identify(record.v, record.i * np.where(np.isin(np.arange(33), [0, 12]), -1, 1))
    assert [(e.channel, e.fault) for e in result.events] == [("b0.i", "reversed"), ("b12.i", "reversed")]
    honest(result, source.y, source.buses)


def test_a_change_that_has_no_simple_explanation_is_learned_anew():
    lines = closed_lines(CABLE)
    source = source_of(*(Impedance(line=line, factor=1.5, at=AT) for line in lines), network=CABLE)
    assert after(source, AT + 600, CABLE).status == "unreliable"
    result = after(source, AT + 12 * HOUR, CABLE)
    assert [sorted(each[2]) for each in changes(result)] == [sorted(lines, key=lambda line: line)]
    honest(result, source.y_at(AT), source.buses)


def test_a_change_before_the_first_fit_does_not_ruin_it():
    source = source_of(Switch(open=(LINE,), close=(TIE,), at=20 * 60))
    honest(report(tracked(source, DAY).view()), source.y_at(DAY), source.buses)


def test_a_change_is_doubted_even_before_there_is_a_model_to_name_it_by():
    source = source_of(Switch(open=(("b15", "b16"),), at=50 * 60))
    result = report(tracked(source, 55 * 60).view())
    assert result.status == "unreliable"
    assert "out of date: since 2026-01-01 00:50:00" in result.reasons[0]


def test_gaps_are_bridged_when_few_frames_are_complete():
    source = feed((12, 0, "overhead"), rate=10, step=4, noise=1e-5)
    record, rng = source.record(800), np.random.default_rng(0)
    lost = np.where(rng.random(record.v.shape) < 0.22, np.nan, 1)  # as few complete frames as 1 % of 300 devices leaves
    assert np.mean(~np.isnan(lost).any(axis=1)) < 0.06
    clean, lossy = (streamid.identify(record.v * k, record.i * k, t=record.t, window="2s") for k in (1, lost))
    assert lossy.windows > 380
    assert honest(lossy, source.y, source.buses) < 2 * error(clean.y, source.y) + 0.001


EVENTFUL = feed(
    (8, 0, "overhead"),
    every=60,
    scenario=(
        Impedance(line=("b0", "b1"), factor=1.4, at=2 * HOUR),
        Sensor(channel="b3.i", fault="reversed", at=3 * HOUR),
        Silence(bus="b5", at=4 * HOUR, until=4.5 * HOUR),
    ),
)


@cache
def undisturbed():
    stream = payloads(EVENTFUL, 5 * HOUR, late=0.1, late_by=1)
    return stream, report(fed(EVENTFUL.buses, stream).view())


@settings(max_examples=10)
@given(st.lists(st.integers(0, 2350), min_size=1, max_size=6))
def test_the_state_survives_a_snapshot_at_any_message(cuts):
    (stream, expected), feeder, done = undisturbed(), fed(EVENTFUL.buses, flush=False), 0
    for cut in [*sorted(cuts), len(stream)]:
        feeder = snapshot.restore(
            snapshot.save(fed(feeder, stream[done:cut], flush=False)), "test", feeder.setup.config
        )
        done = cut
    result = report(fed(feeder).view())
    assert len(expected.events) == 6
    assert (result.events, result.windows, result.reasons) == (expected.events, expected.windows, expected.reasons)
    assert error(result.y, expected.y) < 1e-8


def test_the_example_scenario_loads_and_mistakes_are_named(tmp_path):
    assert (
        len(source_of(*load_scenario(Path(__file__).parents[1] / "docs" / "scenario.toml")).truth(9 * DAY)["history"])
        > 1
    )
    for text, expected in (
        ('kind = "swich"', "step 1: kind: expected one of"),
        ('kind = "gap"\nat = 5', "step 1: at: expected a duration"),
    ):
        (tmp_path / "s.toml").write_text(f"[[step]]\n{text}")
        with pytest.raises(StreamidError, match=expected):
            load_scenario(tmp_path / "s.toml")
    with pytest.raises(StreamidError, match="no line between 'b1' and 'b9'"):
        source_of(Switch(open=(("b1", "b9"),), at=60))
