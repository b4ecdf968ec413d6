"""What the page and the terminal summary say alike."""

from collections import Counter
from datetime import UTC, datetime

from streamid.formats.result import Period, Result


def describe_period(period: Period) -> str:
    start, end = (f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M}" for t in (period.start, period.end))
    text = f"Each impedance is the mean over the {_span(period.end - period.start)} from {start} to {end} UTC"
    if period.half_life:
        text += f", in which older data fade with a half-life of {_span(period.half_life)}"
    return f"{text}. Resistance moves about that mean as a line warms and cools."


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
