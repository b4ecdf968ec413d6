"""Times as exports spell them: as text, or as a number counted from some epoch."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal

import numpy as np

from streamid.arrays import Real
from streamid.errors import quoted

DateOrder = Literal["dmy", "mdy"]

DAY = 86400
_PLAUSIBLE = 978_307_200, 3_471_292_800  # 2001 to 2080: no number falls in these years by two epochs of one unit
_SHORTEST_FRAME = 1 / 250  # seconds
_METER_INTERVALS = np.array([600, 900, 1800, 3600])  # seconds

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES = {  # hours east. CST, IST, BST and the like stand for several zones each.
    **dict.fromkeys(["z", "utc", "gmt", "wet"], 0),
    "west": 1,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
}
_SPELLED = (
    r"(?:[a-z]{3,9},\s+)?(\d{1,4}|[a-z]{3,9})\.?([-/. ])\s*(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})"
    r"(?:[t ,_]+(\d{1,2})[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s*([ap]m)?)?"
    r"\s*(?:(z|[a-z]{2,3}[tcz])?\s*(?:([+-]\d\d):?(\d\d)?)?)"
)
_COMPACT = r"(20\d\d[01]\d[0-3]\d)[ _-]?([0-2]\d[0-5]\d[0-5]\d(?:[.,]\d+)?)"


@dataclass(frozen=True)
class TimeOptions:
    """What the user says of times that do not say it themselves."""

    zone: tzinfo | None = None
    date_order: DateOrder | None = None
    start: float | None = None  # the Unix time from which elapsed times count
    time_base: int | None = None  # the counts of FRACSEC in a second
    rate: float | None = None  # rows a second, where stamps have lost their fractions


@dataclass(frozen=True)
class Epoch:
    """A count is `per_second` times the seconds since some day, and `at_1970` at the start of Unix time."""

    name: str
    per_second: float
    at_1970: float = 0
    local: bool = False  # It reads as a clock on the wall does, and has no zone.

    def seconds(self, counts: Real) -> Real:
        with np.errstate(over="ignore"):
            return (counts - self.at_1970) / self.per_second


UNIX = Epoch("", 1)
SERIAL_DAYS = Epoch("a spreadsheet's serial days", 1 / DAY, 25_569, local=True)
_EPOCHS = [
    UNIX,
    *(Epoch("", per_second) for per_second in (1e3, 1e6, 1e7, 1e9)),
    Epoch(".NET ticks", 1e7, 621_355_968e9, local=True),
    Epoch("Windows file times", 1e7, 116_444_736e9),
    Epoch("LabVIEW's seconds since 1904", 1, 2_082_844_800),
    SERIAL_DAYS,
    Epoch("MATLAB's serial days", 1 / DAY, 719_529, local=True),
    Epoch("Julian days", 1 / DAY, 2_440_587.5),
]


def find_epoch(counts: Real, may_be_days: bool = True) -> Epoch | None:
    """The first epoch that puts most of the counts in our time."""
    if not len(counts := counts[(counts > 0) & (counts < np.inf)]):
        return None
    middle = np.sort(counts)[len(counts) // 2 :][:1]
    for epoch in _EPOCHS:
        is_plausible = _PLAUSIBLE[0] <= epoch.seconds(middle)[0] < _PLAUSIBLE[1]
        if is_plausible and (epoch.per_second >= 1 or (may_be_days and _steps_like_days(counts))):
            return epoch
    return None


def usual_step(times: Real) -> float:
    """The median step between different times, or 0 if there is none."""
    steps = np.diff(np.sort(times[np.isfinite(times)]))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _steps_like_days(counts: Real) -> bool:
    """46036.5 is a day of 2026, or a second of any day. Only as days do the steps suit a meter."""
    if not (step := usual_step(counts)):
        return bool((counts % 1).any())
    return step < _SHORTEST_FRAME or bool(np.isclose(step * DAY, _METER_INTERVALS, rtol=0.01).any())


def is_spelled(text: str) -> bool:
    """Whether it is a date, with or without a time of day."""
    if len(text) > 80 or (text.replace(".", "", 1).isdigit() and not text.startswith("20")):
        return False
    return bool(
        re.match(r"\d{4}-\d\d-\d\d|\d{8}T\d", text)
        or re.fullmatch(f"{_SPELLED}|{_COMPACT}", " ".join(text.lower().split()))
    )


def needs_order(text: str) -> bool:
    """Whether a date could start with its day or with its month."""
    return bool(re.match(r"\d{1,2}[-/ ]\s*\d{1,2}[-/., ]", text))


def find_order(texts: Iterable[str]) -> DateOrder | None:
    """The order that the dates prove, or either if it makes no difference."""
    differ = False
    for text in texts:
        if found := re.match(r"\s*(\d{1,2})[-/ ](\d{1,2})[-/ ]", text):
            first, second = int(found[1]), int(found[2])
            if max(first, second) > 12:
                return "dmy" if first > 12 else "mdy"
            differ |= first != second
    return None if differ else "dmy"


def parse_spelled(text: str, options: TimeOptions) -> datetime:
    """Without a zone if the text has none. Raises ValueError."""
    text = text.strip()[:80].replace("\xa0", " ").replace("\u202f", " ")
    if compact := text[:8].isdigit() and re.fullmatch(_COMPACT, text):
        text = f"{compact[1]}T{compact[2]}"
    try:
        return datetime.fromisoformat(text.upper())
    except ValueError:
        if not (found := re.fullmatch(_SPELLED, text.lower())):
            raise ValueError(
                f"expected Unix time, or a date and time such as 2026-01-31T12:00:00Z, got {quoted(text)}"
            ) from None
    first, separator, second, third, hour, minute, seconds, half, named, hours_east, minutes_east = found.groups()
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isalpha() or (second.isdigit() and separator != "." and options.date_order == "mdy"):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if named and named not in _ZONES and not hours_east and not options.zone:
        raise ValueError(f"{named.upper()} in {quoted(text)} does not tell the zone: give --timezone")
    try:
        zone = timezone(timedelta(hours=_ZONES[named])) if named in _ZONES else None
        if hours_east:
            zone = timezone(timedelta(hours=int(hours_east), minutes=int(hours_east[0] + (minutes_east or "0"))))
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
        start = datetime(int(year) + 2000 * (len(year) < 3), number, int(day), hours, int(minute or 0), tzinfo=zone)
        return start + timedelta(seconds=float((seconds or "0").replace(",", ".")))
    except (ValueError, OverflowError):
        raise ValueError(f"{quoted(text)} is no date and time") from None


def unix_time(moment: datetime, zone: tzinfo | None) -> float:
    """A moment without a zone is taken in `zone`, or else in UTC."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone or UTC)).timestamp()
