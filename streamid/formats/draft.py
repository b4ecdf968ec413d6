"""A first configuration for a feed: which channels make a bus, and which phase each is."""

import json
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from streamid.errors import listed, quoted
from streamid.formats.roles import Role, role_of
from streamid.formats.survey import DEFAULT_NAME, PER_UNIT, Seen, Tables, default_buses

_LINE_TO_LINE = ("ab", "bc", "ca")
_NEAR = 30  # degrees, within which two angles count as the same

Member = tuple[Seen, Role]


@dataclass
class Draft:
    buses: Tables = field(default_factory=dict)
    channels: Tables = field(default_factory=dict)
    members: dict[str, list[str]] = field(default_factory=dict)  # all the channels of each bus's device
    remarks: list[str] = field(default_factory=list)  # what was assumed
    angle_unit: str = ""

    @property
    def feeder(self) -> dict[str, Any]:
        """The feeder's own keys."""
        return {"buses": list(self.buses)} | ({"angle_unit": self.angle_unit} if self.angle_unit else {})

    def unused(self, bus: str) -> list[str]:
        named = {value.removeprefix("-") for value in self.buses[bus].values() if isinstance(value, str)}
        by_default = all(map(DEFAULT_NAME.fullmatch, self.members[bus]))
        return [] if by_default else [name for name in self.members[bus] if name not in named]

    @property
    def used_channels(self) -> Tables:
        used = {name for bus, own in self.members.items() for name in set(own) - set(self.unused(bus))}
        return {name: table for name, table in self.channels.items() if name in used}

    def take_as_through(self, bus: str, sign: int) -> None:
        named = (DEFAULT_NAME.fullmatch(name) for name in self.members[bus])
        table = self.buses[bus]
        defaults = {parts[2] + parts[3]: parts[0] for parts in named if parts and parts[1] == bus}
        keys = {"i": "through", "ia": "through_a", "ib": "through_b", "ic": "through_c"}
        currents = {keys[key]: "-" * (sign < 0) + name for key, name in (defaults | table).items() if key in keys}
        currents = {"through": currents["through"]} if "through" in currents else currents
        self.buses[bus] = {key: value for key, value in table.items() if key not in keys} | currents


def without_file_names(channels: list[Seen], has: Callable[[str], bool]) -> list[Seen]:
    """Columns that name their devices need no file's name before theirs, and then suit next month's file too."""
    devices, namesakes = defaultdict[tuple[str, str], set[tuple[str, str]]](set), defaultdict[str, list[Seen]](list)
    for each in channels:
        file, _, column = each.name.partition(".")
        if has(column):
            namesakes[column].append(each)
            devices[file, each.kind].add((role_of(column).station, role_of(column).circuit))
    overlap = any(a[1] > b[0] for own in namesakes.values() for a, b in pairwise(sorted(each.span for each in own)))
    named = (
        len(own) > 1 and own & devices.get((file, "i"), own) for (file, kind), own in devices.items() if kind == "v"
    )
    if overlap or not any(named):
        return channels
    short = {each.name: replace(own[0], name=column) for column, own in namesakes.items() for each in own}
    return list(dict.fromkeys(short.get(each.name, each) for each in channels))


