"""What the page and the terminal summary say alike."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import groupby

from streamid.errors import listed
from streamid.formats.events import Event, SensorFault, describe_event
from streamid.formats.result import Period, Result
from streamid.reporting.numbers import significant


def describe_period(period: Period) -> str:
    start, end = (f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M}" for t in (period.start, period.end))
    text = f"Each impedance is the mean over the {_span(period.end - period.start)} from {start} to {end} UTC"
    if period.half_life:
        text += f", in which older data fade with a half-life of {_span(period.half_life)}"
    return f"{text}. Resistance moves about that mean as a line warms and cools."


def describe_level(result: Result) -> str | None:
    """What was understood of the units. An engineer knows both figures, and so sees a wrong unit at once."""
    if result.voltage_level_v is None or result.total_load_w is None:
        return None
    watts = result.total_load_w
    unit, size = next(((unit, size) for unit, size in (("MW", 1e6), ("kW", 1e3)) if abs(watts) >= size), ("W", 1))
    level, load = significant(result.voltage_level_v, 4), significant(watts / size, 3)
    return f"As understood, the voltage level is {level} V line to line, and the mean total load is {load} {unit}."


def describe_events(events: Sequence[Event]) -> list[tuple[float, str]]:
    """Each with its time. Channels that have the same fault at once share a line."""
    lines = []
    for (t, fault), group in groupby(events, lambda each: (each.t, isinstance(each, SensorFault) and each.fault)):
        same = list(group)
        if len(channels := [each.channel for each in same if isinstance(each, SensorFault)]) > 1:
            lines.append((t, f"{listed(channels)} are faulty ({fault})"))
        else:
            lines += [(t, describe_event(each)) for each in same]
    return lines


def describe_meters(result: Result) -> str | None:
    """Where the source is, and what the meters see."""
    if not result.source:
        return None
    kinds = Counter[str](kind for bus, kind in result.meters.items() if bus != result.source)
    sees = {"injection": "of an injection", "through": "of the current in the line", "voltage": "of the voltage alone"}
    counted = ", ".join(f"{kinds[kind]} {text}" for kind, text in sees.items() if kind in kinds)
    return f"The source is {result.source}. Other meters: {counted}."


def hidden_junctions(result: Result) -> list[str]:
    """The ends of sections that are no configured bus. A bus without injection need not be among `nodes`."""
    nodes = [*result.nodes, *result.operating_point]
    if any(section.phases for section in result.sections):
        nodes = [node.rpartition(".")[0] for node in nodes]
    buses = {*nodes, *result.junctions}
    ends = (end for section in result.sections for end in (section.from_bus, section.to_bus))
    return list(dict.fromkeys(end for end in ends if end not in buses))


def _span(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= 2 * size), ("seconds", 1))
    return f"{round(seconds / size, 1):g} {unit}"
