"""Single readings, each with its time and column, gathered into rows."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from streamid.arrays import Index, Real
from streamid.formats.frames import Frames
from streamid.formats.rows import Blocks

DISORDER = 1  # seconds by which a reading may come after later ones
_CELLS_A_BLOCK = 1 << 20


def readings_of(t: Real, values: Real, columns: Index) -> Frames:
    """The cells that hold a value, and whose column is not -1. The columns stand in for channels."""
    present = ~np.isnan(values) & (columns >= 0)
    size = present.sum(axis=1)
    return Frames(t[size > 0], size[size > 0], columns[present], values[present].astype(complex))


def widened(blocks: Iterator[Frames], width: int) -> Blocks:
    """One row for the readings of each instant. A column's second value at one instant goes into a second row."""
    held: list[Frames] = []
    for block in chain((each for each in blocks if len(each)), [None]):
        if not (parts := [*held, block] if block else held):
            return
        frames = Frames.join(parts)
        waits = (frames.t >= frames.t[-1] - DISORDER) & (block is not None)  # The next block may hold more of these.
        waits &= frames.size[waits].sum() < _CELLS_A_BLOCK
        held = [frames.take(np.flatnonzero(waits))] if waits.any() else []
        yield from _rows_of(frames.take(np.flatnonzero(~waits)), width)


def _rows_of(frames: Frames, width: int) -> Blocks:
    times, instant = np.unique(frames.t[frames.owner], return_inverse=True)
    order = np.argsort(cell := instant * width + frames.channel, kind="stable")
    repeat = np.arange(len(order)) - np.searchsorted(cell[order], cell[order])
    depth = np.zeros(len(times), int)
    np.maximum.at(depth, instant[order], repeat + 1)
    t, row = np.repeat(times, depth), (np.cumsum(depth) - depth)[instant[order]] + repeat
    by_row = np.argsort(row, kind="stable")
    row, order = row[by_row], order[by_row]
    for first in range(0, len(t), step := max(_CELLS_A_BLOCK // width, 1)):
        own = slice(*np.searchsorted(row, [first, first + step]))
        values = np.full((len(t[first : first + step]), width), np.nan)
        values[row[own] - first, frames.channel[order[own]]] = frames.value[order[own]].real
        yield t[first : first + step], values
