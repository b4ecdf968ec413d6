"""What a feed holds: its channels, their kinds, and the units that their values suggest."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamid.formats.frames import Frames
from streamid.formats.roles import role_of
from streamid.formats.sources import Sources

DEFAULT_NAME = re.compile(r"(.+)\.([vi])([abc]?)")
PER_UNIT = 0.8, 1.2
Tables = dict[str, dict[str, Any]]  # each bus's or channel's settings

_LOWEST_VOLTS = 40  # The lowest voltage in use, at 100 V between the secondaries of two transformers, is 58 V.
_STEADY = 0.03  # the interquartile range of a voltage, at most, over its median


@dataclass(frozen=True)
class Seen:
    name: str
    kind: str  # "v" or "i"
    phase: str  # if the file tells it apart from the name
    rate: float  # frames a second
    magnitude: float
    angle: float  # degrees, in the first frame
    widest_angle: float
    span: tuple[float, float]  # the first and the last time
    unit: str = ""  # "kV", if the values suggest it
    angle_unit: str = ""  # "rad", likewise


def survey(sample: Callable[[Sources], Frames | None], roles: dict[str, str | None]) -> list[Seen]:
    """The channels that carry values in a sample of the feed, in volts, amperes and degrees."""
    plain = Sources.plain(roles)
    channels = _seen(sample(plain), roles)
    # A unit that the input states takes precedence, so such a channel stays as it is when others are configured.
    halved = _seen(sample(Sources(plain.names, plain.unit / 2, plain.angle_unit / 2)), roles)
    halves = {each.name: each for each in halved}
    no_size = {each.name for each in channels if halves[each.name].magnitude < 0.75 * each.magnitude}
    no_angle = {each.name: each for each in channels if halves[each.name].widest_angle != each.widest_angle}
    volts = [each.magnitude for each in channels if each.kind == "v" and each.name in no_size]
    if volts and max(volts) < _LOWEST_VOLTS and not PER_UNIT[0] < max(volts) < PER_UNIT[1]:
        channels = [
            replace(each, magnitude=1000 * each.magnitude, unit="kV")
            if each.kind == "v" and each.name in no_size
            else each
            for each in channels
        ]
    # Voltages alone may all be within a few degrees of their reference. Currents are not.
    if any(each.kind == "i" for each in no_angle.values()) and all(
        each.widest_angle < 2.001 * np.pi for each in no_angle.values()
    ):
        channels = [
            replace(each, angle=np.degrees(each.angle), angle_unit="rad") if each.name in no_angle else each
            for each in channels
        ]
    return channels


def _seen(frames: Frames | None, roles: dict[str, str | None]) -> list[Seen]:
    """Where the input does not tell a voltage from a current, the name does, and else that a voltage is steady."""
    if frames is None:
        return []
    found, times = [], frames.t[frames.owner]
    for k, (name, role) in enumerate(roles.items()):
        if (own := (frames.channel == k) & np.isfinite(times)).any():
            instants, angles = np.unique(times[own]), np.angle(frames.value[own], deg=True)
            low, size, high = np.percentile(np.abs(frames.value[own]), [25, 50, 75]).tolist()
            is_current = re.match(r"(?i)(i|c\d|cur|amp)", name.rpartition(".")[2]) or high - low > _STEADY * size
            kind = (role or role_of(name).kind or ("i" if is_current else "v"))[0]
            rate = float(1 / np.median(np.diff(instants))) if len(instants) > 1 else np.nan
            widest, span = float(np.abs(angles).max()), (instants[0], instants[-1])
            found.append(Seen(name, kind, (role or "")[1:], rate, size, float(angles[0]), widest, span))
    return found


def default_buses(channels: list[str]) -> Tables:
    """The buses that default names imply, each with the settings that its channels call for."""
    phases: dict[str, set[str]] = defaultdict(set)
    for name in channels:
        if parts := DEFAULT_NAME.fullmatch(name):
            phases[parts[1]].add(parts[3])
    return {bus: {"phases": "".join(sorted(own))} if 0 < len(own - {""}) < 3 else {} for bus, own in phases.items()}


def as_positive_sequence(buses: Tables) -> Tables:
    """Default buses. If all have the same one phase, it stands for three, and the buses are no laterals."""
    phases = {table.get("phases", "") for table in buses.values()}
    if len(phases) > 1 or len(phase := "".join(phases)) != 1:
        return buses
    return {bus: {"v": f"{bus}.v{phase}", "i": f"{bus}.i{phase}"} for bus in buses}
