"""Data frames as a feeder's arrays, or as JSON messages."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import compress, pairwise
from weakref import WeakKeyDictionary

import numpy as np

from streamid.arrays import Index
from streamid.errors import quoted
from streamid.formats.c37118.data import Layout
from streamid.formats.c37118.streams import Described
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import LARGEST_MAGNITUDE, Frames, rectangular
from streamid.formats.messages import BAD_STAT, Message
from streamid.formats.sources import Sources

_LARGEST_RADIANS = 1e10


class ArrayDecoder:
    """Data frames as `Frames` of the wanted channels. The standard fixes the units, whatever `sources` says."""

    def __init__(self, sources: Sources, drops: Drops) -> None:
        self._sources, self._drops = sources, drops
        self._channels = WeakKeyDictionary[Layout, Index]()

    def decode(self, described: Sequence[Described]) -> Frames:
        """One message for each data frame, in order. It is empty if nothing in the frame can be used."""
        groups = _by_layout(described)
        parts = [self._decode(layout, [described[k][2] for k in own]) for layout, own in groups.items()]
        return Frames.merge(parts, list(groups.values()))

    def _decode(self, layout: Layout, frames: list[bytes]) -> Frames:
        if (channel := self._channels.get(layout)) is None:
            channel = np.array([self._sources.position.get(name, -1) for name in layout.names], np.int32)
            self._channels[layout] = channel
        read, drops = layout.read(frames), self._drops
        flagged = read.alive & (read.stat & BAD_STAT != 0)
        if count := int(np.count_nonzero(flagged)):
            row, pmu = np.argwhere(flagged)[0]
            drops.add(Drop.STAT, count, f"0x{read.stat[row, pmu]:04x} on {quoted(layout.configuration.names[pmu][0])}")
        drops.add(Drop.EMPTY, len(frames) - int(read.alive.any(axis=1).sum()))
        sent = read.present & (read.alive & ~flagged).take(layout.owner, axis=1)
        if (channel < 0).any() and (unknown := sent & (channel < 0)).any():
            example = quoted(layout.names[unknown.any(axis=0).argmax()])
            drops.add(Drop.UNKNOWN_CHANNEL, int(unknown.sum()), example)
            sent &= ~unknown
        magnitude, radians = read.magnitude, read.radians
        usable = sent & (magnitude >= 0) & (magnitude <= LARGEST_MAGNITUDE) & (np.abs(radians) < _LARGEST_RADIANS)
        if usable.all():
            value = rectangular(magnitude.ravel(), radians.ravel())
            return Frames(read.t, np.full(len(frames), len(channel)), np.tile(channel, len(frames)), value)
        if len(bad := np.argwhere(sent & ~usable)):
            at = tuple(bad[0])
            drops.add(Drop.BAD_VALUE, len(bad), f"{layout.names[at[1]]} = [{magnitude[at]}, {np.degrees(radians[at])}]")
        channels = np.broadcast_to(channel, usable.shape)[usable]
        return Frames(read.t, usable.sum(axis=1), channels, rectangular(magnitude[usable], radians[usable]))


def as_messages(described: Sequence[Described]) -> list[list[Message]]:
    """For each data frame, one message for each PMU that is alive."""
    messages = [list[Message]() for _ in described]
    for layout, own in _by_layout(described).items():
        read = layout.read([described[k][2] for k in own])
        ends = np.searchsorted(layout.owner, np.arange(read.stat.shape[1] + 1)).tolist()
        spans = [slice(*span) for span in pairwise(ends)]
        arrays = read.t, read.stat, read.alive, read.present, read.magnitude, np.degrees(read.radians)
        for k, t, stats, alive, present, *polar in zip(own, *(each.tolist() for each in arrays), strict=True):
            phasors = list(zip(layout.names, zip(*polar, strict=True), strict=True))
            messages[k] = [
                Message(t, dict(compress(phasors[span], present[span])), stat)
                for span, stat in compress(zip(spans, stats, strict=True), alive)
            ]
    return messages


def _by_layout(described: Sequence[Described]) -> dict[Layout, list[int]]:
    """The positions of the frames that can be read together."""
    groups = defaultdict[Layout, list[int]](list)
    for k, (_, layout, _) in enumerate(described):
        groups[layout].append(k)
    return groups
