"""Several files read as one feed, in order of time."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamid.arrays import Real
from streamid.errors import StreamidError, listed, quoted
from streamid.formats.csv_file import CsvFile
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.jsonl_file import JsonlFile

JSONL_SUFFIXES = (".jsonl", ".ndjson", ".json")


class Recording:
    """Files that hold one feeder's frames: one a device, one a day, or one for all."""

    def __init__(self, paths: Sequence[Path]) -> None:
        try:
            self._files = [JsonlFile(p) if p.suffix.lower() in JSONL_SUFFIXES else CsvFile(p) for p in paths]
            self.size = sum(path.stat().st_size for path in paths)
        except OSError as error:
            raise StreamidError(f"{error.filename}: {error.strerror}") from None
        self.channels = list(dict.fromkeys(name for file in self._files for name in file.channels))

    def buses(self) -> tuple[str, ...]:
        """The buses that default channel names imply."""
        buses = tuple(dict.fromkeys(name[:-2] for name in self.channels if name.endswith((".v", ".i"))))
        if len(buses) < 2:
            seen = listed(map(quoted, self.channels))
            raise StreamidError(f"expected the channels BUS.v and BUS.i of at least two buses (seen: {seen})")
        return buses

    def require(self, channels: Sequence[str]) -> None:
        if missing := [name for name in channels if name not in self.channels]:
            bus = missing[0].rpartition(".")[0].lower()
            seen = [name for name in self.channels if name.lower().startswith(f"{bus}.")] or self.channels
            raise StreamidError(f"no channel {listed(map(quoted, missing))} (seen: {listed(map(quoted, seen))})")

    def read(
        self, channels: Sequence[str], drops: Drops, advance: Callable[[int], None] = lambda _: None
    ) -> Iterator[Frames]:
        """All frames, in blocks. `advance` is told how many more bytes have been read."""

        def blocks(file: CsvFile | JsonlFile) -> Iterator[Frames]:
            with file.path.open("rb") as stream:
                done = 0
                for frames in file.read(stream, channels, drops):
                    advance((position := stream.tell()) - done)
                    done = position
                    if len(frames):
                        yield frames

        sources = [blocks(file) for file in self._files]
        return sources[0] if len(sources) == 1 else _merge(sources)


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
