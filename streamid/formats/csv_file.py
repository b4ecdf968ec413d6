"""CSV files as devices and spreadsheets write them. Arrow reads the regular blocks, and the rest is read row by row."""

import csv
import math
import re
from collections.abc import Iterator
from datetime import UTC
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamid.arrays import Real
from streamid.errors import StreamidError, quoted
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames
from streamid.formats.sources import Sources
from streamid.formats.streams import BLOCK_BYTES, InputFile
from streamid.formats.tables import Columns, Selection, floats, is_header
from streamid.formats.times import TimeOptions, find_order, needs_order, parse_spelled, to_seconds

_SURVEY_LINES = 300
_EMPTY = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"}
_ALIKE = str.maketrans("23456789", "11111111")  # of a number's digits, only a 0 says anything about its mark


class CsvFile:
    def __init__(self, file: InputFile, options: TimeOptions) -> None:
        self.file, self.notes = file, list[str]()
        self._path, self._zone, self._order = file.path, options.zone, options.date_order
        with file.open_text() as stream:
            lines = list(islice(stream, _SURVEY_LINES))
        self._skip, self._delimiter = self._find_header(lines)
        self._header, *rows = (self._cells(line) for line in lines[self._skip - 1 :])
        has_units = rows and any(rows[0]) and not re.search(r"\d", "".join(rows[0]))
        self._skip += bool(has_units)
        self._columns = Columns(file.path, self._header, rows.pop(0) if has_units else ())
        self.channels = self._columns.channels
        rows = [row for row in rows if len(row) >= len(self._header) and re.search(r"\d", self._time_text(row))]
        self._decimal = self._find_decimal(
            [row[phasor.magnitude] for row in rows for phasor in self._columns.phasors.values()]
        )
        self._survey_times([self._time_text(row) for row in rows])
        if file.encoding == "cp1252" and not all(map(str.isascii, self.channels)):
            self.notes.append(f"{file.path} is not UTF-8; its names were read as Windows-1252")

    def has(self, channel: str) -> bool:
        return self._columns.find(channel) is not None

    def read(self, sources: Sources, drops: Drops) -> Iterator[Frames]:
        """The file's rows in blocks. Columns of other channels are passed over."""
        selection, number = Selection(self._columns, sources), self._skip + 1
        with self.file.open_text() as stream:
            list(islice(stream, self._skip))
            while selection.columns and (lines := stream.readlines(BLOCK_BYTES)):
                try:
                    t, values = self._read_block(lines, selection.columns)
                except ValueError:
                    t, values = self._read_rows(lines, number, selection.columns, drops)
                number += len(lines)
                yield selection.frames(to_seconds(t, self._sample), values, drops)

    def _read_block(self, lines: list[str], columns: list[int]) -> tuple[Real, Real]:
        names, times = [str(k) for k in range(len(self._header))], self._columns.time
        types = {names[k]: pa.float64() for k in columns} | {names[k]: self._time_type for k in times}
        table = pyarrow.csv.read_csv(
            pa.py_buffer("".join(lines).encode()),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=8 * BLOCK_BYTES, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=self._delimiter),
            pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types), decimal_point=self._decimal),
        )
        values = np.column_stack([floats(table[names[k]].combine_chunks()) for k in columns])
        if self._time_type == pa.float64():
            return floats(table[names[times[0]]].combine_chunks()), values
        parts = zip(*(table[names[k]].to_pylist() for k in times), strict=True)
        return np.array([self._time(" ".join(part)) for part in parts]), values

    def _read_rows(self, lines: list[str], first: int, columns: list[int], drops: Drops) -> tuple[Real, Real]:
        times, rows, width = [], [], len(self._header)
        needed = max(k for k, cell in enumerate(self._header) if cell) + 1
        for number, line in enumerate(lines, first):
            cells = self._cells(line.lstrip("\ufeff"))
            if not any(cells) or cells == self._header:
                continue
            if is_header(cells):
                raise StreamidError(
                    f"{self._path}: line {number}: a second header, unlike the first; split the file there"
                )
            if len(cells) < needed or any(cells[width:]) or not re.search(r"\d|^$", self._time_text(cells)):
                drops.add(Drop.MALFORMED, example=f"line {number} of {self._path.name}: {quoted(line.strip(), 40)}")
                continue
            column = self._columns.time[0]
            try:
                times.append(self._time(self._time_text(cells)))
                rows.append(row := list[float]())
                for column in columns:
                    row.append(self._number(cells[column]))
            except ValueError as error:
                raise StreamidError(
                    f"{self._path}: line {number}, column {quoted(self._header[column])}: {error}"
                ) from None
        return np.array(times), np.array(rows).reshape(len(rows), len(columns))

    def _cells(self, line: str) -> list[str]:
        try:
            return [
                cell.strip() for cell in next(csv.reader([line], delimiter=self._delimiter, skipinitialspace=True), [])
            ]
        except csv.Error:
            return [line]

    def _time_text(self, cells: list[str]) -> str:
        return " ".join(cells[k] for k in self._columns.time).strip()

    def _number(self, cell: str) -> float:
        text, group = re.sub(r"[\s'’]", "", cell.replace("−", "-")), "," if self._decimal == "." else "."
        if text.lower() in _EMPTY:
            return math.nan
        if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}((\{group}\d{{3}})+\{self._decimal}\d*|(\{group}\d{{3}}){{2,}})", text):
            text = text.replace(group, "")
        try:
            return float("" if group in text or "_" in text else text.replace(",", "."))
        except ValueError:
            raise ValueError(f"expected a number with the decimal mark {self._decimal!r}, got {quoted(cell)}") from None

    def _time(self, text: str) -> float:
        if self._time_type == pa.float64() or not text:
            return self._number(text)
        moment = parse_spelled(text, self._order)
        return (moment if moment.tzinfo else moment.replace(tzinfo=self._zone or UTC)).timestamp()

    def _find_header(self, lines: list[str]) -> tuple[int, str]:
        for number, line in enumerate(lines, 1):
            self._delimiter = max(",;\t|", key=line.count)
            if is_header(self._cells(line)):
                return number, self._delimiter
        seen = quoted(lines[0].strip()) if lines else "an empty file"
        raise StreamidError(f"{self._path}: expected a header such as time,b0.v.mag,b0.v.ang,... (seen: {seen})")

    def _find_decimal(self, cells: list[str]) -> str:
        """The mark that the magnitudes show. One that is always followed by three digits might group thousands."""
        shapes = set("\n".join(cells).translate(_ALIKE).split("\n"))  # a few dozen, of many thousand cells
        marks = {found[1] for cell in shapes if (found := re.search(r"([.,])\d*(?:[eE].*)?$", cell))}
        sure = {found[1] for cell in shapes if (found := re.search(r"([.,])(\d{0,2}|\d{4,})(?:[eE].*)?$", cell))}
        sure |= {found[1] for cell in shapes if (found := re.search(r"(?:\d{4}|^0|[.,]\d{3})([.,])\d+$", cell))}
        if len(sure) == 1:
            return sure.pop()
        if "," in marks and (self._delimiter == "," or "." in marks):
            example = quoted(next(cell for cell in cells if "," in cell))
            raise StreamidError(
                f"{self._path}: cannot tell what the comma in {example} means; save it with decimal points alone"
            )
        return "," if "," in marks else "."

    def _survey_times(self, texts: list[str]) -> None:
        spelled = (
            sum(bool(re.search(r"\d[-/:]\d|[a-z]{3}|\.\d+\.\d{4}", text, re.IGNORECASE)) for text in texts)
            > len(texts) / 2
        )
        self._time_type = pa.string() if spelled else pa.float64()
        if spelled and not self._order and any(map(needs_order, texts)):
            with self.file.open_text() as stream:
                rows = (self._cells(line) for line in stream)
                self._order = find_order(self._time_text(row) for row in rows if len(row) > max(self._columns.time))
            if not self._order:
                raise StreamidError(
                    f"{self._path}: {quoted(texts[0])} may be day first or month first: give --date-order dmy or mdy"
                )
        if any(re.fullmatch(r"\d[.,]\d{0,8}E\+\d+", text) for text in texts) and len(set(texts)) < len(texts) / 2:
            raise StreamidError(
                f"{self._path}: the times have been rounded, as in {quoted(texts[0])}: export them in full"
            )
        times = []
        for text in texts:
            try:
                times.append(self._time(text))
            except ValueError:  # It is reported with its line when it is read.
                continue
        self._sample = np.array(times)
        if np.sum(np.diff(times) < 0) > max(2, 0.9 * (len(times) - 1)):
            raise StreamidError(f"{self._path}: the newest row comes first: sort the rows by time, oldest first")
        if (
            spelled
            and times
            and not self._zone
            and not re.search(r"(?i)(z|utc|gmt|:\d\d(\.\d+)? ?[+-]\d\d:?\d*)$", texts[0])
        ):
            self.notes.append(f"{self._path}: the times have no zone, and were taken as UTC; --timezone says otherwise")
