"""Parquet files, with the columns of a CSV file."""

from collections.abc import Iterator
from datetime import UTC
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from streamid.arrays import Real
from streamid.errors import StreamidError
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.sources import Sources
from streamid.formats.streams import InputFile
from streamid.formats.tables import Columns, Selection, floats
from streamid.formats.times import TimeOptions, parse_spelled, to_seconds


class ParquetFile:
    def __init__(self, file: InputFile, options: TimeOptions) -> None:
        self.file, self._options, self.notes = file, options, list[str]()
        try:
            schema = pyarrow.parquet.read_schema(file.path)
        except (pa.ArrowException, OSError) as error:
            raise StreamidError(f"{file.path}: {error}") from None
        self._names = schema.names
        self._columns = Columns(
            file.path,
            ["time" if name == "__index_level_0__" and "time" not in schema.names else name for name in schema.names],
        )
        self.channels = self._columns.channels
        kind = schema.types[self._columns.time[0]]
        if pa.types.is_timestamp(kind) and not kind.tz and not options.zone:
            self.notes.append(f"{file.path}: the times have no zone, and were taken as UTC; --timezone says otherwise")

    def has(self, channel: str) -> bool:
        return self._columns.find(channel) is not None

    def read(self, sources: Sources, drops: Drops) -> Iterator[Frames]:
        selection = Selection(self._columns, sources)
        time, names = self._names[self._columns.time[0]], [self._names[k] for k in selection.columns]
        try:
            with self.file.open() as stream:
                batches = pyarrow.parquet.ParquetFile(stream).iter_batches(
                    4096, columns=list({time, *names}), use_threads=False
                )
                for batch in batches if names else ():
                    values = np.column_stack([floats(batch[name].cast(pa.float64())) for name in names])
                    yield selection.frames(self._times(batch[time]), values, drops)
        except (pa.ArrowException, ValueError) as error:
            raise StreamidError(f"{self.file.path}: {error}") from None

    def _times(self, column: Any) -> Real:
        zone = self._options.zone
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            return np.array([self._time(text) for text in column.to_pylist()])
        if pa.types.is_timestamp(column.type):
            if zone and not column.type.tz:
                from pyarrow.compute import assume_timezone  # slow to import, and the other formats do without it

                column = assume_timezone(column, str(zone), ambiguous="earliest")
            column = column.cast(pa.int64())
        numbers = floats(column.cast(pa.float64(), safe=False))
        return to_seconds(numbers, numbers)

    def _time(self, text: str | None) -> float:
        if not text:
            return np.nan
        moment = parse_spelled(text, self._options.date_order)
        return (moment if moment.tzinfo else moment.replace(tzinfo=self._options.zone or UTC)).timestamp()
