"""Rows that share their time because the stamps were cut, as a spreadsheet cuts them to whole seconds."""

from itertools import chain
from pathlib import Path

import numpy as np

from streamid.arrays import Real
from streamid.errors import StreamidError
from streamid.formats.drops import Drop, Drops
from streamid.formats.rows import Blocks

_LONGEST_RUN = 240 * 60  # rows of one stamp: a minute at the highest rate


def with_own_times(path: Path, blocks: Blocks, rate: float | None, drops: Drops) -> Blocks:
    """The blocks as they are, unless different rows share their stamps. Those are spread at `rate`, or refused."""
    if (first := next(blocks, None)) is None:
        return blocks
    t, values = first
    same = np.flatnonzero(t[1:] == t[:-1])
    differing = ((values[same] < values[same + 1]) | (values[same] > values[same + 1])).any(axis=1).sum()
    if differing < max(3, len(t) / 3):
        return chain([first], blocks)
    stamps, runs = np.unique(t[np.isfinite(t)], return_counts=True)
    usual = int(np.median(runs[1:-1]) if len(runs) > 2 else runs.max())
    span = np.diff(stamps).min() if len(stamps) > 1 else 60 if rate and usual > rate else 1
    if not rate:
        raise StreamidError(
            f"{path}: {usual} rows with different values have the same time. If the stamps were rounded, as to whole "
            f"seconds, export them with their fractions, or give the rows a second, such as --rate {usual / span:.4g}. "
            "If the rows are of several devices, name the column that tells them apart `device`"
        )
    full = round(rate * span)
    if usual > full or (len(runs) > 2 and usual < 0.8 * full):
        raise StreamidError(f"{path}: {usual} rows share each stamp, and --rate {rate:g} would make that {full}")
    return _spread(path, chain([first], blocks), rate, full, drops)


def _spread(path: Path, blocks: Blocks, rate: float, full: int, drops: Drops) -> Blocks:
    """A stamp with rows missing is left out, since nothing tells which they are. The file's two ends are exempt."""
    held: list[tuple[Real, Real]] = []
    at_start = True
    for block in chain(blocks, [None]):
        t, values = (np.concatenate(each) for each in zip(*held, *[block] if block else [], strict=True))
        starts = np.flatnonzero(np.append(len(t) > 0, t[1:] != t[:-1]))
        runs = np.diff(starts, append=len(t))
        done = len(runs) - bool(block and len(runs) and runs[-1] <= _LONGEST_RUN)
        end = runs[:done].sum()
        held, starts, runs = [(t[end:], values[end:])], starts[:done], runs[:done]
        if not done:
            continue
        good, late = runs == full, np.zeros(done, int)
        if at_start and runs[0] < full and (block or done > 1):
            good[0], late[0] = True, full - runs[0]
        good[-1] |= block is None and runs[-1] < full
        at_start = False
        if not good.all():
            example = f"{runs[~good][0]} rows in place of {full} at t = {t[starts[~good][0]]} in {path.name}"
            drops.add(Drop.MALFORMED, runs[~good].sum(), example)
        keep = np.repeat(good, runs)
        yield (t[:end] + (np.arange(end) - np.repeat(starts - late, runs)) / rate)[keep], values[:end][keep]
