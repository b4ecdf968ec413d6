"""The summary that `streamid identify` prints."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path

import pytest

from streamid.cli.summary import print_summary
from streamid.formats.drops import Drops
from streamid.formats.events import SensorFault
from streamid.formats.result import Branch, OperatingPoint, Period, Result, Section
from support.feeds import DAY, HOUR, START

BUSES, JUNCTION = ["a", "[b]", ":x:"], "junction a/[b]/:x:"
STAR = Result(
    feeder="star",
    nodes=BUSES,
    operating_point=dict.fromkeys([*BUSES, "end"], OperatingPoint(7e3, 0, 0)),
    branches=[Branch(*pair, 3, 6, 0.1, 0.1, False) for pair in combinations(BUSES, 2)],
    sections=[Section(*pair, 1, 2, 0.1, 0.1, False) for pair in [*((bus, JUNCTION) for bus in BUSES), ("a", "end")]],
    period=Period(START, START + 3 * DAY),
)


@pytest.fixture
def summary(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def summary(result):
        print_summary(result, Drops(), [], Path("result.json"))
        return capsys.readouterr().out

    return summary


def rows(text):
    return [" ".join(line.split()) for line in text.splitlines() if "±" in line]


def test_the_table_has_the_sections_and_an_unloaded_end_is_no_hidden_junction(summary):
    said = summary(STAR)
    ends = [*(f"{bus} {JUNCTION}" for bus in BUSES), "a end"]
    assert rows(said) == [f"{each} 1.00 ± 0.10 2.00 ± 0.10" for each in ends]
    assert "Junctions without a meter, each named after buses around it: 1\n" in said


def test_a_result_without_sections_or_a_period_has_its_branches(summary):
    said = summary(replace(STAR, sections=[], period=None))
    assert rows(said) == [f"{a} {b} 3.00 ± 0.10 6.00 ± 0.10" for a, b in combinations(BUSES, 2)]
    assert "mean" not in said
    assert "junction" not in said.lower()


@pytest.mark.parametrize(
    ("span", "half_life", "words"),
    [
        (90 * 60, None, "90 minutes from 2026-01-01 00:00 to 2026-01-01 01:30 UTC."),
        (41 * HOUR, None, "41 hours from 2026-01-01 00:00 to 2026-01-02 17:00 UTC."),
        (
            30.5 * DAY,
            7 * DAY,
            "30.5 days from 2026-01-01 00:00 to 2026-01-31 12:00 UTC, "
            "in which older data fade with a half-life of 7 days.",
        ),
    ],
)
def test_the_period_is_in_words(summary, span, half_life, words):
    said = summary(replace(STAR, period=Period(START, START + span, half_life)))
    assert f"Each impedance is the mean over the {words}" in said


def test_a_long_name_keeps_its_end(summary):
    section = Section("a", "north_" * 15 + "Ж", 1, 2, 0.1, 0.1, False)
    assert "Ж" in summary(replace(STAR, sections=[section]))


@pytest.mark.parametrize(
    ("volts", "watts", "level", "load"),
    [(20_004.2, 1_854_000, "20,000", "1.85 MW"), (12_471, -45_000, "12,470", "-45 kW"), (20.03, 0.5, "20.03", "0.5 W")],
)
def test_the_level_and_the_load_are_shown_where_the_result_has_them(summary, volts, watts, level, load):
    said = summary(replace(STAR, voltage_level_v=volts, total_load_w=watts))
    assert f"the voltage level is {level} V line to line, and the mean total load is {load}." in said
    assert "voltage level" not in summary(STAR)


def test_zero_has_no_sign(summary):
    assert rows(summary(replace(STAR, sections=[Section("a", "b", -1e-5, -0.5, 0.01, 0.01, False)]))) == [
        "a b 0.000 ± 0.010 -0.500 ± 0.010"
    ]


def test_channels_that_have_one_fault_at_once_share_a_line(summary):
    events = [
        SensorFault(id="", feeder="star", t=START + t, t_detected=START, channel=channel, fault="reversed")
        for t, channel in ((0, "a.i"), (0, "b.i"), (60, "c.i"))
    ]
    assert "a.i, b.i are faulty (reversed)\n2026-01-01 00:01:00  c.i is faulty (reversed)" in summary(
        replace(STAR, events=events)
    )
