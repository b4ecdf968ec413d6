"""What a feed holds, and a first configuration for it."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamid.formats.frames import Frames

_DEFAULT_NAME = re.compile(r"(.+)\.([vi])([abc]?)")
Tables = dict[str, dict[str, Any]]  # each bus's settings


@dataclass(frozen=True)
class Seen:
    name: str
    kind: str  # "v" or "i"
    rate: float  # frames a second
    magnitude: float


def survey(frames: Frames, kinds: dict[str, str | None]) -> list[Seen]:
    """The channels that carry values. Where the input does not tell a voltage from a current, the name does."""
    found, times = [], frames.t[frames.owner]
    for k, (name, kind) in enumerate(kinds.items()):
        if (own := frames.channel == k).any():
            steps = np.diff(np.unique(times[own]))
            guess = "i" if re.match(r"(?i)(i|c\d|cur|amp)", name.rpartition(".")[2]) else "v"
            rate = 1 / np.median(steps) if len(steps) else np.nan
            found.append(Seen(name, kind or guess, float(rate), float(np.median(np.abs(frames.value[own])))))
    return found


def default_buses(channels: list[str]) -> Tables:
    """The buses that default names imply, each with the settings that its channels call for."""
    phases: dict[str, set[str]] = defaultdict(set)
    for name in channels:
        if parts := _DEFAULT_NAME.fullmatch(name):
            phases[parts[1]].add(parts[3])
    return {bus: {"phases": "".join(sorted(own))} if 0 < len(own - {""}) < 3 else {} for bus, own in phases.items()}


def draft_buses(channels: list[Seen]) -> Tables:
    """One bus for each device."""
    devices, defaults = _devices(channels), default_buses([channel.name for channel in channels])
    tables = {
        device: defaults[device] | ({} if any(c.kind == "i" for c in own) else {"injection": "unmetered"})
        if all(_DEFAULT_NAME.fullmatch(c.name) for c in own)
        else _guess(own)
        for device, own in devices.items()
        if any(channel.kind == "v" and channel.magnitude for channel in own)
    }
    kv = {bus: np.sqrt(3) * max(c.magnitude for c in devices[bus] if c.kind == "v") / 1000 for bus in tables}
    levels: list[float] = []
    for bus in tables if kv and max(kv.values()) > 1.3 * min(kv.values()) else ():
        levels += [] if any(abs(level / kv[bus] - 1) < 0.13 for level in levels) else [float(f"{kv[bus]:.3g}")]
        tables[bus] |= {"nominal_kv": min(levels, key=lambda level: abs(level / kv[bus] - 1)), "shift_deg": 0}
    return tables


def as_through(bus: str, table: dict[str, Any], channels: list[Seen], sign: int) -> dict[str, Any]:
    """The bus's settings with its current as a through current."""
    defaults = {
        parts[2] + parts[3]: parts[0]
        for c in channels
        if (parts := _DEFAULT_NAME.fullmatch(c.name)) and parts[1] == bus
    }
    keys = {"i": "through", "ia": "through_a", "ib": "through_b", "ic": "through_c"}
    currents = {keys[key]: "-" * (sign < 0) + name for key, name in (defaults | table).items() if key in keys}
    currents = {"through": currents["through"]} if "through" in currents else currents
    return {key: value for key, value in table.items() if key not in keys} | currents


def draft(feeder: str, tables: Tables, channels: list[Seen], bootstrap: str | None, topic: str) -> str:
    """The text of a configuration."""
    devices, defaults = _devices(channels), default_buses([channel.name for channel in channels])
    lines = [
        "# A draft from `streamid init`. Each device was taken for one bus, and its channels for phases a, b and c in",
        '# their order. Check that, and the signs: a current counts into the grid, so write "-NAME" for a load\'s.',
    ]
    if any(key.startswith("through") for table in tables.values() for key in table):
        lines.append("# `through` is the current in the line that arrives at a bus. Use `i` for that of a single load.")
    lines += ["", "[kafka]", f"bootstrap = {_toml(bootstrap or '127.0.0.1:9092')}", f"input_topic = {_toml(topic)}"]
    lines += ["", f"[feeders.{_key(feeder)}]", f"buses = {_toml(list(tables))}"]
    for bus, table in tables.items():
        used = {value.removeprefix("-") for value in table.values() if isinstance(value, str)}
        if table:
            lines += [
                "",
                f"[feeders.{_key(feeder)}.bus.{_key(bus)}]",
                *(f"{key} = {_toml(value)}" for key, value in table.items()),
            ]
        if bus not in defaults and (spare := [c.name for c in devices[bus] if c.name not in used]):
            lines.append(f"# not used: {_toml(spare)}")
    return "\n".join(lines) + "\n"


def _devices(channels: list[Seen]) -> dict[str, list[Seen]]:
    devices = defaultdict(list)
    for channel in channels:
        devices[channel.name.rpartition(".")[0] or channel.name].append(channel)
    return devices


def _guess(own: list[Seen]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for kind in "vi":
        names = [channel.name for channel in own if channel.kind == kind]
        lettered = [
            next((n for n in names if re.match(rf"(?i)[vui]_?{phase}", n.rpartition(".")[2])), "") for phase in "abc"
        ]
        if len(names) >= 3:
            table |= {
                kind + phase: name for phase, name in zip("abc", lettered if all(lettered) else names, strict=False)
            }
        else:
            table |= {kind: names[0]} if names else {"injection": "unmetered"}
    return table


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _toml(name)
