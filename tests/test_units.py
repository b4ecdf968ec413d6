"""Readings in other units than the configuration says."""

import re

import numpy as np
import pytest

import streamid
from streamid import snapshot
from streamid.reporting.report import report
from streamid_sim.feed import Block
from support.feeds import HOUR, fed, honest, minutes, pushed

BUSES = ["b0", "b1", "b2", "b3"]
VOLTS = 7300  # to neutral
RATED = {bus: {"nominal_kv": 12.66} for bus in BUSES}
HINTS = re.compile("kv|kilo|radian|unit|secondary|line_to_line", re.IGNORECASE)


def identified(volts=1, amperes=1, **settings):
    record = minutes("small", 2 * HOUR)[1]
    return streamid.identify(record.v * volts, record.i * amperes, **settings)


def each(kind, **settings):
    return {f"{bus}.{kind}": settings for bus in BUSES}


def in_radians(phasors):
    return np.abs(phasors) * np.exp(1j * np.radians(np.angle(phasors)))


@pytest.mark.parametrize("settings", [{}, {"bus": RATED}])
def test_default_units_get_no_hint_and_the_level_and_the_load_are_given(settings):
    result, record = identified(**settings), minutes("small", 2 * HOUR)[1]
    assert (result.status, HINTS.findall(" ".join(result.reasons))) == ("ok", [])
    assert result.voltage_level_v == pytest.approx(np.sqrt(3) * VOLTS, rel=0.01)
    assert result.total_load_w == pytest.approx(3 * np.mean(record.v[:, 0] * record.i[:, 0].conj()).real, rel=0.01)


@pytest.mark.parametrize(
    ("volts", "amperes", "settings", "key", "cure"),
    [
        (1e-3, 1, {}, 'unit = "kV"', None),
        (1 / VOLTS, 1 / 100, {}, "per unit", each("v", ratio=VOLTS) | each("i", ratio=100)),
        (66.4 / VOLTS, 1, {}, "secondary volts", each("v", ratio=VOLTS / 66.4)),
        (120 / VOLTS, 1 / 80, {}, "secondary amperes", each("v", ratio=VOLTS / 120) | each("i", ratio=80)),
        (1, 1e-3, {}, 'unit = "kA"', None),
        (1, 1 / 80, {}, "`ratio`", each("i", ratio=80)),
        (np.sqrt(3), 1, {"bus": RATED}, "line_to_line = true", each("v", line_to_line=True)),
        (1e-3, 1, {"bus": RATED}, 'unit = "kV"', None),
        (120 / VOLTS, 1, {"bus": RATED}, "`ratio`", None),
        (np.array([1, 1, np.sqrt(3), 1]), 1, {}, "line_to_line", None),
    ],
)
def test_a_wrong_unit_is_not_ok_and_its_key_is_named(volts, amperes, settings, key, cure):
    result = identified(volts, amperes, **settings)
    assert result.status != "ok"
    assert key in " ".join(result.reasons)
    if cure:
        honest(identified(volts, amperes, channels=cure, **settings), minutes("small", 2 * HOUR)[0].y, BUSES)


def test_120_volts_may_be_true_so_they_only_get_a_note():
    result = identified(120 / VOLTS)
    assert (result.status, "secondary volts" in result.reasons[0]) == ("ok", True)


def test_a_bench_with_few_volts_and_amperes_can_say_so():
    bench = {bus: {"nominal_kv": 0.024 * np.sqrt(3).item()} for bus in BUSES}
    result = identified(24 / VOLTS, 1e-2, bus=bench, channels={"b0.i": {"unit": "A"}})
    assert (result.status, HINTS.findall(" ".join(result.reasons))) == ("ok", [])


def test_radians_are_named_also_after_a_restart():
    record, feeder = minutes("small", 2 * HOUR)[1], fed(BUSES, flush=False)
    pushed(feeder, Block(record.t, in_radians(record.v), in_radians(record.i)), slice(30))
    result = report(snapshot.restore(snapshot.save(feeder), "test", feeder.setup.config).view())
    assert (result.status, 'angle_unit = "rad"' in result.reasons[0]) == ("unreliable", True)


@pytest.mark.parametrize("is_radians", [False, True])
def test_angles_that_are_all_small_may_be_degrees(is_radians):
    """A line's two ends, with the source's angle as the reference and a load of power factor 1."""
    rng = np.random.default_rng(0)
    i = (50 + 10 * rng.random(200)) * np.exp(0.01j * rng.normal(size=200))
    v = np.column_stack([0 * i + VOLTS, VOLTS - (1 + 2j) * i]) * (1 + 1e-6 * rng.normal(size=(200, 2)))
    v, i = (in_radians(each) if is_radians else each for each in (v, np.column_stack([i, i])))
    result = streamid.identify(v, i, bus={"b1": {"i": "-b1.i"}})
    assert (result.status == "ok", "radians" in " ".join(result.reasons)) == (not is_radians, is_radians)


def test_one_phase_of_every_bus_is_not_taken_for_the_positive_sequence():
    result = identified(bus={bus: {"phases": "a"} for bus in BUSES})
    assert result.status == "unreliable"
    assert "1/3 of the current" in result.reasons[0]