def draft_feeder(channels: list[Seen]) -> Draft:
    """One bus for each device that has a voltage."""
    devices = _devices(channels, bare_phases=True)
    if any(map(_phases_coincide, devices.values())):
        devices = _devices(channels, bare_phases=False)
    devices = {bus: own for bus, own in devices.items() if any(c.kind == "v" and c.magnitude for c, _ in own)}
    draft = Draft(members={bus: [c.name for c, _ in own] for bus, own in devices.items()})
    voltages = {bus: _pick(own, "v") for bus, own in devices.items()}
    is_one_phase = len({phase for own in voltages.values() for phase in own}) == 1  # It stands for all three.
    defaults, volts = default_buses([each.name for each in channels]), {}
    for bus, own in devices.items():
        v, i = voltages[bus], _pick(own, "i", numbers_are_phases=len(voltages[bus]) == 3)
        volts[bus] = max(each.magnitude for each in v.values())
        if tuple(v) == _LINE_TO_LINE:
            draft.channels |= {each.name: {"line_to_line": True, "shift_deg": -30} for each in v.values()}
            v, volts[bus] = dict(zip("abc", v.values(), strict=True)), volts[bus] / np.sqrt(3)
        if len(v) == 3 and _is_balanced(v["a"], v["c"], v["b"]):
            draft.remarks.append(f"The phases of {quoted(bus)} follow in the order a, c, b. Swap the keys of b and c.")
        if (
            bus in defaults
            and not (is_one_phase and "" not in v)
            and all(DEFAULT_NAME.fullmatch(name) for name in draft.members[bus])
        ):
            draft.buses[bus] = defaults[bus] | ({} if i else {"injection": "unmetered"})
        else:
            draft.buses[bus] = _keys({"": next(iter(v.values()))} if is_one_phase else v, i)
    if spare := [name for bus in draft.buses for name in draft.unused(bus)]:
        draft.remarks.append(f"Not used, since a bus has one voltage and one current: {listed(map(quoted, spare))}")
    placed = {name for own in draft.members.values() for name in own}
    if lost := [each.name for each in channels if each.name not in placed]:
        draft.remarks.append(f"Not used, since their devices have no voltage: {listed(map(quoted, lost))}")
    _add_units(draft, channels)
    _add_levels(draft, volts)
    return draft


def to_toml(draft: Draft, feeder: str, bootstrap: str | None, topic: str) -> str:
    lines = [
        "# A draft from `streamid init`. Each device was taken for one bus, and the phases were taken from the names.",
        '# Check that, and the signs: a current counts into the grid, so write "-NAME" for a load\'s.',
        *(f"# {remark if remark.isprintable() else _toml(remark)}" for remark in draft.remarks),
    ]
    if any(key.startswith("through") for table in draft.buses.values() for key in table):
        lines.append("# `through` is the current in the line that arrives at a bus. Use `i` for that of a single load.")
    lines += _table("kafka", {"bootstrap": bootstrap or "127.0.0.1:9092", "input_topic": topic})
    lines += _table(prefix := f"feeders.{_key(feeder)}", draft.feeder)
    for bus, table in draft.buses.items():
        lines += _table(f"{prefix}.bus.{_key(bus)}", table) if table else []
        lines += [f"# not used: {_toml(spare)}"] if (spare := draft.unused(bus)) else []
    for name, table in draft.used_channels.items():
        lines += _table(f"{prefix}.channels.{_key(name)}", table)
    return "\n".join(lines) + "\n"


def _devices(channels: list[Seen], bare_phases: bool) -> dict[str, list[Member]]:
    """A station is one device, unless several of its circuits have a voltage and every current is of one of those."""
    stations, devices = defaultdict[str, list[Member]](list), defaultdict[str, list[Member]](list)
    for each in channels:
        default = DEFAULT_NAME.fullmatch(each.name)
        role = Role(default[1], "", default[2], default[3]) if default else role_of(each.name, bare_phases)
        stations[role.station].append((each, replace(role, phase=each.phase or role.phase)))
    for station, own in stations.items():
        v, i = ({role.circuit for each, role in own if each.kind == kind} for kind in "vi")
        splits = not station or (len(v) > 1 and bool(i) and i <= v)
        for each, role in own:
            devices[".".join(filter(None, [station, role.circuit * splits])) or "bus"].append((each, role))
    return devices


def _phases_coincide(own: list[Member]) -> bool:
    """Whether voltages that were taken for different phases are alike, as those of different buses are."""
    voltages = [(each, role) for each, role in own if each.kind == "v" and role.phase in ("a", "b", "c", "1", "2", "3")]
    return any(
        (p.circuit, p.phase.isdigit()) == (q.circuit, q.phase.isdigit())
        and p.phase != q.phase
        and abs(a.magnitude - b.magnitude) < 0.2 * a.magnitude
        and _lags(a, b, 0)
        for (a, p), (b, q) in combinations(voltages, 2)
    )


