"""What is known of the input that does not become a tuple. It only serves the result's reasons, and is not stored."""

from collections import Counter
from collections.abc import Iterable

from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames
from streamid.formats.sources import Sources
from streamid.formats.values import ValueDecoder, channels_in

_SAMPLED, _SAMPLED_OF = 500, 100_000  # the values whose names are looked at: the first so many of each so many
_MOST_NAMES = 2000
_LEAST_LOST = 10  # messages in a row, before the result tells of them


class NamingDecoder(ValueDecoder):
    """Also keeps the names that no bus uses, from a sample of the values."""

    def __init__(self, sources: Sources, drops: Drops) -> None:
        super().__init__(sources, drops)
        self.unknown: dict[str, None] = {}
        self._count = 0

    def decode(self, values: Iterable[bytes | None]) -> Frames:
        values, before = list(values), self._drops.counts[Drop.UNKNOWN_CHANNEL]
        frames, first = super().decode(values), self._count
        self._count += len(values)
        if self._drops.counts[Drop.UNKNOWN_CHANNEL] > before:
            sample = [value for k, value in enumerate(values, first) if k % _SAMPLED_OF < _SAMPLED]
            names = channels_in([*self.configuration_frames, *sample]) if sample else {}
            self.unknown |= dict.fromkeys(name for name in names if name not in self._sources.position)
            self.unknown = dict.fromkeys([*self.unknown][-_MOST_NAMES:])
        return frames


class Losses:
    """What has been dropped since a message was last of use, once that is as much as a window usually holds."""

    def __init__(self, drops: Drops, channels: int) -> None:
        self._drops, self._channels, self._before = drops, channels, drops.counts.copy()
        self.counts = Counter[Drop]()
        self.revision = 0  # goes up when they begin, double or end

    def update(self, usual: float) -> None:
        """After a batch of which nothing was used. `usual` is the number of messages in a window."""
        lost = self._drops.counts - self._before
        if self._messages(lost) >= max(_LEAST_LOST, usual):
            self.revision += self._messages(lost).bit_length() > self._messages(self.counts).bit_length()
            self.counts = lost

    def clear(self) -> None:
        self.revision += bool(self.counts)
        self._before, self.counts = self._drops.counts.copy(), Counter()

    def _messages(self, counts: Counter[Drop]) -> int:
        """A message is taken to hold every channel, and so counts for less where devices send their own."""
        return sum(count // (self._channels if reason.unit == "phasors" else 1) for reason, count in counts.items())
