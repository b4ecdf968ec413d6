"""Events: what happened to a grid or its sensors. docs/messages.md describes every key."""

from typing import Literal

import msgspec

Lines = list[tuple[str, str]]
FaultKind = Literal["silent", "reversed", "frozen", "zero", "ratio", "clock", "erratic", "phases"]


class _Event(msgspec.Struct, frozen=True, kw_only=True, tag_field="kind"):
    id: str  # the same whenever the same messages are read again
    feeder: str
    t: float  # the start of the first window that showed it
    t_detected: float  # the end of the window after which it was known


class TopologyChange(_Event, frozen=True, kw_only=True, tag="topology_change"):
    opened: Lines
    closed: Lines
    changed: Lines  # lines whose impedance is no longer what it was
    dead: list[str]  # the buses that have no voltage from now on


class SensorFault(_Event, frozen=True, kw_only=True, tag="sensor_fault"):
    channel: str
    fault: FaultKind


class SensorRecovered(_Event, frozen=True, kw_only=True, tag="sensor_recovered"):
    channel: str


Event = TopologyChange | SensorFault | SensorRecovered
KINDS = ("topology_change", "sensor_fault", "sensor_recovered")


def kind_of(event: Event | type[Event]) -> str:
    return str(event.__struct_config__.tag)


def describe_lines(opened: Lines, closed: Lines, changed: Lines) -> str:
    lists = {"opened": opened, "closed": closed, "changed": changed}
    return "; ".join(f"{verb} {', '.join(f'{a}–{b}' for a, b in pairs)}" for verb, pairs in lists.items() if pairs)


def describe_event(event: Event) -> str:
    if isinstance(event, TopologyChange):
        return describe_lines(event.opened, event.closed, event.changed)
    return (
        f"{event.channel} is faulty ({event.fault})" if isinstance(event, SensorFault) else f"{event.channel} is well"
    )
