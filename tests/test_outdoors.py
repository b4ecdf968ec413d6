"""Feeders outdoors: lines that warm, sensors that drift, source taps, a capacitor bank, solar and gaps."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pandapower
import pytest

import streamid
from streamid.estimation.refined.fit import refine
from streamid.formats.events import SensorFault, SensorRecovered
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.networks import to_grid
from streamid_sim.random_feeders import random_feeder
from streamid_sim.scenario import Clock, Gap, Impedance, Load, Sensor, Silence, Switch
from streamid_sim.scoring import score
from streamid_sim.three_phase import unbalanced
from support.feeds import DAY, HOUR, START, changes, grid, honest, pushed, results, tracked
from support.outdoors import check, identified, outdoors

AT = 2 * 1440 + 18 * 60
SPAN = {"at": 60 * AT, "until": 60 * AT + HOUR}
LINE, TIE = ("b10", "b11"), ("b11", "b21")


@cache
def learned():
    return tracked(outdoors(gaps=0), 60 * AT)


def after(steps, *windows):
    source = outdoors("ieee33", *steps, gaps=0)
    return source, *results(source, [AT + each for each in windows], copy.deepcopy(learned()), AT)


def test_a_ring_of_three_is_reported_as_a_doubtful_star_with_the_right_y():
    net = random_feeder(10, 0, "overhead", 0, 0)
    ends = next(list(ends) for _, ends in net.line[net.line.in_service].groupby("from_bus").to_bus if len(ends) > 1)
    line = net.line.iloc[0]
    pandapower.create_line_from_parameters(net, *ends[:2], line.length_km, 0.4, 0.35, 0, 0.3)
    source = Feed(to_grid(net), outdoor_conditions(every=60, junctions=True))
    result = identified(source, 7 * DAY)
    honest(result, source.mean_y(0, result.t_end - START - 1), source.buses)
    star = score(result, source).false
    assert len(star) == 3
    assert [each for each in result.sections if each.doubtful] == star
    assert not any(each.doubtful for each in result.branches)
    assert any("could be a ring" in reason for reason in result.reasons)


@pytest.mark.parametrize(
    ("network", "junctions"),
    [
        ("ieee33", True),
        ((14, 2, "overhead", 2), True),
        ((16, 3, "cable"), True),
        ((16, 1, "lv", 1), True),
        ((24, 0, "overhead", 0, 0.4), False),
    ],
)
def test_the_sections_are_found_and_nothing_is_an_event(network, junctions):
    source = outdoors(network, junctions=junctions)
    result = identified(source, 7 * DAY)
    assert result.events == []
    assert np.median(check(result, source).errors) < 0.015
    assert result.dropped.get("spike", 0) < 20
    if junctions:
        assert [(s.from_bus, s.to_bus, s.r_ohm) for s in result.sections] == [
            (b.from_bus, b.to_bus, b.r_ohm) for b in result.branches
        ]


def test_resistances_are_means_over_time_although_loads_change_most_while_lines_are_warm():
    source = outdoors((12, 2, "overhead"), heating=0, daily_swing=15, capacitor=0)
    result = identified(source, 4 * DAY)
    true = source.mean_impedances(0, 4 * DAY)
    bias = np.median([each.r_ohm / true[each.from_bus, each.to_bus].real - 1 for each in result.sections])
    assert abs(bias) < 0.006  # It is 2 % if the busy hours count for more.


@pytest.mark.parametrize("minutes", [40, 100, 240, 600])
def test_a_short_record_is_right_or_says_why_not(minutes):
    source = outdoors((14, 1, "lv"), seed=minutes)
    result = identified(source, 60 * minutes)
    assert check(result, source) if result.status == "ok" else result.reasons


def test_the_period_of_the_means_is_stated():
    source = outdoors((6, 0), Silence(bus="b2", at=DAY), gaps=0)
    result = identified(source, DAY + HOUR, half_life="30d")
    assert (result.period.start, result.period.end, result.period.half_life) == (START, START + DAY, 30 * DAY)
    assert result.t_end > result.period.end


def test_long_windows_are_not_ok_while_lines_warm_within_them():
    source = Feed(grid((6, 0)), outdoor_conditions(every=1800, step=1800))
    result = identified(source, 60 * DAY, window="30m")
    assert result.status == "collecting"
    assert "warm up within one window" in " ".join(result.reasons)


def test_a_warmer_season_after_a_switching_does_not_strain_the_memory():
    source = outdoors("ieee33", Switch(open=(LINE,), close=(TIE,), at=60 * AT), gaps=0)
    feeder = copy.deepcopy(learned())
    pushed(feeder, source.record(60 * AT + HOUR), slice(AT, None))
    summer = outdoors("ieee33", *source.conditions.scenario, gaps=0, warmer=25)
    pushed(feeder, summer.record(60 * AT + 2 * DAY), slice(AT + 600, None))
    view = feeder.view()
    assert view.problem.memory
    assert refine(view.problem, view.model).misfit.inflation < 1.3


@pytest.mark.parametrize(
    ("step", "named"),
    [
        (Switch(open=(LINE,), close=(TIE,), **SPAN), ([LINE], [TIE], [])),
        (Switch(close=(TIE,), **SPAN), ([], [TIE], [])),
        (Switch(open=(("b8", "b9"),), **SPAN), ([("b8", "b9")], [], [])),
        (Impedance(line=("b4", "b5"), factor=1.5, **SPAN), ([], [], [("b4", "b5")])),
    ],
)
def test_a_change_and_its_return_are_one_event_each(step, named):
    source, there, back = after([step], 58, 90)
    assert changes(back) == [named, (named[1], named[0], named[2])]
    assert (len(there.events), len(back.events)) == (1, 2)
    assert abs(there.events[0].t - START - step.at) <= 60
    check(there, source)
    assert back.windows > AT


def test_a_switching_during_a_long_gap_is_named():
    gap = Gap(at=60 * AT, until=60 * AT + 9 * HOUR)
    source, result = after([gap, Switch(open=(LINE,), close=(TIE,), at=60 * AT + HOUR)], 10 * 60)
    assert changes(result) == [([LINE], [TIE], [])]
    assert score(result, source).false == []


@pytest.mark.parametrize(
    ("step", "kind", "channels"),
    [
        (Sensor(channel="b12.i", fault="reversed", **SPAN), "reversed", ["b12.i"]),
        (Sensor(channel="b23.v", fault="frozen", **SPAN), "frozen", ["b23.v"]),
        (Sensor(channel="b7.i", fault="zero", **SPAN), "zero", ["b7.i"]),
        (Sensor(channel="b17.v", fault="ratio", factor=1.01, **SPAN), "ratio", ["b17.v"]),
        (Sensor(channel="b24.i", fault="ratio", factor=1.1, **SPAN), "ratio", ["b24.i"]),
        (Clock(bus="b10", ppm=0.02, **SPAN), "clock", ["b10.i", "b10.v"]),
        (Silence(bus="b9", **SPAN), "silent", ["b9.i", "b9.v"]),
    ],
)
def test_a_faulty_sensor_is_named_and_gets_well(step, kind, channels):
    source, during, later = after([step], 58, 120)
    assert sorted((each.channel, each.fault) for each in during.events) == [(name, kind) for name in channels]
    assert [type(each) for each in later.events] == [SensorFault] * len(channels) + [SensorRecovered] * len(channels)
    check(later, source)


def test_the_onset_of_a_small_error_of_ratio_is_found_among_the_pending_tuples():
    tracker = learned().tracker
    pending, factors = tracker.state.pending, np.where(np.arange(66) == 23, 1.02, 1)
    spoiled = [*pending[:10], *(replace(each, z=each.z * factors) for each in pending[10:])]
    assert tracker.known.baseline.ratio_onset(pending, frozenset()) is None
    assert tracker.known.baseline.ratio_onset(spoiled, frozenset()) == 9


@pytest.mark.parametrize("position", [0, 1, 10, 25])
def test_a_faint_spike_is_no_onset_of_an_error_of_ratio(position):
    tracker = learned().tracker
    spiked = list(tracker.state.pending)
    spiked[position] = replace(spiked[position], z=spiked[position].z * np.where(np.arange(66) == 23, 1.02, 1))
    assert tracker.known.baseline.ratio_onset(spiked, frozenset()) is None


def test_a_tap_step_raises_no_alarm_while_a_capacitor_that_the_model_lacks_is_on():
    tracker = learned().tracker
    baseline, pending = tracker.known.baseline, tracker.state.pending
    # The meter at b29 misses a current of 30 A, in proportion to the voltage.
    lacking = [replace(each, z=each.z - 0.004j * each.z[33 + 29] * (np.arange(66) == 29)) for each in pending]
    stepped = [*lacking[:10], *(replace(each, z=each.z * 1.02) for each in lacking[10:])]
    assert not baseline.is_outlier(stepped[9], stepped[10], frozenset())
    assert baseline.ratio_onset(stepped, frozenset()) is None


def test_heavy_load_steps_and_a_change_within_the_daily_swing_are_no_event():
    steps = (
        Load(bus="b17", factor=6, **SPAN),
        Load(factor=0.3, at=SPAN["until"]),
        Impedance(line=("b1", "b2"), factor=1.05, at=SPAN["at"] + 600),
    )
    _, result = after(steps, 150)
    assert (result.status, result.events) == ("ok", [])


def test_a_current_transformer_that_is_reversed_while_its_load_is_off_is_found_when_it_comes_on():
    off = Load(bus="b24", factor=1e-4, at=60 * AT, until=60 * AT + 1800)
    _, result = after([off, Sensor(channel="b24.i", fault="reversed", at=60 * AT + 600)], 60)
    assert [(each.channel, each.fault) for each in result.events] == [("b24.i", "reversed")]


def test_sensors_that_wander_much_raise_no_alarm():
    source = Feed(grid((12, 0)), replace(outdoor_conditions(every=60), wander=1e-4))
    record = source.record(2 * DAY)
    result = streamid.identify(record.v, record.i)
    assert result.events == []
    assert not score(result, source).false


@pytest.mark.parametrize("late", [-1, 0, 1])
def test_a_spike_just_as_the_capacitor_is_switched_is_no_event(late):
    switched = 3 * 60  # at 21:00
    _, result = after(
        [Sensor(channel="b24.v", fault="spike", factor=0.9, at=60 * (AT + switched + late))], switched + 40
    )
    assert (result.status, result.events) == ("ok", [])


def test_three_phases_with_laterals():
    source = Feed(unbalanced(grid((8, 0)), 0.5, 0), outdoor_conditions(every=60))
    record, buses = source.record(5 * DAY), grid((8, 0)).buses
    phases = {bus: {"phases": "".join(node[-1] for node in source.buses if node[:-2] == bus)} for bus in buses}
    result = streamid.identify(record.v, record.i, buses=buses, phases="abc", bus=phases)
    assert (result.events, len(result.sections)) == ([], 7)
    honest(result, source.mean_y(0, 5 * DAY), source.buses)
