"""Which columns hold the time, and how they become Unix seconds."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import chain

import numpy as np

from streamid.arrays import Real
from streamid.errors import StreamidError, listed, quoted
from streamid.formats.cells import Cells, Column, sample_numbers
from streamid.formats.drops import Drops
from streamid.formats.fracsec import FRACSEC_RANGE, find_time_base, fraction
from streamid.formats.times import (
    DAY,
    SERIAL_DAYS,
    UNIX,
    TimeOptions,
    find_epoch,
    find_order,
    is_spelled,
    needs_order,
    parse_spelled,
    unix_time,
    usual_step,
)
from streamid.formats.zones import WallClock

NOMINAL_START = datetime(2010, 1, 1, tzinfo=UTC)  # of times that have no date
NO_ZONE = "the times have no zone, and were taken as UTC; --timezone says otherwise"

# Names of columns, in lower case.
_TIME = r"(utc|unix|epoch|local)?[ _]?(t|ts|time|time[ _]?stamp|date[ _/]?time|epoch|soc)([ _]?(utc|[mun]?s))?"
_LIKE_TIME = r"time|date|stamp|utc|epoch|zeit"
_DATE = r"(utc|local)?[ _]?(date|day|datum)[ _]?(stamp|utc|local)?"
_ELAPSED = r".*(elapsed|relative|time).*|sec(ond)?s?"
_CALENDAR = ["year|yyyy|yr", "month|mon?", "day|dd", "hours?|hh?|hr", "minutes?|min", "sec(ond)?s?|ss"]
_UNITS = {  # counts in a second
    r"s|sec(ond)?s?": 1.0,
    r"ms|msecs?|millis|milli[ _]?sec(ond)?s?": 1e3,
    r"[uµμ]s|usecs?|micros|micro[ _]?sec(ond)?s?": 1e6,
    r"ns|nsecs?|nanos|nano[ _]?sec(ond)?s?": 1e9,
    r"min(ute)?s?": 1 / 60,
    r"h|hours?": 1 / 3600,
}
_FRACSEC = r"frac(tion)?(al)?([ _]?(of)?[ _]?sec(ond)?s?)?|fos|sub[ _]?sec(ond)?s?"
_TIME_OF_DAY = r"(?i)\d{1,2}(:\d\d(:\d\d([.,]\d+)?)?|\.\d\d\.\d\d([.,]\d+)?)\s*([a-z][a-z ]*)?([+-][\d:]+)?"


@dataclass(frozen=True)
class Clock:
    """`seconds` turns an array of shape (row, column) into times."""

    columns: list[Column]
    seconds: Callable[[Real], Real]
    local: bool = False  # The times have no zone.
    dated: bool = True
    daily: bool = False  # They start again at midnight.
    note: str = ""
    fracsec: int | None = None  # the column whose top byte is C37.118's time quality


def find_clock(cells: Cells, places: Sequence[int], options: TimeOptions) -> Clock:
    """From the columns that hold no phasor."""
    names = {k: cells.labels[k].name.lower() for k in places}
    for rule in (_calendar, _date_and_time, _stamp, _elapsed):
        if clock := rule(cells, names, options):
            label = cells.labels[clock.columns[-1].place]
            in_utc = re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]|\s*[+-]\s*\d)", f"{label.name} {label.unit}")
            return _with_fraction(replace(clock, local=False) if in_utc else clock, cells, names, options)
    first = f", and {cells.labels[0]} holds no times, but perhaps a row number" if 0 in names else ""
    raise StreamidError(
        f"{cells.file.path}: expected a column named time{first} (seen: {listed(map(str, cells.labels), 4)})"
    )


def timed_blocks(
    cells: Cells, clock: Clock, options: TimeOptions, columns: Sequence[Column], drops: Drops
) -> Iterator[tuple[Real, Real]]:
    """Each block's Unix times, and its values of `columns`."""
    count = len(clock.columns)
    last: Real = np.zeros(0)
    wall = WallClock(options.zone, lambda: map(clock.seconds, cells.blocks(clock.columns, Drops())))
    for block in cells.blocks([*clock.columns, *columns], drops):
        t = clock.seconds(block[:, :count])
        if clock.daily and (known := np.isfinite(t)).any():
            t[known] = np.unwrap(np.append(last, t[known]), period=DAY)[len(last) :]
            last = t[known][-1:]
        try:
            t = wall.to_utc(t) if clock.local else t
        except ValueError as error:
            raise StreamidError(f"{cells.file.path}: {error}") from None
        yield t, block[:, count:]


