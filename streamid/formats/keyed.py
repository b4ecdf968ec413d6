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
from streamid.formats.rows import MOST_COLUMNS, Blocks, Rows, Table

# Names of columns, in lower case.
VALUE_NAME = r"(val|value|reading|data)s?"
_KEY = (
    r"(term(inal)?|device|dev|u?pmu|station|stn|substation|meter|sensor|site|location|bus|node|channel|phasor|signal"
    r"|point|tag|measurement|stream|quantity|variable|field|parameter|metric)"
    r"[ _]?(id|name|no|number|key|tag|code|type)?|id([ _]?code)?|name|key|phase|serial([ _]?(no|number))?"
)
_UNIT = r"units?|uom"


def keyed_table(rows: Rows, spare: list[int], has_phasors: bool) -> Table | None:
    """The table, if columns of names tell apart the rows of one instant: those of each device, or of each signal."""
    cells = rows.cells
    names = {k: cells.labels[k].name.lower() for k in spare}
    is_long = not has_phasors and any(re.fullmatch(VALUE_NAME, name) for name in names.values())
    units = [k for k, name in names.items() if re.fullmatch(_UNIT, name)][:1]
    if not (places := _key_columns(rows, {k: name for k, name in names.items() if k not in units}) + units):
        return None
    numbers: list[dict[str, int]] = [defaultdict(count().__next__) for _ in places]
    keys = [Column(place, own.__getitem__) for place, own in zip(places, numbers, strict=True)]
    seen, in_order = _scan(rows, keys)
    texts = [list(own) for own in numbers]
    series = {key: [own[int(k)] for own, k in zip(texts, key, strict=True)] for key in seen}
    naming = _naming(list(series.values()), len(places) - len(units), is_long)
    if not naming and not units:
        return None
    flat = rows.table(keys)
    signals = [k for k in range(len(keys), len(flat.labels)) if _is_signal(flat.labels[k], is_long)]
    columns: dict[Label, int] = {}
    targets = {
        key: [
            columns.setdefault(
                _keyed_label(flat.labels[k], [own[j] for j in naming], own[-1] * len(units)), len(columns)
            )
            for k in signals
        ]
        for key, own in series.items()
    }

    def blocks(wanted: Sequence[int], drops: Drops) -> Blocks:
        position = np.full(len(columns), -1)
        position[list(wanted)] = np.arange(len(wanted))
        needed = np.flatnonzero((position[list(targets.values())] >= 0).any(axis=0))

        def readings() -> Iterator[Frames]:
            for t, values in flat.blocks([*range(len(keys)), *(signals[k] for k in needed)], drops):
                distinct, which = np.unique(values[:, : len(keys)], axis=0, return_inverse=True)
                own = np.array([targets[tuple(key)] for key in distinct.tolist()], int).reshape(-1, len(signals))
                yield readings_of(t, values[:, len(keys) :], position[own[:, needed]][which.ravel()])

        return widened(readings() if in_order else _sorted(readings()), len(wanted))

    advice = (
        f"it has one value a row, and names such as {listed(map(str, columns), 2)} do not tell whose magnitude or "
        "angle each is: export it with the point tags, or with one column a signal"
    )
    return replace(flat, labels=list(columns), blocks=blocks, advice=advice * is_long)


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


def _scan(rows: Rows, keys: list[Column]) -> tuple[list[tuple[float, ...]], bool]:
    """All the combinations of keys in a file, and whether its rows are nearly in order of time."""
    seen, in_order = dict[tuple[float, ...], None](), True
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


def _naming(series: list[list[str]], keys: int, is_long: bool) -> list[int]:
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


def _keyed_label(label: Label, key: list[str], unit: str) -> Label:
    """The first key is taken for the device."""
    named = Label.parse(".".join(key[:1] + [" ".join(key[1:])] * (len(key) > 1)), unit)
    if re.fullmatch(VALUE_NAME, label.name.lower()):
        return named
    is_size = not find_flag(label.name) and not re.search(r"(?i)ang|phase$", label.name)
    name = f"{named.name}{' ' if len(key) > 1 else '.'}{label.name}" if key else label.name
    return Label(name, label.unit or unit * is_size, label.description)


def _sorted(blocks: Iterator[Frames]) -> Iterator[Frames]:
    if parts := list(blocks):
        whole = Frames.join(parts)
        yield whole.take(np.argsort(whole.t, kind="stable"))
