"""Several files read as one feed, in order of time."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamid.arrays import Real
from streamid.formats.c37118.capture import CaptureFile
from streamid.formats.csv_file import CsvFile
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.jsonl_file import JsonlFile
from streamid.formats.parquet_file import ParquetFile
from streamid.formats.sources import Sources
from streamid.formats.streams import InputFile
from streamid.formats.times import TimeOptions

Reader = CsvFile | JsonlFile | ParquetFile | CaptureFile


def open_file(path: Path, options: TimeOptions) -> Reader:
    """By the file's content, whatever its name."""
    file = InputFile(path)
    if file.head.startswith(b"PAR1"):
        return ParquetFile(file, options)
    if CaptureFile.recognises(file.head):
        return CaptureFile(file)
    return (
        JsonlFile(file)
        if re.search(r'^\s*\{.*"phasors"', file.head.decode(file.encoding, "replace"), re.MULTILINE)
        else CsvFile(file, options)
    )


class Recording:
    """Files that hold one feeder's frames: one a device, one a day, or one for all."""

    def __init__(self, paths: Sequence[Path], options: TimeOptions) -> None:
        self.files = [open_file(path, options) for path in paths]
        self.size = sum(reader.file.size for reader in self.files)
        self.channels = {name: kind for reader in self.files for name, kind in reader.channels.items()}

    @property
    def position(self) -> int:
        return sum(reader.file.position for reader in self.files)

    def has(self, channel: str) -> bool:
        return any(reader.has(channel) for reader in self.files)

    def read(self, sources: Sources, drops: Drops) -> Iterator[Frames]:
        """All frames, in blocks."""
        blocks: list[Iterator[Frames]] = [filter(len, reader.read(sources, drops)) for reader in self.files]
        return blocks[0] if len(blocks) == 1 else _merge(blocks)


def _merge(sources: list[Iterator[Frames]]) -> Iterator[Frames]:
    """Interleave by time, and keep each source's own order."""
    heads: dict[Iterator[Frames], tuple[Frames, Real]] = {}
    while True:
        for source in sources:
            if source not in heads and (block := next(source, None)):
                heads[source] = block, _steady_times(block.t)
        if not heads:
            return
        frontier = min(times[-1] for _, times in heads.values())
        parts, keys = [], []
        for source, (frames, times) in list(heads.items()):
            if cut := int(np.searchsorted(times, frontier, "right")):
                parts.append(frames.take(np.arange(cut)))
                keys.append(times[:cut])
                heads[source] = frames.take(np.arange(cut, len(frames))), times[cut:]
                if cut == len(frames):
                    del heads[source]
        yield Frames.join(parts).take(np.argsort(np.concatenate(keys), kind="stable"))


def _steady_times(t: Real) -> Real:
    """Times that never fall, and that a few wild stamps do not drag along. Rising times are left as they are."""
    t = np.nan_to_num(t)
    if len(t) > 4 and (np.diff(t) < 0).any():
        first = np.median(t[:5], keepdims=True)
        t = np.median(sliding_window_view(np.concatenate([first, first, t, t[-2:]]), 5), axis=1)
    return np.minimum.accumulate(np.append(t, max(t[-3:]))[::-1])[:0:-1]