def _calendar(cells: Cells, names: dict[int, str], options: TimeOptions) -> Clock | None:
    """A column each for the year, the month, the day, the hour, the minute and perhaps the second."""
    if len(names) < 5 or _named(names, _TIME):
        return None
    found = [_named(names, pattern) for pattern in _CALENDAR]

    def seconds(parts: Real) -> Real:
        year, month = np.clip(np.nan_to_num(parts[:, :2]), 0, 9999).T
        months = ((year + 2000 * (year < 100) - 1970) * 12 + month - 1).astype(int).astype("datetime64[M]")
        rest = parts[:, 2:] @ np.array([DAY, 3600, 60, 1])[: parts.shape[1] - 2] - DAY
        return np.where(np.isnan(parts).any(axis=1), np.nan, months.astype("datetime64[s]").astype(float) + rest)

    return Clock([Column(each[0]) for each in found if each], seconds, local=True) if all(found[:5]) else None


def _date_and_time(cells: Cells, names: dict[int, str], options: TimeOptions) -> Clock | None:
    for date in _named(names, _DATE)[:1] if len(names) > 1 else ():
        is_serial, is_compact = _mostly(cells, date, r"\d{5}([.,]0*)?"), _mostly(cells, date, r"20\d{6}")
        for time in (k for k, name in names.items() if k != date and re.search(_LIKE_TIME, name)):
            if is_serial and _mostly(cells, time, r"0([.,]\d+)?|.*[eE]-\d+"):
                return _counted(cells, [date, time], options)
            if _mostly(cells, time, _TIME_OF_DAY) or (is_compact and _mostly(cells, time, r"\d{1,6}([.,]\d+)?")):
                of_day, has_zone = _time_of_day(cells, time, options)
                if is_serial:
                    return Clock([Column(date), of_day], lambda x: SERIAL_DAYS.seconds(x[:, 0]) + x[:, 1], not has_zone)
                midnight = lru_cache(64)(_spelled(cells, date, replace(options, zone=UTC))[0])
                return Clock([Column(date, midnight), of_day], lambda x: x[:, 0] // DAY * DAY + x[:, 1], not has_zone)
    return None


def _stamp(cells: Cells, names: dict[int, str], options: TimeOptions) -> Clock | None:
    """One column with the date and the time. Unless its name says so, its values must change."""
    named = _named(names, _TIME)
    others = (k for k, name in names.items() if k == 0 or re.search(f"{_LIKE_TIME}|index_level", name))
    for place in chain(named, others):
        texts = [text for text in cells.sample(place) if text]
        if place not in named and len(set(texts)) < 2 and (named or len(texts) > 1):
            continue
        if sum(map(is_spelled, texts[:20])) > len(texts[:20]) / 2:
            parse, has_zone = _spelled(cells, place, options)
            return Clock([Column(place, parse)], lambda x: x[:, 0], not has_zone)
        if clock := _counted(cells, [place], options):
            return clock
    return None


def _counted(cells: Cells, places: list[int], options: TimeOptions) -> Clock | None:
    """Numbers that count from an epoch."""
    columns = [Column(place) for place in places]
    counts = np.sum([sample_numbers(cells, column) for column in columns], axis=0)
    may_be_days = len(places) > 1 or (options.start is None and not _unit_of(cells, places[0]))
    if not (epoch := find_epoch(counts, may_be_days) if len(counts) else UNIX):
        return None
    if epoch.per_second >= 1:
        return Clock(columns, lambda x: epoch.seconds(x[:, 0]), epoch.local, note=_read_as(epoch.name))
    # Days are written with too few digits to hit a second exactly.
    counts = counts[np.isfinite(counts)]
    digit = DAY / 10 ** next((k for k in range(10) if (np.round(counts, k) == counts).all()), 10)
    is_whole = usual_step(counts) * DAY > 0.5 and (np.abs((epoch.seconds(counts) + 0.5) % 1 - 0.5) < digit).all()
    return Clock(
        columns,
        lambda x: np.round(epoch.seconds(x.sum(axis=1)), 0 if is_whole else 5),
        epoch.local,
        note=_read_as(epoch.name),
    )


def _elapsed(cells: Cells, names: dict[int, str], options: TimeOptions) -> Clock | None:
    """Times without a date. A column without a name that holds whole numbers is an index, and no time."""
    places = _named(names, _TIME) or _named(names, _ELAPSED)
    if not places and names.get(0) == "" and (np.nan_to_num(sample_numbers(cells, Column(0))) % 1).any():
        places = [0]
    if not places:
        return None
    place, start = places[0], NOMINAL_START.timestamp() if options.start is None else options.start
    if _mostly(cells, place, r"\d\d:\d\d[.,]\d"):
        raise StreamidError(
            f"{cells.file.path}: a spreadsheet has rounded the times and cut off their hours, as in "
            f"{quoted(cells.sample(place)[0])}: use the file as it was exported"
        )
    if _mostly(cells, place, _TIME_OF_DAY):
        column, per_second, what = _time_of_day(cells, place, options)[0], 1.0, "times of day without a date"
    else:
        column, unit = Column(place), _unit_of(cells, place)
        per_second, what = unit or 1.0, "elapsed times" if unit else "elapsed seconds"
        for block in cells.blocks([column], Drops()):  # A device that has no time yet counts from 1970, 1980 or 2000.
            if epoch := find_epoch(block[-5:, 0], may_be_days=False):
                return Clock([column], lambda x: epoch.seconds(x[:, 0]), epoch.local)
    dated = options.start is not None
    note = "" if dated else f"{_read_as(what)}, and counted from {NOMINAL_START:%Y-%m-%d}; --start says otherwise"
    return Clock([column], lambda x: start + x[:, 0] / per_second, dated=dated, daily=bool(column.parse), note=note)


def _with_fraction(clock: Clock, cells: Cells, names: dict[int, str], options: TimeOptions) -> Clock:
    """Whole seconds may have their fraction in another column."""
    spare = {k: name for k, name in names.items() if k not in [column.place for column in clock.columns]}
    bases = dict.fromkeys(_named(spare, _FRACSEC)) | {
        k: base for unit, base in _UNITS.items() if base > 1 for k in _named(spare, f"((time|ts?)[ _])?({unit})")
    }
    if not bases:
        return clock
    place, base = next(iter(bases.items()))
    whole = clock.seconds(np.column_stack([sample_numbers(cells, column) for column in clock.columns]))
    counts = sample_numbers(cells, Column(place))
    if (np.nan_to_num(whole) % 1).any() or (base and (counts >= base).any()):
        return clock
    stated = base or options.time_base or (cells.labels[place].unit and _unit_of(cells, place))
    if not (base := stated or find_time_base(whole, counts)):
        raise StreamidError(
            f"{cells.file.path}: the rows do not tell the time base of {cells.labels[place]}: "
            "give the counts in a second, such as --time-base 1000000"
        )
    if ((fractions := fraction(counts, base)) >= 1).sum() > len(counts) / 100:
        raise StreamidError(
            f"{cells.file.path}: with a time base of {base:.0f}, {cells.labels[place]} "
            f"reaches {np.nanmax(fractions):.3g} seconds: give another --time-base"
        )
    return replace(
        clock,
        columns=[*clock.columns, Column(place)],
        seconds=lambda x: clock.seconds(x[:, :-1]) + fraction(x[:, -1], base),
        note=clock.note if stated or base == 1 else f"the steps of {cells.labels[place]} show a time base of {base:,}",
        fracsec=place if base <= FRACSEC_RANGE else None,
    )


def _spelled(cells: Cells, place: int, options: TimeOptions) -> tuple[Callable[[str], float], bool]:
    """The parser of a column of dates, and whether they have a zone. If they have none, it gives local times."""
    texts = [text for text in cells.sample(place) if is_spelled(text)]
    if not options.date_order and any(map(needs_order, texts)):
        options = replace(options, date_order=find_order(cells.texts(place)))
        if not options.date_order:
            raise StreamidError(
                f"{cells.file.path}: {quoted(texts[0])} may be day first or month first: give --date-order dmy or mdy"
            )
    has_zone, zone = _has_zone(texts[:1], options), options.zone or UTC

    def parse(text: str) -> float:
        if not text:
            return math.nan
        moment = parse_spelled(text, options)
        if has_zone or not moment.tzinfo:
            return unix_time(moment, zone if has_zone else UTC)
        return moment.timestamp() + (zone.utcoffset(moment.replace(tzinfo=None)) or timedelta()).total_seconds()

    return parse, has_zone


def _time_of_day(cells: Cells, place: int, options: TimeOptions) -> tuple[Column, bool]:
    """A column that gives the seconds since midnight, and whether it has a zone."""

    def dated(text: str) -> str:
        digits = re.fullmatch(r"(\d{1,6})([.,]\d+)?", text)
        return f"19700101T{digits[1]:0>6}{digits[2] or ''}" if digits else f"1970-01-01 {text}"

    def parse(text: str) -> float:
        try:
            return unix_time(parse_spelled(dated(text), options), UTC) if text else math.nan
        except ValueError:
            raise ValueError(f"expected a time of day such as 13:00:05.033, got {quoted(text)}") from None

    return Column(place, parse), _has_zone([dated(text) for text in cells.sample(place) if text][:1], options)


def _has_zone(texts: list[str], options: TimeOptions) -> bool:
    try:
        return any(parse_spelled(text, options).tzinfo for text in texts)
    except ValueError:  # It is reported with its line when it is read.
        return False


def _unit_of(cells: Cells, place: int) -> float | None:
    """The counts in a second, if the header tells."""
    label = cells.labels[place]
    word = (label.unit or re.split(r"[ _]", label.name)[-1]).lower()
    return next((count for unit, count in _UNITS.items() if re.fullmatch(unit, word)), None)


def _named(names: dict[int, str], pattern: str) -> list[int]:
    return [k for k, name in names.items() if re.fullmatch(pattern, name)]


def _mostly(cells: Cells, place: int, pattern: str) -> bool:
    texts = [text for text in cells.sample(place) if text]
    return sum(bool(re.fullmatch(pattern, text)) for text in texts) > len(texts) / 2


def _read_as(name: str) -> str:
    return name and f"the times were read as {name}"
