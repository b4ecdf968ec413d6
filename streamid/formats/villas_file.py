"""VILLASnode's JSON: one sample a line, whose values have places but no names."""

from collections.abc import Iterator, Sequence

import msgspec
import numpy as np

from streamid.errors import StreamidError, quoted
from streamid.formats.drops import Drop, Drops
from streamid.formats.names import Label
from streamid.formats.rows import Blocks, Table
from streamid.formats.streams import InputFile


class _Complex(msgspec.Struct):
    real: float | None
    imag: float | None


class _Stamps(msgspec.Struct):
    origin: tuple[float, float]  # seconds and nanoseconds


class _Sample(msgspec.Struct):
    ts: _Stamps
    data: list[_Complex | float | bool | None]


def villas_table(file: InputFile) -> Table:
    """The complex values are the channels `signal0`, `signal1` and so on, by their places in `data`."""
    first = next((samples[0] for samples in _samples(file, Drops()) if samples), None)
    places = [k for k, value in enumerate(first.data) if isinstance(value, _Complex)] if first else []
    if not first or not places:
        raise StreamidError(f"{file.path}: expected VILLASnode's samples, one a line, with complex values")

    def blocks(wanted: Sequence[int], drops: Drops) -> Blocks:
        for samples in _samples(file, drops):
            whole = [sample for sample in samples if len(sample.data) == len(first.data)]
            drops.add(Drop.MALFORMED, len(samples) - len(whole), f"a sample without {len(first.data)} values")
            rows = [[_parts(sample.data[k]) for k in places] for sample in whole]
            t = np.array([sample.ts.origin[0] + sample.ts.origin[1] / 1e9 for sample in whole])
            yield t, np.array(rows, float).reshape(len(t), 2 * len(places))[:, wanted]

    labels = [Label(f"signal{k}.{part}") for k in places for part in ("real", "imag")]
    return Table([file], file.path.name.split(".")[0], labels, blocks)


def _samples(file: InputFile, drops: Drops) -> Iterator[list[_Sample]]:
    decode = msgspec.json.Decoder(_Sample).decode
    for first, text in file.text():
        samples = []
        for number, line in enumerate(text.split("\n"), first):
            try:
                samples += [decode(line)] if line.strip() else []
            except (ValueError, RecursionError) as error:
                drops.add(Drop.MALFORMED, example=f"line {number} of {file.path.name}: {quoted(str(error))}")
        yield samples


def _parts(value: object) -> tuple[float | None, float | None]:
    return (value.real, value.imag) if isinstance(value, _Complex) else (None, None)
