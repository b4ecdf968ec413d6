"""Times as exports spell them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal

import numpy as np

from streamid.arrays import Real
from streamid.errors import quoted

DateOrder = Literal["dmy", "mdy"]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SPELLED = re.compile(
    r"(?:[a-z]{3,9},\s+)?(\d{1,4}|[a-z]{3,9})\.?([-/. ])\s*(\d{1,2}|[a-z]{3,9})[-/., ]+(\d{1,4})"
    r"(?:[t ,_]+(\d{1,2})[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s*([ap]m)?)?"
    r"\s*(?:(z|utc|gmt)?\s*(?:([+-]\d\d):?(\d\d)?)?)"
)


@dataclass(frozen=True)
class TimeOptions:
    """What the user says of times that do not say it themselves."""

    zone: tzinfo | None = None
    date_order: DateOrder | None = None


def to_seconds(numbers: Real, sample: Real) -> Real:
    """Unix time in seconds, milliseconds, microseconds or nanoseconds, as most of `sample` has it."""
    sample = sample[sample > 0]
    return numbers / 1000.0 ** np.clip(np.log10(np.median(sample) / 1e8) // 3, 0, 3) if len(sample) else numbers


def needs_order(text: str) -> bool:
    """Whether a date could start with its day or with its month."""
    found = _SPELLED.fullmatch(text.strip().lower())
    return bool(found and found[2] != "." and len(found[1]) < 3 and (found[1] + found[3]).isdigit())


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


def parse_spelled(text: str, order: DateOrder | None) -> datetime:
    """Raises ValueError."""
    try:
        return datetime.fromisoformat(text.strip().upper())
    except ValueError:
        if not (found := _SPELLED.fullmatch(text.strip().lower())):
            raise ValueError(
                f"expected Unix time, or a date and time such as 2026-01-31T12:00:00Z, got {quoted(text)}"
            ) from None
    first, separator, second, third, hour, minute, seconds, half, utc, hours_east, minutes_east = found.groups()
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif first.isalpha() or (second.isdigit() and separator != "." and order == "mdy"):
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    zone = UTC if utc else None
    if hours_east:
        zone = timezone(timedelta(hours=int(hours_east), minutes=int(hours_east[0] + (minutes_east or "0"))))
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour or 0)
        start = datetime(int(year) + 2000 * (len(year) < 3), number, int(day), hours, int(minute or 0), tzinfo=zone)
    except ValueError:
        raise ValueError(f"{quoted(text)} is no date and time") from None
    return start + timedelta(seconds=float((seconds or "0").replace(",", ".")))
