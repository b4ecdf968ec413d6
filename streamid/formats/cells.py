"""What a file of rows and columns offers, before anything is known of what they mean."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from streamid.arrays import Real
from streamid.formats.drops import Drops
from streamid.formats.names import Label
from streamid.formats.streams import InputFile

SAMPLE_ROWS = 300


class Column(NamedTuple):
    """A column to read. `parse` turns its text into a number, or raises ValueError. A column of numbers needs none."""

    place: int
    parse: Callable[[str], float] | None = None


class Cells(Protocol):
    file: InputFile
    labels: list[Label]
    notes: list[str]

    def sample(self, place: int) -> list[str]:
        """A column's cells in the first rows."""

    def texts(self, place: int) -> Iterator[str]:
        """All of a column's cells."""

    def number(self, text: str) -> float:
        """NaN for an empty cell. Raises ValueError."""

    def blocks(self, columns: Sequence[Column], drops: Drops) -> Iterator[Real]:
        """Arrays of shape (row, column), with NaN for an empty cell. The first column must be one of the time's."""


def sample_numbers(cells: Cells, column: Column) -> Real:
    """With NaN for a cell that cannot be read. That is reported, with its line, when the rows are read."""
    parse, numbers = column.parse or cells.number, []
    for text in cells.sample(column.place):
        try:
            numbers.append(parse(text))
        except ValueError:
            numbers.append(np.nan)
    return np.array(numbers, float)


def floats(column: Any) -> Real:
    """An Arrow column of doubles, with NaN for null. Its own `to_numpy` would import pandas, which is slow."""
    valid, data = column.buffers()
    span = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data or b"", float, span.stop)[span]
    if column.null_count:
        return np.where(np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[span], values, np.nan)
    return values
