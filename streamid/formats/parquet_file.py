"""Parquet files, with the columns of a CSV file."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from streamid.arrays import Real
from streamid.errors import StreamidError, quoted
from streamid.formats.cells import SAMPLE_ROWS, Column, floats
from streamid.formats.drops import Drops
from streamid.formats.names import Label
from streamid.formats.streams import InputFile

_PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


class ParquetFile:
    def __init__(self, file: InputFile) -> None:
        self.file, self.notes = file, list[str]()
        with self._errors():
            schema = pyarrow.parquet.read_schema(file.path)
        self._names: list[str] = schema.names
        self.labels = [
            Label.parse(
                "time" if each.name == "__index_level_0__" and pa.types.is_temporal(each.type) else each.name,
                each.type.unit if pa.types.is_duration(each.type) else "",
            )
            for each in schema
        ]
        self._samples: dict[int, list[str]] = {}

    def sample(self, place: int) -> list[str]:
        if place not in self._samples:
            with self._errors():
                first = next(self._batches([place], SAMPLE_ROWS), None)
                self._samples[place] = _texts(first[0]) if first else []
        return self._samples[place]

    def texts(self, place: int) -> Iterator[str]:
        with self._errors():
            for (column,) in self._batches([place]):
                yield from _texts(column)

    def number(self, text: str) -> float:
        return float(text) if text else math.nan

    def blocks(self, columns: Sequence[Column], drops: Drops) -> Iterator[Real]:
        with self._errors():
            for batch in self._batches([column.place for column in columns]):
                yield np.column_stack([self._numbers(*each) for each in zip(batch, columns, strict=True)])

    def _batches(self, places: list[int], rows: int = 4096) -> Iterator[list[Any]]:
        names = [self._names[k] for k in places]
        with self.file.open() as stream:
            file = pyarrow.parquet.ParquetFile(stream)
            for batch in file.iter_batches(rows, columns=list(dict.fromkeys(names)), use_threads=False):
                yield [batch[name] for name in names]

    def _numbers(self, values: Any, column: Column) -> Real:
        try:
            if pa.types.is_timestamp(values.type):
                counts = values.cast(pa.int64()).cast(pa.float64(), safe=False)
                return floats(counts) / _PER_SECOND[values.type.unit]
            if column.parse or pa.types.is_duration(values.type):
                return np.array(list(map(column.parse or self.number, _texts(values))), float)
            return floats(values.cast(pa.float64(), safe=False))
        except (pa.ArrowException, ValueError) as error:
            raise ValueError(f"column {quoted(self._names[column.place])}: {error}") from None

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, KeyError) as error:
            raise StreamidError(f"{self.file.path}: {error}") from None


def _texts(column: Any) -> list[str]:
    if pa.types.is_nested(column.type):
        return [""] * len(column)
    if pa.types.is_duration(column.type):
        column = column.cast(pa.int64())
    return [(text or "").strip() for text in column.cast(pa.string()).to_pylist()]
