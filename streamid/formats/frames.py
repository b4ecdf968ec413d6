"""Phasor readings as arrays: what every reader produces."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Self

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.formats.drops import Drop, Drops

LARGEST_MAGNITUDE = 1e7  # volts or amperes; nothing on a grid comes near


@dataclass(frozen=True)
class Frames:
    """Messages in order of arrival, each with any subset of a feeder's channels at one instant.

    Message k has the time `t[k]` and owns the next `size[k]` entries of `channel` and `value`.
    """

    t: Real
    size: Index
    channel: Index
    value: Complex

    @classmethod
    def from_rows(cls, t: Real, rows: Complex) -> Self:
        """From a (time, channel) array in which NaN marks a missing value."""
        present = ~np.isnan(rows)
        return cls(t, present.sum(axis=1), np.nonzero(present)[1], rows[present])

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.t for part in parts]),
            np.concatenate([part.size for part in parts]),
            np.concatenate([part.channel for part in parts]),
            np.concatenate([part.value for part in parts]),
        )

    @classmethod
    def merge(cls, parts: Sequence["Frames"], ranks: Sequence[Sequence[int]]) -> "Frames":
        """The messages of all parts in the order of their ranks, which rise within each part."""
        if len(parts := [part for part in parts if len(part)]) > 1:
            order = np.argsort(np.fromiter(chain.from_iterable(ranks), int), kind="stable")
            return Frames.join(parts).take(order)
        return parts[0] if parts else cls(np.zeros(0), np.zeros(0, int), np.zeros(0, np.int32), np.zeros(0, complex))

    def __len__(self) -> int:
        return len(self.t)

    @property
    def owner(self) -> Index:
        """For each reading, the position of its message."""
        return np.repeat(np.arange(len(self)), self.size)

    def take(self, messages: Index) -> "Frames":
        """The given messages, in the given order."""
        size = self.size[messages]
        shift = np.cumsum(self.size)[messages] - np.cumsum(size)
        readings = np.arange(size.sum()) + np.repeat(shift, size)
        return Frames(self.t[messages], size, self.channel[readings], self.value[readings])

    def timed(self, good: Mask, drops: Drops) -> "Frames":
        """Only the messages whose time is good. The others are counted."""
        if good.all():
            return self
        drops.add(Drop.BAD_TIME, int((~good).sum()), f"t = {self.t[~good][0]}")
        return self.take(np.flatnonzero(good))

    def keep(self, readings: Mask) -> "Frames":
        """Only the marked readings, and only the messages that have any."""
        return self.only(readings).not_empty()

    def only(self, readings: Mask) -> "Frames":
        """Only the marked readings, in as many messages as before."""
        if readings.all():
            return self
        size = np.bincount(self.owner[readings], minlength=len(self))
        return Frames(self.t, size, self.channel[readings], self.value[readings])

    def not_empty(self) -> "Frames":
        """Only the messages that have a reading."""
        if self.size.all():
            return self
        return Frames(self.t[self.size > 0], self.size[self.size > 0], self.channel, self.value)


def from_polar(
    t: Real, size: Index, channel: Index, magnitude: Real, degrees: Real, names: Sequence[str], drops: Drops
) -> Frames:
    """Frames from readings as they were sent. Impossible values are counted, and a channel of -1 is passed over."""
    return each_from_polar(t, size, channel, magnitude, degrees, names, drops).not_empty()


def each_from_polar(
    t: Real, size: Index, channel: Index, magnitude: Real, degrees: Real, names: Sequence[str], drops: Drops
) -> Frames:
    """Like `from_polar`, but a message that is left without readings keeps its place."""
    known = channel >= 0
    usable = (magnitude >= 0) & (magnitude <= LARGEST_MAGNITUDE) & (np.abs(degrees) < 1e12)
    if len(bad := np.flatnonzero(known & ~usable)):
        k = bad[0]
        drops.add(Drop.BAD_VALUE, len(bad), f"{names[channel[k]]} = [{magnitude[k]}, {degrees[k]}]")
    value = rectangular(np.where(usable, magnitude, 0), np.radians(np.where(usable, degrees, 0)))
    return Frames(t, size, channel, value).only(known & usable)


def rectangular(magnitude: Real, radians: Real) -> Complex:
    value = np.empty(len(magnitude), complex)
    np.multiply(magnitude, np.cos(radians), out=value.real)
    np.multiply(magnitude, np.sin(radians), out=value.imag)
    return value
