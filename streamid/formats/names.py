"""How exports name their columns, and which two columns make a phasor."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from streamid.errors import quoted
from streamid.formats.roles import role_of

SEPARATORS = " \t\xa0._:/-"
_LONGEST_NAME = 500

# Other tools' spellings, each with the plain one that replaces it. A group called `kind` describes the column.
_REWRITES = [
    (re.compile(spelling), plain)
    for spelling, plain in [
        (r"^'(?=[=+@-])|^#\s*", ""),  # a spreadsheet's guard against formulas, and a header that is a comment
        (r"^\[\d+\] ", ""),  # openHistorian's point numbers
        (r"^(.+)-PM(\d+)(:\w*?(?P<kind>[VI]))?$", r"\1.PM\2 mag"),  # point tags of openHistorian and openPDC
        (r"^(.+)-PA(\d+)(:\w*?(?P<kind>[VI])H)?$", r"\1.PM\2 ang"),
        (r"^(.+)(-SF|:([A-Z]{3})?S)$", r"\1.stat"),
        (r"^(.+) (?P<kind>Voltage|Current)\d+ (Angle|Magnitude) (.+)$", r"\1.\4 \3"),  # PMU Connection Tester
        (r"(?i) ?[(（](mean|avg|average)[)）]$", ""),  # BTrDB's statistics
        (r"(?i) ?[(（](min|max|count|mag|magnitude|ang|angle|real|imag)[)）]$", r" \1"),
        (r"(?i)(mag|magnitude|rms|ang|angle|phase)[ _.](k[va]|pu|volts|amps|deg|degrees|rad|radians)$", r"\1 (\2)"),
    ]
]
_UNIT = re.compile(r"[\[(（［]([^\[\]()]*)[\])）］]$")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3}
_ANGLE_UNITS = {"": None, "deg": 1.0, "°": 1.0, "rad": 180 / math.pi}
_OTHER_QUANTITY = r"(?i)power|impedance|admittance|energy|harmonic|thd|[\W_](min|max|count|std|stddev)$"


@dataclass(frozen=True)
class _Pair:
    """The words for a phasor's two parts. What is left of the two names must be the same."""

    first: str
    second: str
    rectangular: bool = False
    terse: bool = False  # too short to be believed, unless the rest names a voltage or a current


_PLAIN = _Pair(r"(magnitude|mag)$", r"(angle|ang)$")
_PAIRS = [
    _PLAIN,
    _Pair(r"real([ _]?part)?", r"imag(inary)?([ _]?part)?", rectangular=True),
    _Pair(
        r"magnitude|magn?|rms|amplitude|ampl?|abs|modulus|mod",
        r"(phase[ _]?)?(angle|ang)|phase|pha?|phi|theta|arg",
    ),
    _Pair(r"(magnitude|mag|rms)[ _][va]$", r"(angle|ang|phase)$"),
    _Pair(r"re", r"im", rectangular=True, terse=True),
    _Pair(r"m", r"a", terse=True),
    _Pair(r"r", r"i", rectangular=True, terse=True),
]


@dataclass(frozen=True)
class Label:
    """What a header says of a column."""

    name: str
    unit: str = ""
    description: str = ""

    @classmethod
    def parse(cls, cell: str, unit: str = "", description: str = "") -> "Label":
        name = unicodedata.normalize("NFC", cell[:_LONGEST_NAME]).replace("\ufeff", "").replace("\u200b", "").strip()
        for spelling, plain in _REWRITES:
            if found := spelling.search(name):
                description = f"{description} {found.groupdict().get('kind') or ''}".strip()
                name = spelling.sub(plain, name)
        if bracketed := _UNIT.search(name):
            name, unit = name[: bracketed.start()].rstrip(), bracketed[1]
        return cls(name, unit.strip("[]()- "), description)  # A dash stands for no unit.

    def __str__(self) -> str:
        return quoted(f"{self.name} [{self.unit}]" if self.unit else self.name)


@dataclass(frozen=True)
class Phasor:
    """A channel's two columns: its magnitude and angle, or its real and imaginary parts."""

    first: int
    second: int
    pair: _Pair

    @property
    def rectangular(self) -> bool:
        return self.pair.rectangular


def find_phasors(labels: Sequence[Label]) -> dict[str, Phasor]:
    """By the channel's name, in the order of the columns. Raises ValueError if a column appears twice."""
    return dict(_find_phasors(tuple(labels)))


