"""Switching and faulty sensors between few meters."""

import copy
from functools import cache

import pytest

from streamid import snapshot
from streamid.formats.events import SensorFault, SensorRecovered, TopologyChange
from streamid.reporting.report import report
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.networks import to_grid
from streamid_sim.random_feeders import random_feeder
from streamid_sim.scenario import Clock, Load, Sensor, Switch
from support.feeds import DAY, HOUR, START, pushed, results, tracked
from support.sparse import LOADS, RECLOSERS, check, few, settings

AT = 2 * 1440 + 18 * 60
SPAN = {"at": 60 * AT, "until": 60 * AT + 2 * HOUR}
TRANSFER = Switch(open=(("b10", "b11"),), close=(("b11", "b21"),), at=60 * AT)
PLACEMENTS = {"loads": {"meters": LOADS}, "reclosers": {"through": (*RECLOSERS, "b19")}}


@cache
def learned(placement):
    source = few(**PLACEMENTS[placement])
    return tracked(source, 60 * AT, bus=settings(source))


def after(placement, steps, *windows):
    source = few(*steps, **PLACEMENTS[placement])
    return source, *results(source, [AT + each for each in windows], copy.deepcopy(learned(placement)), AT)


def test_a_switching_is_one_event_and_the_new_tree_is_learned():
    source, soon, named, later = after("loads", [TRANSFER], 5, 60, 5 * 1440)
    assert (soon.status, soon.events) == ("unreliable", [])
    (event,) = named.events
    assert (type(event), event.t) == (TopologyChange, START + 60 * AT)
    assert event.changed in ([("b0", "b13")], [("b0", "b17")])
    assert (named.status, later.events) == ("collecting", [event])
    check(later, source)


def test_a_switching_that_the_evening_load_hides_is_one_event_within_hours():
    source, named, later = after("reclosers", [TRANSFER], 300, 2 * 1440)
    assert [type(event) for event in named.events] == [TopologyChange]
    assert later.events == named.events
    check(later, source)


def test_a_switching_that_a_gap_hides_is_found_from_the_hours_after_it():
    source = few(TRANSFER, meters=LOADS)
    record, feeder = source.record(60 * AT + 2 * DAY), copy.deepcopy(learned("loads"))
    pushed(feeder, record, slice(AT + 600, None))
    result = report(feeder.view())
    assert [type(event) for event in result.events] == [TopologyChange]
    assert result.period.start > START + 60 * AT


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_steps_of_unmetered_load_are_no_event(placement):
    steps = [
        Load(bus="b23", factor=4, **SPAN),
        Load(bus="b15", factor=20, at=60 * AT + HOUR),
        Load(factor=0.3, at=60 * AT + 3 * HOUR),
    ]
    _, result = after(placement, steps, 300)
    assert (result.events, result.status != "unreliable") == ([], True)
    assert result.windows > AT + 290


@pytest.mark.parametrize(
    ("buses", "seed", "kind", "placement", "days"),
    [(33, 7001, "lv", {"meters": 8}, 2), (32, 3001, "cable", {"meters": 0, "through": 3}, 7)],
    ids=["a load as large as all others starts beside a meter", "an early order of the through meters was wrong"],
)
def test_a_quiet_feeder_raises_no_event(buses, seed, kind, placement, days):
    grid = to_grid(random_feeder(buses, seed, kind, 0, 0.15))
    source = Feed(grid, outdoor_conditions(every=60, seed=seed, **placement))
    assert report(tracked(source, days * DAY, bus=settings(source)).view()).events == []


@pytest.mark.parametrize(
    ("placement", "step", "kind", "channels"),
    [
        ("reclosers", Sensor(channel="b12.i", fault="reversed", **SPAN), "reversed", ["b12.i"]),
        ("reclosers", Sensor(channel="b0.i", fault="frozen", **SPAN), "frozen", ["b0.i"]),
        ("reclosers", Sensor(channel="b29.i", fault="zero", **SPAN), "zero", ["b29.i"]),
        ("loads", Sensor(channel="b24.i", fault="reversed", **SPAN), "reversed", ["b24.i"]),
        ("loads", Sensor(channel="b9.v", fault="ratio", factor=1.03, **SPAN), "ratio", ["b9.v"]),
        ("loads", Clock(bus="b9", ppm=0.5, **SPAN), "clock", ["b9.i", "b9.v"]),
    ],
)
def test_a_faulty_sensor_is_named_and_gets_well(placement, step, kind, channels):
    _, during, later = after(placement, [step], 60, 240)
    assert sorted((e.channel, e.fault) for e in during.events) == [(channel, kind) for channel in channels]
    assert [type(e) for e in later.events] == [SensorFault] * len(channels) + [SensorRecovered] * len(channels)
    assert later.windows > AT


def test_an_outage_and_its_end_cost_no_knowledge():
    _, during, later = after("loads", [Switch(open=(("b10", "b11"),), **SPAN)], 30, 240)
    assert [event.dead for event in later.events] == [["b13", "b17"], []]
    assert during.events == later.events[:1]
    assert later.windows > AT


def test_the_state_survives_a_snapshot():
    source = few(TRANSFER, **PLACEMENTS["reclosers"])
    record, straight = source.record(60 * AT + 8 * HOUR), copy.deepcopy(learned("reclosers"))
    resumed = copy.deepcopy(straight)
    pushed(straight, record, slice(AT, None))
    for first, end in ((AT, AT + 10), (AT + 10, AT + 400), (AT + 400, None)):
        resumed = snapshot.restore(snapshot.save(resumed), "test", resumed.setup.config)
        pushed(resumed, record, slice(first, end))
    assert snapshot.save(resumed) == snapshot.save(straight)