def _pick(own: list[Member], kind: str, numbers_are_phases: bool = True) -> dict[str, Seen]:
    """A device's voltage or current by phase, or under "" if one phasor stands for all."""
    members = [(each, role) for each, role in own if each.kind == kind and (each.magnitude or kind == "i")]
    circuits: dict[str, dict[str, Seen]] = defaultdict(dict)
    for each, role in members:
        circuits[role.circuit].setdefault(role.phase, each)
    for phases in ("abc", "123" * numbers_are_phases):
        for circuit in circuits.values():
            if phases and all(phase in circuit for phase in phases):
                return {letter: circuit[phase] for letter, phase in zip("abc", phases, strict=True)}
    lettered = {role.phase: each for each, role in reversed(members) if role.phase in ("a", "b", "c")}
    unnamed = [each for each, role in members if not role.phase]
    if len(lettered) < 3:
        for triple in zip(unnamed, unnamed[1:], unnamed[2:], strict=False):
            if _is_balanced(*triple):
                return dict(zip("abc", triple, strict=True))
        if positive := [each for each, role in members if role.phase in ("+", "1")]:
            return {"": positive[0]}
    for circuit in circuits.values() if kind == "v" and len(lettered) < 3 else ():
        if all(pair in circuit for pair in _LINE_TO_LINE):
            return {pair: circuit[pair] for pair in _LINE_TO_LINE}
    return dict(sorted(lettered.items())) or ({"": unnamed[0] if unnamed else members[0][0]} if members else {})


def _keys(v: dict[str, Seen], i: dict[str, Seen]) -> dict[str, Any]:
    """The currents must be of the voltages' phases. If they are not, the first stands for all."""
    wired = "".join(v) or "abc"
    if set(wired) <= set(i):
        i = {phase: i[phase] for phase in wired}
    elif i:
        i = {wired if len(wired) == 1 else "": next(iter(i.values()))}
    keys = {kind + phase: each.name for kind, own in (("v", v), ("i", i)) for phase, each in own.items()}
    return keys | ({} if i else {"injection": "unmetered"})


def _add_units(draft: Draft, channels: list[Seen]) -> None:
    if any(each.angle_unit for each in channels):
        draft.angle_unit = "rad"
        draft.remarks.append("No angle exceeds 2π, so the angles were taken for radians.")
    if kilovolts := [each.name for each in channels if each.unit]:
        draft.channels |= {name: draft.channels.get(name, {}) | {"unit": "kV"} for name in kilovolts}
        draft.remarks.append("The voltages are too small for volts, so they were taken for kilovolts.")
    if per_unit := [each.name for each in channels if each.kind == "v" and PER_UNIT[0] < each.magnitude < PER_UNIT[1]]:
        names = listed(map(quoted, per_unit), 3)
        draft.remarks.append(f"Values near 1 may be per unit: {names}. If so, give each its base in volts as `ratio`.")


def _add_levels(draft: Draft, volts: dict[str, float]) -> None:
    kv = {bus: np.sqrt(3) * each / 1000 for bus, each in volts.items()}
    levels: list[float] = []
    for bus in kv if kv and max(kv.values()) > 1.3 * min(kv.values()) else ():
        levels += [] if any(abs(level / kv[bus] - 1) < 0.13 for level in levels) else [float(f"{kv[bus]:.3g}")]
        draft.buses[bus] |= {"nominal_kv": min(levels, key=lambda level: abs(level / kv[bus] - 1)), "shift_deg": 0}


def _is_balanced(a: Seen, b: Seen, c: Seen) -> bool:
    return _lags(a, b, 120) and _lags(b, c, 120)


def _lags(first: Seen, second: Seen, degrees: float) -> bool:
    return abs((first.angle - second.angle - degrees + 180) % 360 - 180) < _NEAR


def _table(name: str, settings: dict[str, Any]) -> list[str]:
    return ["", f"[{name}]", *(f"{key} = {_toml(value)}" for key, value in settings.items())]


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _toml(name)
