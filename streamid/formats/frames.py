"""Phasor readings as arrays: what every reader produces."""

from collections.abc import Sequence
from dataclasses import dataclass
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
        if readings.all() and self.size.all():
            return self
        size = np.bincount(self.owner[readings], minlength=len(self))
        return Frames(self.t[size > 0], size[size > 0], self.channel[readings], self.value[readings])


def from_polar(
    t: Real, size: Index, channel: Index, magnitude: Real, degrees: Real, names: Sequence[str], drops: Drops
) -> Frames:
    """Frames from readings as they were sent. Impossible values are counted, and a channel of -1 is passed over."""
    known = channel >= 0
    usable = (magnitude >= 0) & (magnitude <= LARGEST_MAGNITUDE) & (np.abs(degrees) < 1e12)
    if len(bad := np.flatnonzero(known & ~usable)):
        k = bad[0]
        drops.add(Drop.BAD_VALUE, len(bad), f"{names[channel[k]]} = [{magnitude[k]}, {degrees[k]}]")
    value = np.where(usable, magnitude, 0) * np.exp(1j * np.radians(np.where(usable, degrees, 0)))
    return Frames(t, size, channel, value).keep(known & usable)
