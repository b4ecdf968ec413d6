"""Files in which a column of names tells whose each row is: a device's, or a single signal's."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from streamid.arrays import Real
from streamid.errors import StreamidError, listed
from streamid.formats.cells import Column, sample_numbers
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.names import Label, split_part
from streamid.formats.pivot import DISORDER, readings_of, widened
from streamid.formats.quality import find_flag
from streamid.formats.roles import role_of
from streamid.formats.rows import Blocks, Rows, Table
from streamid.formats.streams import MOST_COLUMNS

# Names of columns, in lower case.
VALUE_NAME = r"(val|value|reading|data)s?"
_NAME_OF = r"[ _]?(id|name|no|number|key|tag|code|type)?"
_DEVICE = (
    rf"(term(inal)?|device|dev|u?pmu|station|stn|substation|meter|sensor|site|location|bus|node){_NAME_OF}"
    r"|id[ _]?code|serial([ _]?(no|number))?"
)
_SIGNAL = (
    rf"(channel|phase|phasor|signal|point|tag|measurement|stream|quantity|variable|field|parameter|metric){_NAME_OF}"
)
_KEY = rf"{_DEVICE}|{_SIGNAL}|id|name|key"
_UNIT = r"units?|uom"

Key = tuple[float, ...]  # the numbers that stand for a row's texts in the columns of names


def keyed_table(rows: Rows, spare: list[int], has_phasors: bool) -> Table:
    """Columns of names may tell apart the rows of one instant: those of each device, or of each signal."""
    names = {k: rows.cells.labels[k].name.lower() for k in spare}
    is_long = not has_phasors and any(re.fullmatch(VALUE_NAME, name) for name in names.values())
    units = [k for k, name in names.items() if re.fullmatch(_UNIT, name)][:1]
    places = _key_columns(rows, {k: name for k, name in names.items() if k not in units})
    numbers: list[dict[str, int]] = [defaultdict(count().__next__) for _ in places + units]
    keys = [Column(place, own.__getitem__) for place, own in zip(places + units, numbers, strict=True)]
    seen, in_order = _scan(rows, keys) if keys else ([], True)
    if not seen:
        return rows.table()
    texts = [list(own) for own in numbers]
    series = {key: [own[int(k)] for own, k in zip(texts, key, strict=True)] for key in seen}
    chosen = _needed_keys(list(series.values()), len(places), is_long)
    constant = [j for j, k in enumerate(places) if len(texts[j]) == 1 and re.fullmatch(_DEVICE, names[k])][:1]
    if not chosen and not units:  # One device's file keeps the file's name, and answers to the device's too.
        return replace(rows.table(), alias=texts[constant[0]][0] if constant else "")
    of_signal = [j for j in chosen if re.fullmatch(_SIGNAL, names[places[j]]) or (is_long and j == chosen[-1])]
    of_device = [j for j in chosen if j not in of_signal] or constant

    flat, columns, targets = rows.table(keys), dict[Label, int](), dict[Key, list[int]]()
    signals = [k for k in range(len(keys), len(flat.labels)) if _is_signal(flat.labels[k], is_long)]
    for key, own in series.items():
        device, signal = (" ".join(own[j] for j in part) for part in (of_device, of_signal))
        labels = (_keyed_label(flat.labels[k], device, signal, own[-1] if units else "") for k in signals)
        targets[key] = [columns.setdefault(label, len(columns)) for label in labels]

    def blocks(wanted: Sequence[int], drops: Drops) -> Blocks:
        position = np.full(len(columns), -1)
        position[list(wanted)] = np.arange(len(wanted))
        needed = np.flatnonzero((position[list(targets.values())] >= 0).any(axis=0))

        def readings() -> Iterator[Frames]:
            for t, values in flat.blocks([*range(len(keys)), *(signals[k] for k in needed)], drops):
                distinct, which = np.unique(values[:, : len(keys)], axis=0, return_inverse=True)
                unknown = [len(columns)] * len(signals)  # The file has grown since it was scanned.
                own = np.array([targets.get(tuple(key), unknown) for key in distinct.tolist()], int)
                places = np.append(position, -1)[own.reshape(-1, len(signals))[:, needed]]
                yield readings_of(t, values[:, len(keys) :], places[which.ravel()])

        return widened(readings() if in_order else _sorted(readings()), len(wanted))

    advice = (
        f"it has one value a row, and names such as {listed(map(str, columns), 2)} do not tell whose magnitude or "
        "angle each is: export it with the point tags, or with one column a signal"
    )
    return replace(flat, labels=list(columns), blocks=blocks, advice=advice if is_long else "")


def _key_columns(rows: Rows, names: dict[int, str]) -> list[int]:
    """Columns with a name such as `device`, or with text where rows share their times. None numbers the rows."""
    cells = rows.cells
    stamps = list(zip(*(cells.sample(column.place) for column in rows.clock.columns), strict=True))
    instants, found = len(set(stamps)), []
    for k, name in names.items():
        texts = cells.sample(k)
        is_text = instants <= len(stamps) / 2 and np.isnan(sample_numbers(cells, Column(k))).all()
        tells_apart = is_text and len(set(zip(stamps, texts, strict=True))) == len(stamps)
        if (re.fullmatch(_KEY, name) or tells_apart) and (len(set(texts)) < len(texts) or instants == 1):
            found.append(k)
    return found


def _scan(rows: Rows, keys: list[Column]) -> tuple[list[Key], bool]:
    """All the combinations of keys in a file, and whether its rows are nearly in order of time."""
    seen, in_order = dict[Key, None](), True
    last: Real = np.zeros(0)
    for t, values in rows.blocks(keys, Drops()):
        seen |= dict.fromkeys(map(tuple, values.tolist()))
        t = np.append(last, t[np.isfinite(t)])
        latest = np.maximum.accumulate(t)
        in_order, last = in_order and bool((t >= latest - DISORDER).all()), latest[-1:]
        if len(seen) * len(rows.columns) > MOST_COLUMNS:
            names = listed(str(rows.cells.labels[key.place]) for key in keys)
            raise StreamidError(f"{rows.cells.file.path}: {names} would make more than {MOST_COLUMNS:,} signals")
    return list(seen), in_order


def _needed_keys(series: list[list[str]], keys: int, is_long: bool) -> list[int]:
    """The keys that it takes to name each series. Of two that say the same, the more telling one is kept."""

    def distinct(chosen: Iterable[int]) -> int:
        return len({tuple(each[k] for k in chosen) for each in series})

    def rank(k: int) -> tuple[bool, bool, bool]:
        names = [Label.parse(each[k]).name for each in series]
        return (
            any(split_part(name)[1] for name in names if len(name) > 1),
            any(role_of(name).kind for name in names),
            not "".join(names).isdigit(),
        )

    chosen = list(range(keys))
    for k in sorted(chosen, key=rank):
        if distinct(rest := [j for j in chosen if j != k]) == distinct(chosen) and (rest or not is_long):
            chosen = rest
    return sorted(chosen, key=lambda k: rank(k)[:2])


def _is_signal(label: Label, is_long: bool) -> bool:
    return not is_long or bool(re.fullmatch(VALUE_NAME, label.name.lower()) or find_flag(label.name))


def _keyed_label(label: Label, device: str, signal: str, unit: str) -> Label:
    """The unit of a row with a whole phasor is that of its magnitude."""
    if re.fullmatch(VALUE_NAME, label.name.lower()):
        return Label.parse(f"{device}.{signal}" if device and signal else device or signal, unit or label.unit)
    is_size = not find_flag(label.name) and not re.search(r"(?i)ang|phase$", label.name)
    name = f"{label.name} {signal}".rstrip() if role_of(label.name).kind else f"{signal} {label.name}".lstrip()
    return Label(f"{device}.{name}" if device else name, label.unit or (unit if is_size else ""), label.description)


def _sorted(blocks: Iterator[Frames]) -> Iterator[Frames]:
    if parts := list(blocks):
        whole = Frames.join(parts)
        yield whole.take(np.argsort(whole.t, kind="stable"))
