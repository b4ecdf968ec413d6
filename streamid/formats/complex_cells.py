"""Columns with a whole phasor in each cell: `7200-31j`, `(7200-31j)`, `7200∠-0.2°`, or GridLAB-D's `+7200-0.2d V`."""

import cmath
import math
import re
from collections.abc import Iterator, Sequence

from streamid.arrays import Real
from streamid.errors import quoted
from streamid.formats.cells import Cells, Column
from streamid.formats.drops import Drops
from streamid.formats.names import Label

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
_COMPLEX = rf"\(?([+-]?{_NUMBER}) ?(?:([+-] ?{_NUMBER})([ijdr])|[∠<] ?([+-]?{_NUMBER})°?)\)?(?: [VA])?"


def is_complex(text: str) -> bool:
    return len(text) < 80 and bool(re.fullmatch(_COMPLEX, text))


class ComplexCells:
    """The cells, followed by a column of real and one of imaginary parts for each of the columns at `places`."""

    def __init__(self, cells: Cells, places: list[int]) -> None:
        self.file, self.notes, self.number, self.texts = cells.file, cells.notes, cells.number, cells.texts
        self._cells, self.labels, self._parts = cells, list(cells.labels), dict[int, Column]()
        for place in places:
            label = cells.labels[place]
            for part, parse in (("real", self._real), ("imag", self._imaginary)):
                self._parts[len(self.labels)] = Column(place, parse)
                self.labels.append(Label(f"{label.name}.{part}", label.unit, label.description))

    def sample(self, place: int) -> list[str]:
        return self._cells.sample(self._parts[place].place if place in self._parts else place)

    def blocks(self, columns: Sequence[Column], drops: Drops) -> Iterator[Real]:
        return self._cells.blocks([self._parts.get(column.place, column) for column in columns], drops)

    def _real(self, text: str) -> float:
        return self._parse(text).real

    def _imaginary(self, text: str) -> float:
        return self._parse(text).imag

    def _parse(self, text: str) -> complex:
        if not (found := len(text) < 80 and re.fullmatch(_COMPLEX, text)):
            try:
                return self.number(text) * (1 + 0j)
            except ValueError:
                raise ValueError(f"expected a complex number such as 7200-31j, got {quoted(text)}") from None
        first, second = float(found[1]), float((found[2] or found[4]).replace(" ", ""))
        if found[3] in ("i", "j"):
            return complex(first, second)
        return cmath.rect(first, second if found[3] == "r" else math.radians(second))
