"""CSV files of frames: a `time` column, then `CHANNEL.mag` and `CHANNEL.ang` for each channel."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.csv

from streamid.arrays import Real
from streamid.errors import StreamidError, listed, quoted
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames, from_polar
from streamid.formats.messages import parse_time

_BLOCK_BYTES = 1 << 21


class CsvFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as stream:
            self._columns = self._read_header(stream)
        self.channels = [column.removesuffix(".mag") for column in self._columns if column.endswith(".mag")]
        if "time" not in self._columns or not self.channels:
            seen = listed((quoted(column, 40) for column in self._columns), 4) or "nothing"
            raise StreamidError(f"{path}: expected a header such as time,b0.v.mag,b0.v.ang,... (seen: {seen})")
        for column, count in Counter(self._columns).items():
            channel, _, part = column.rpartition(".")
            if count > 1 and column:
                raise StreamidError(f"{path}: the column {quoted(column)} appears {count} times")
            if (other := {"mag": "ang", "ang": "mag"}.get(part)) and f"{channel}.{other}" not in self._columns:
                raise StreamidError(f"{path}: the column {quoted(column)} has no {quoted(f'{channel}.{other}')}")

    def read(self, stream: BinaryIO, channels: Sequence[str], drops: Drops) -> Iterator[Frames]:
        """The file's rows in blocks. Columns of other channels are passed over."""
        wanted = [k for k, name in enumerate(channels) if name in self.channels]
        columns = [f"{channels[k]}.{part}" for part in ("mag", "ang") for k in wanted]
        for block in self._blocks(stream, columns, drops) if wanted else ():
            values = np.column_stack([_floats(block[column]) for column in columns])
            magnitude, degrees = values[:, : len(wanted)], values[:, len(wanted) :]
            present = ~(np.isnan(magnitude) & np.isnan(degrees))
            channel = np.array(wanted, np.int32)[np.nonzero(present)[1]]
            t = self._times(block["time"])
            yield from_polar(t, present.sum(axis=1), channel, magnitude[present], degrees[present], channels, drops)

    def _read_header(self, stream: BinaryIO) -> list[str]:
        try:
            return [name.strip() for name in next(csv.reader([stream.readline(_BLOCK_BYTES).decode("utf-8-sig")]), [])]
        except (UnicodeDecodeError, csv.Error):
            raise StreamidError(f"{self.path}: expected comma-separated UTF-8 text, one row a line") from None

    def _blocks(self, stream: BinaryIO, columns: list[str], drops: Drops) -> Iterator[Any]:
        def skip(row: Any) -> str:
            cells = f"{row.actual_columns} cells, not {row.expected_columns}"
            drops.add(Drop.MALFORMED, example=f"line {row.number} of {self.path.name}, with {cells}")
            return "skip"

        try:
            yield from pyarrow.csv.open_csv(
                stream,
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=_BLOCK_BYTES, skip_rows=1, column_names=self._columns
                ),
                pyarrow.csv.ParseOptions(invalid_row_handler=skip),
                pyarrow.csv.ConvertOptions(
                    column_types={"time": pa.string()} | dict.fromkeys(columns, pa.float64()),
                    include_columns=["time", *columns],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid as error:
            if cell := re.search(r"column #(\d+): Row #(\d+): .*invalid value '(.*)'", str(error), re.DOTALL):
                place = f"line {cell[2]}, column {quoted(self._columns[int(cell[1])])}"
                raise StreamidError(f"{self.path}: {place}: expected a number, got {quoted(cell[3])}") from None
            raise StreamidError(f"{self.path}: {error}") from None

    def _times(self, column: Any) -> Real:
        try:
            return _floats(column.cast(pa.float64()))
        except pa.ArrowInvalid:
            return np.array([self._time(text) for text in column.to_pylist()])

    def _time(self, text: str | None) -> float:
        try:
            return float(text or "nan")
        except ValueError:
            try:
                return parse_time(str(text).strip())
            except ValueError:
                expected = "Unix seconds or RFC 3339 with a zone, such as 2026-01-01T00:00:00Z"
                raise StreamidError(f"{self.path}: column 'time': expected {expected}, got {quoted(text)}") from None


def _floats(column: Any) -> Real:
    """An Arrow column with NaN for null. Its own `to_numpy` would import pandas, which is slow."""
    valid, data = column.buffers()
    span = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data or b"", float, span.stop)[span]
    if column.null_count:
        return np.where(np.unpackbits(np.frombuffer(valid, np.uint8), bitorder="little")[span], values, np.nan)
    return values
