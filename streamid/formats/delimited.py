"""Lines of delimited text as numbers. Arrow reads the regular blocks, and the rest is read row by row."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamid.arrays import Real
from streamid.errors import StreamidError, quoted
from streamid.formats.cells import Column, floats
from streamid.formats.drops import Drop, Drops
from streamid.formats.names import Label, find_phasors
from streamid.formats.streams import BLOCK_BYTES, LONGEST_LINE, MOST_COLUMNS, InputFile

_EMPTY = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_BYTES_A_COLUMN = 1 << 16  # in a block, which keeps it small where each of many files has one signal


@dataclass(frozen=True)
class Delimited:
    """The rows that follow a file's first `skip` lines."""

    file: InputFile
    header: list[str]
    skip: int
    delimiter: str = ","
    decimal: str = "."

    def blocks(self, columns: Sequence[Column], drops: Drops) -> Iterator[Real]:
        for number, text in self.file.text(min(BLOCK_BYTES, _BYTES_A_COLUMN * len(self.header)), self.skip):
            try:
                values = self._read_block(text, columns)
            except ValueError:
                values = self._read_rows(text, number, columns, drops)
            yield values

    def texts(self, place: int) -> Iterator[str]:
        for _, text in self.file.text(skip=self.skip):
            rows = (split(line, self.delimiter) for line in text.split("\n"))
            yield from (row[place] for row in rows if len(row) > place)

    def number(self, text: str) -> float:
        if self.decimal == "." and "_" not in text:
            with suppress(ValueError):
                return float(text)
        plain, group = re.sub(r"[\s'’\x1a]", "", text.replace("−", "-")), "," if self.decimal == "." else "."
        if plain.lower() in _EMPTY:
            return math.nan
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}((\{group}\d{{3}})+\{self.decimal}\d*|(\{group}\d{{3}}){{2,}})", plain):
            plain = plain.replace(group, "")
        try:
            return float("" if group in plain or "_" in plain else plain.replace(",", "."))
        except ValueError:
            raise ValueError(f"expected a number with the decimal mark {self.decimal!r}, got {quoted(text)}") from None

    def _read_block(self, text: str, columns: Sequence[Column]) -> Real:
        names = [str(k) for k in range(len(self.header))]
        types = {names[each.place]: pa.float64() for each in columns}
        types |= {names[each.place]: pa.string() for each in columns if each.parse}
        table = pyarrow.csv.read_csv(
            pa.py_buffer(text.encode()),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=8 * LONGEST_LINE, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=self.delimiter),
            pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types), decimal_point=self.decimal),
        )
        values = np.empty((len(columns), table.num_rows))
        for own, (place, parse) in zip(values, columns, strict=True):
            column = table[names[place]]
            if types[names[place]] == pa.float64():
                own[:] = floats(column.combine_chunks())
            else:
                own[:] = list(map(parse or self.number, map(str.strip, column.to_pylist())))
        if np.isnan(values[0]).any() and any(column.parse for column in columns[1:]):
            raise ValueError("a row without a time may be an empty one, whose cells name nothing")
        return values.T

    def _read_rows(self, text: str, first: int, columns: Sequence[Column], drops: Drops) -> Real:
        rows, path = [], self.file.path
        for number, line in enumerate(text.split("\n"), first):
            cells = split(line.strip("\ufeff\x1a"), self.delimiter)
            if not any(cells) or cells == self.header:
                continue
            is_whole = len(cells) >= self._needed and not any(cells[len(self.header) :])
            time = cells[columns[0].place] if len(cells) > columns[0].place else ""
            if not (is_whole and is_value(time[:2])) and is_header(cells[:MOST_COLUMNS]):
                raise StreamidError(f"{path}: line {number}: a second header, unlike the first; split the file there")
            if not is_whole or not re.search(r"\d|^$", time):
                drops.add(Drop.MALFORMED, example=f"line {number} of {path.name}: {quoted(line.strip(), 40)}")
                continue
            rows.append(row := list[float]())
            for place, parse in columns:
                try:
                    row.append((parse or self.number)(cells[place] if place < len(cells) else ""))
                except ValueError as error:
                    column = quoted(self.header[place])
                    raise StreamidError(f"{path}: line {number}, column {column}: {error}") from None
        return np.array(rows, float).reshape(len(rows), len(columns))

    @cached_property
    def _needed(self) -> int:
        return max((k + 1 for k, cell in enumerate(self.header) if cell), default=0)


def split(line: str, delimiter: str) -> list[str]:
    if line and '"' not in line and len(line) < csv.field_size_limit():  # twice as fast
        return list(map(str.strip, line.split(delimiter)))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def is_header(cells: Sequence[str]) -> bool:
    """Whether the cells name a phasor, and one thing more."""
    try:
        return len(cells) > 2 and bool(find_phasors([Label.parse(cell) for cell in cells if not is_value(cell)]))
    except ValueError:
        return True


def is_value(cell: str) -> bool:
    """Whether it looks like a number or a time, as no name does."""
    return bool(re.fullmatch(r"[+−-]?[.,]?\d[\d\s.,:/'eETZ+-]*", cell))
