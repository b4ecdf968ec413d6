"""Several sources of frames as one, in order of time."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamid.arrays import Real
from streamid.formats.frames import Frames


def merge(sources: Iterable[Iterator[Frames]]) -> Iterator[Frames]:
    """Interleave by time, and keep each source's own order. No block is empty."""
    blocks: list[Iterator[Frames]] = [filter(len, source) for source in sources]
    return blocks[0] if len(blocks) == 1 else _interleave(blocks)


def _interleave(sources: list[Iterator[Frames]]) -> Iterator[Frames]:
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
