"""Currents that are wired with the wrong sign from the start."""

import numpy as np
import pytest

import streamid
from streamid import snapshot
from streamid.reporting.report import report
from streamid_sim.feed import Block
from support import three_phase
from support.feeds import HOUR, fed, honest, minutes, pushed
from support.sparse import check, recorded, settings


def turned(result):
    return sorted(name.partition(".")[0] for name, each in result.channels.items() if each.fault == "reversed")


def wired(record, buses, wrong):
    return Block(record.t, record.v, record.i * np.where(np.isin(buses, wrong), -1, 1))


@pytest.mark.parametrize("wrong", [[], ["b0"], ["b2"], ["b0", "b3"], ["b1", "b2", "b3"], ["b0", "b1", "b2", "b3"]])
def test_just_the_reversed_currents_are_turned(wrong):
    source, record = minutes("small", 3 * HOUR, transformer_class=0.5)
    record = wired(record, source.buses, wrong)
    result = streamid.identify(record.v, record.i)
    assert turned(result) == [event.channel[:2] for event in result.events] == wrong
    assert honest(result, source.y, source.buses) < 0.02
    assert any("signs are corrected" in reason for reason in result.reasons) == bool(wrong)
    assert result.total_load_w > 0


@pytest.mark.parametrize("wrong", [[], ["b1", "b2", "b3"]])
def test_a_feeder_that_exports_is_not_taken_for_a_reversed_one(wrong):
    source, record = minutes("small", 3 * HOUR)
    v = 2 * record.v[:, :1] - record.v  # Each load is now a plant of the same size.
    record = wired(Block(record.t, v, -record.i), source.buses, wrong)
    result = streamid.identify(record.v, record.i)
    assert (turned(result), result.total_load_w < 0) == (wrong, True)
    honest(result, source.y, source.buses)


@pytest.mark.parametrize("wrong", [[], ["b1", "b2", "b3"]])
def test_the_source_needs_no_current_meter(wrong):
    source, record = minutes("small", 3 * HOUR)
    record = wired(record, source.buses, wrong)
    result = streamid.identify(record.v, record.i, bus={"b0": {"injection": "unmetered"}})
    assert turned(result) == wrong
    honest(result, source.y, source.buses)


def test_without_tracking_the_currents_are_named_and_left_as_they_are():
    record = minutes("small", 3 * HOUR)[1]
    result = streamid.identify(record.v, -record.i, tracking=False)
    assert (result.status, turned(result)) == ("unreliable", [])
    assert result.reasons[0].startswith("the current at b0, b1, b2, b3 has the wrong sign")


def test_a_correction_survives_a_snapshot():
    source, record = minutes("small", 3 * HOUR)
    record, feeder = wired(record, source.buses, source.buses[1:]), fed(source.buses, flush=False)
    pushed(feeder, record, slice(60))
    resumed = snapshot.restore(snapshot.save(feeder), "test", feeder.setup.config)
    for each in (feeder, resumed):
        pushed(each, record, slice(60, None))
    assert snapshot.save(resumed) == snapshot.save(feeder)
    result = report(resumed.view())
    assert (turned(result), len(result.events)) == (source.buses[1:], 3)
    honest(result, source.y, source.buses)


def test_between_few_meters_outdoors_signs_are_turned_as_they_become_evident():
    source, record = recorded(0.6, through=("b5",), meters=("b24",))
    record = wired(record, source.buses, ["b0", "b24", "b5"])
    result = streamid.identify(record.v, record.i, buses=source.buses, bus=settings(source))
    assert turned(result) == ["b0", "b24", "b5"]
    assert len({event.t_detected for event in result.events}) > 1
    check(result, source)


def test_a_through_current_that_is_not_named_so_is_not_passed_off_as_a_load():
    source, record = recorded(0.15, through=("b5", "b12"))
    result = streamid.identify(record.v, record.i, buses=source.buses)
    assert result.status != "ok"
    assert any("b5" in reason and "`through`" in reason for reason in result.reasons)


def test_in_three_phases_each_current_has_a_sign_of_its_own():
    source = three_phase.feed("village")
    wrong = [node for node in source.buses if node in ("station.b", "school.a", "pump.c") or node.startswith("barn")]
    record = wired(source.record(2 * HOUR), source.buses, wrong)
    result = streamid.identify(record.v, record.i, **three_phase.settings(source))
    assert [event.channel for event in result.events] == [node.replace(".", ".i") for node in wrong]
    assert result.status != "unreliable"
