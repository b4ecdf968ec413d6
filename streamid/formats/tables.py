"""What CSV and Parquet files share: which columns hold the time and the phasors, and in which units."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from streamid.arrays import Real
from streamid.errors import StreamidError, listed, quoted
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames, from_polar
from streamid.formats.sources import Sources

_UNIT = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]\s*$")
_PHASOR = re.compile(r"(.*?)[\s._:-]*(magnitude|mag|angle|ang)", re.IGNORECASE | re.DOTALL)
_TIME = re.compile(r"(utc|unix|epoch|local)?[ _]?(t|ts|time|time ?stamp|date[ _/]?time|epoch)([ _]?(utc|[mun]?s))?")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3}


@dataclass(frozen=True)
class Phasor:
    """A channel's two columns. A unit is None where the header has none."""

    magnitude: int
    angle: int
    unit: float | None
    angle_unit: float | None
    kind: str | None  # "v" or "i"


class Columns:
    def __init__(self, path: Path, header: Sequence[str], units: Sequence[str] = ()) -> None:
        self.path, self.header = path, [_tidy(cell) for cell in header]
        self.phasors: dict[str, Phasor] = {}
        found: dict[str, dict[str, tuple[int, str]]] = {}
        names, spelled = [], dict[str, str]()
        for k, cell in enumerate(self.header):
            names.append(name := _UNIT.sub("", cell))
            unit = (
                bracketed[1] if (bracketed := _UNIT.search(cell)) else units[k].strip("[]() ") if k < len(units) else ""
            )
            if (parts := _PHASOR.fullmatch(name)) and parts[1]:
                channel = re.sub(r"(?i)[. _]([vi][abc]?)$", lambda end: f".{end[1].lower()}", parts[1])
                channel, part = spelled.setdefault(channel.casefold(), channel), parts[2][:3].lower()
                if part in found.setdefault(channel, {}):
                    raise StreamidError(f"{path}: the column {quoted(cell)} appears twice")
                found[channel][part] = k, unit.strip()
        for channel, parts_of in found.items():
            if len(parts_of) == 1:
                ((part, (k, _)),) = parts_of.items()
                raise StreamidError(
                    f"{path}: the column {quoted(self.header[k])} has no {'angle' if part == 'mag' else 'magnitude'}"
                )
            self.phasors[channel] = self._phasor(*parts_of["mag"], *parts_of["ang"])
        self._folded = {name.casefold(): phasor for name, phasor in self.phasors.items()}
        self.time = self._time_columns([name.lower() for name in names])

    @property
    def channels(self) -> dict[str, str | None]:
        """Each channel's kind, where the header tells. A name without a device gets the file's."""
        stem = self.path.name.split(".")[0]
        return {name if "." in name else f"{stem}.{name}": phasor.kind for name, phasor in self.phasors.items()}

    def find(self, name: str) -> Phasor | None:
        """`B90.L1` is a column of that name, or the column L1 of a file called B90, or B90_ and anything."""
        device, _, channel = name.casefold().rpartition(".")
        file = self.path.name.casefold()
        is_ours = device and file.startswith(device) and not file[len(device) :][:1].isalnum()
        return self._folded.get(name.casefold()) or (self._folded.get(channel) if is_ours else None)

    def _phasor(self, magnitude: int, unit: str, angle: int, angle_unit: str) -> Phasor:
        unit, angle_unit = unit.strip("-"), angle_unit.strip("-")  # a dash stands for no unit
        size = re.fullmatch(r"(|k|m)(v|a)(?:olts?|mps?|mperes?)?[ _]?(?:rms)?", unit.lower())
        turn = {"": None, "deg": 1.0, "°": 1.0, "rad": 180 / math.pi}.get(angle_unit.lower()[:3], 0.0)
        if unit and (not size or unit.startswith("M")):
            raise StreamidError(f"{self.path}: column {quoted(self.header[magnitude])}: expected V, kV, A or kA, rms")
        if turn == 0:
            raise StreamidError(f"{self.path}: column {quoted(self.header[angle])}: expected degrees or radians")
        if not size:
            return Phasor(magnitude, angle, None, turn, None)
        return Phasor(magnitude, angle, _PREFIXES[size[1]], turn, "v" if size[2] == "v" else "i")

    def _time_columns(self, names: list[str]) -> list[int]:
        """One column, or one for the date and one for the time of day."""
        times = [k for k, name in enumerate(names) if _TIME.fullmatch(name)]
        if "date" in names:
            return (
                [names.index("date"), *(k for k in times[:1] if names[k] == "time")]
                if "time" in names or not times
                else times[:1]
            )
        used = {k for phasor in self.phasors.values() for k in (phasor.magnitude, phasor.angle)}
        if not times and 0 in used:
            raise StreamidError(
                f"{self.path}: expected a column named time (seen: {listed(map(quoted, self.header), 4)})"
            )
        return times[:1] or [0]


class Selection:
    """The columns of the wanted channels."""

    def __init__(self, columns: Columns, sources: Sources) -> None:
        self._sources = sources
        found = {k: phasor for k, name in enumerate(sources.names) if (phasor := columns.find(name))}
        self.columns = [phasor.magnitude for phasor in found.values()] + [phasor.angle for phasor in found.values()]
        self._channels = np.array(list(found), np.int32)
        self._units = np.array(
            [phasor.unit or sources.unit[k] for k, phasor in found.items()]
            + [phasor.angle_unit or sources.angle_unit[k] for k, phasor in found.items()]
        )

    def frames(self, t: Real, values: Real, drops: Drops) -> Frames:
        """`values` has the shape (row, column), with NaN for an empty cell."""
        magnitude, degrees = np.split(values * self._units, 2, axis=1)
        present = ~(np.isnan(magnitude) & np.isnan(degrees))
        channel = np.broadcast_to(self._channels, present.shape)[present]
        return from_polar(
            t, present.sum(axis=1), channel, magnitude[present], degrees[present], self._sources.names, drops
        )


def is_header(cells: Sequence[str]) -> bool:
    parts = {found[2][:3].lower() for cell in cells if (found := _PHASOR.fullmatch(_UNIT.sub("", _tidy(cell))))}
    return len(parts) == 2


def floats(column: Any) -> Real:
    """An Arrow column of doubles, with NaN for null. Its own `to_numpy` would import pandas, which is slow."""
    valid, data = column.buffers()
    span = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data or b"", float, span.stop)[span]
    if column.null_count:
        return np.where(np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[span], values, np.nan)
    return values


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _tidy(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell).replace("\ufeff", "").replace("\u200b", "").strip()
    return re.sub(r"^'(?=[=+@-])|^#\s*", "", cell)