@lru_cache(4)  # Each step in opening a file asks.
def _find_phasors(labels: tuple[Label, ...]) -> list[tuple[str, Phasor]]:
    free, found = dict(enumerate(labels)), dict[str, tuple[str, Phasor]]()
    for pair in _PAIRS:
        if len(free) < 2:
            break
        firsts, seconds = _halves(free, pair.first), _halves(free, pair.second)
        for key, (channel, columns) in firsts.items():
            if key not in seconds or not all(k in free for k in columns + seconds[key][1]):
                continue
            if pair is not _PLAIN and (key in found or not _is_believable(channel, labels[columns[0]], pair)):
                continue
            for _, *repeats in (columns, seconds[key][1]):
                if repeats:
                    raise ValueError(f"the column {labels[repeats[0]]} appears twice")
            found[key] = channel, Phasor(columns[0], seconds[key][1][0], pair)
            del free[columns[0]], free[seconds[key][1][0]]
    return sorted(found.values(), key=lambda each: min(each[1].first, each[1].second))


def split_part(name: str) -> tuple[str, str]:
    """A name without the word for a phasor's part at its end, and that word, which may be empty."""
    found = re.search(r"(?i)(magnitude|mag|rms|angle|ang|phase|real|(?<![a-z])imag)$", name)
    return (name[: found.start()].rstrip(SEPARATORS), found[0]) if found else (name, "")


def lone_halves(labels: Sequence[Label], phasors: dict[str, Phasor]) -> dict[int, str]:
    """The columns that are spelled like the file's phasors, but have no partner.

    Each has the part that it lacks if it surely is of a voltage or a current, and otherwise "".
    """
    used = {k for phasor in phasors.values() for k in (phasor.first, phasor.second)}
    free, known = {k: label for k, label in enumerate(labels) if k not in used}, set(map(str.casefold, phasors))
    return {
        columns[0]: lacking if pair is _PLAIN and role_of(channel).kind else ""
        for pair in reversed(_PAIRS)
        if pair is _PLAIN or any(phasor.pair is pair for phasor in phasors.values())
        for word, lacking in ((pair.first, "angle"), (pair.second, "magnitude"))
        for key, (channel, columns) in _halves(free, word).items()
        if channel and key not in known and _is_believable(channel, free[columns[0]], pair)
    }


def size_unit(label: Label) -> tuple[float | None, str]:
    """The volts or amperes in a column's unit, and "v" or "i". Raises ValueError."""
    if not label.unit:
        return None, ""
    size = re.fullmatch(r"(|k|m)(v|a)(?:olts?|mps?|mperes?)?[ _]?(?:rms)?", label.unit.lower())
    if not size or label.unit.startswith("M"):
        raise ValueError(f"column {label}: expected V, kV, A or kA, rms")
    return _PREFIXES[size[1]], "v" if size[2] == "v" else "i"


def angle_unit(label: Label) -> float | None:
    """The degrees in a column's unit. Raises ValueError."""
    if (unit := label.unit.lower()[:3]) not in _ANGLE_UNITS:
        raise ValueError(f"column {label}: expected degrees or radians")
    return _ANGLE_UNITS[unit]


def _halves(labels: dict[int, Label], word: str) -> dict[str, tuple[str, list[int]]]:
    """The channels of the columns that hold the word, by their names in lower case, each with its columns."""
    halves: dict[str, tuple[str, list[int]]] = {}
    for k, label in labels.items():
        for channel in _without(label.name, word):
            halves.setdefault(channel.casefold(), (channel, []))[1].append(k)
    return halves


def _without(name: str, word: str) -> Iterator[str]:
    for found in re.finditer(rf"(?i)(?:{word})(?![a-z])", name):
        rest = (name[: found.start()].rstrip(SEPARATORS) + name[found.end() :]).lstrip(SEPARATORS * (not found.start()))
        yield re.sub(r"(?i)[. _]([vi][abc]?)$", lambda end: f".{end[1].lower()}", rest)


def _is_believable(channel: str, label: Label, pair: _Pair) -> bool:
    if re.search(_OTHER_QUANTITY, channel) or re.fullmatch(r"(?i)[km]?(w|var?|ohms?|hz)|Ω|%", label.unit):
        return False
    return not pair.terse or bool(role_of(channel).kind)
