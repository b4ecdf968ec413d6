"""CSV files as devices and spreadsheets write them: where the header is, and how cells and numbers are written."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import accumulate, takewhile, zip_longest

from streamid.errors import StreamidError, quoted
from streamid.formats.cells import SAMPLE_ROWS
from streamid.formats.complex_cells import is_complex
from streamid.formats.delimited import Delimited, is_header, is_value, split
from streamid.formats.names import Label, find_phasors
from streamid.formats.rows import phasors_in
from streamid.formats.streams import MOST_COLUMNS, InputFile
from streamid.formats.times import is_spelled

_UNITS = r"(?i)[\[(]?(|-|k?[va](rms)?|deg|rad|°|hz)[\])]?"
_ALIKE = str.maketrans("23456789", "11111111")  # of a number's digits, only a 0 says anything about its mark


class CsvFile:
    def __init__(self, file: InputFile) -> None:
        self.file, self.notes = file, list[str]()
        lines = file.first_lines(SAMPLE_ROWS)
        skip, delimiter, header = self._find_header(lines)
        rows = [split(line, delimiter) for line in lines[skip:]]
        below = list(takewhile(lambda row: _is_caption(row, header), rows[:2]))
        names = _with_groups(header, split(lines[skip - 2], delimiter)) if skip > 1 else header
        self.labels = _labels(names, below)
        needed = max(k for k, cell in enumerate(header) if cell) + 1
        self._sample = [row for row in rows[len(below) :] if len(row) >= needed and _has_values(row)]
        rows_of_text = Delimited(file, header, skip + len(below), delimiter, self._find_decimal(delimiter))
        self.blocks, self.texts, self.number = rows_of_text.blocks, rows_of_text.texts, rows_of_text.number
        if file.encoding == "cp1252" and not "".join(header).isascii():
            self.notes.append("it is not UTF-8, so its names were read as Windows-1252")

    def sample(self, place: int) -> list[str]:
        return [row[place] if place < len(row) else "" for row in self._sample]

    def _find_header(self, lines: list[str]) -> tuple[int, str, list[str]]:
        """The lines up to the header's end, the delimiter and the header.

        It is the first line that names a phasor, or else the one above the values. A time and one value need none.
        """
        rows, seen_cells = [], 0
        for number, line in enumerate(lines, 1):
            delimiter = max("\t;,|" if is_value(line[:1]) else ",;\t|", key=line.count)
            if line.count(delimiter) >= MOST_COLUMNS:
                raise StreamidError(f"{self.file.path}: line {number} has more than {MOST_COLUMNS:,} columns")
            if is_header(cells := split(line, delimiter)):
                return number, delimiter, cells
            if (seen_cells := seen_cells + len(cells)) > MOST_COLUMNS:
                break
            rows += [(number, delimiter, cells)] if len(cells) > 1 and any(cells) else []
        if data := [k for k, (_, _, cells) in enumerate(rows) if _is_data(cells)]:
            number, delimiter, cells = rows[data[len(data) // 2]]
            first = next(k for k in data if rows[k][1] == delimiter and len(rows[k][2]) == len(cells))
            for number, _, _ in reversed(rows[max(first - 2, 0) : first]):
                header = split(lines[number - 1], delimiter)
                if len(header) >= len(cells) and not all(re.fullmatch(_UNITS, cell) for cell in header[1:]):
                    return number, delimiter, header
            if not any(cells[2:]):
                return rows[first][0] - 1, delimiter, ["time", "value", *cells[2:]]
        seen = quoted(lines[0].strip()) if lines else "an empty file"
        raise StreamidError(f"{self.file.path}: expected a header such as time,b0.v.mag,b0.v.ang,... (seen: {seen})")

    def _find_decimal(self, delimiter: str) -> str:
        """The mark that the magnitudes show. One that is always followed by three digits might group thousands."""
        places = [phasor.first for phasor in phasors_in(self.file, self.labels).values()]
        cells = [row[k] for row in self._sample for k in places]
        if not re.search(r"[.,]", "".join(cells)):
            cells = [cell for row in self._sample for cell in row if re.fullmatch(r"[^:]*\d", cell) and is_value(cell)]
        shapes = set("\n".join(cells).translate(_ALIKE).split("\n"))  # a few dozen, of many thousand cells
        shapes = {cell[-40:] for cell in shapes if not re.search(r"([.,])\d+\1\d+$", cell)}  # no date or integer
        marks = {found[1] for cell in shapes if (found := re.search(r"([.,])\d*(?:[eE].*)?$", cell))}
        sure = {found[1] for cell in shapes if (found := re.search(r"([.,])(\d{0,2}|\d{4,})(?:[eE].*)?$", cell))}
        sure |= {found[1] for cell in shapes if (found := re.search(r"(?:\d{4}|^0|[.,]\d{3})([.,])\d+$", cell))}
        if len(sure) == 1:
            return sure.pop()
        if "," in marks and (delimiter == "," or "." in marks):
            example = quoted(next(cell for cell in cells if "," in cell))
            raise StreamidError(
                f"{self.file.path}: cannot tell what the comma in {example} means; save it with decimal points alone"
            )
        return "," if "," in marks else "."


def _is_data(cells: list[str]) -> bool:
    """A time and a value."""
    return sum(is_value(cell) or is_spelled(cell) or is_complex(cell) for cell in cells[:20]) > 1


def _is_caption(row: list[str], header: list[str]) -> bool:
    """Whether a row below the header holds units or descriptions."""
    return any(row) and row != header and not _has_values(row)


def _has_values(row: list[str]) -> bool:
    return any(is_value(cell) or is_spelled(cell) for cell in row)


def _labels(names: list[str], below: list[list[str]]) -> list[Label]:
    described = [row for row in below if re.search(r"(?i)\d|voltage|current|magnitude|angle", "".join(row))]
    units = next((row for row in below if row not in described), [])
    columns = zip_longest(names, units, described[0] if described else [], fillvalue="")
    return [Label.parse(name, unit, description[:200]) for name, unit, description in columns][: len(names)]


def _with_groups(header: list[str], above: list[str]) -> list[str]:
    """Where names repeat, the line above may name a group of columns in the first of its cells."""
    with suppress(ValueError):
        find_phasors([Label.parse(cell) for cell in header])
        return header
    groups: Iterator[str] = accumulate(above + [""] * len(header), lambda last, cell: cell or last)
    pairs, counts = zip(groups, header, strict=False), Counter(header)
    return [f"{group}.{cell}" if group and counts[cell] > 1 else cell for group, cell in pairs]
