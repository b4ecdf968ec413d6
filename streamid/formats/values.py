"""The values of one feeder's Kafka messages, to frames. Each is a JSON message, or holds frames of IEEE C37.118.2."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress

from streamid.formats.c37118.decoder import ArrayDecoder
from streamid.formats.c37118.frames import SYNC, split_all
from streamid.formats.c37118.streams import Streams
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.messages import LARGEST_MESSAGE, decode_each, parse_message, usual_channels
from streamid.formats.sources import Sources


class ValueDecoder:
    """Part of a feeder's state, which is a function of the values decoded so far, however they were batched."""

    def __init__(self, sources: Sources, drops: Drops) -> None:
        self._sources, self._drops = sources, drops
        self._streams, self._arrays = Streams(drops, patient=False), ArrayDecoder(sources, drops)

    @property
    def configuration_frames(self) -> list[bytes]:
        """All that it takes to read the next frames of C37.118."""
        return self._streams.save()

    @configuration_frames.setter
    def configuration_frames(self, frames: list[bytes]) -> None:
        self._streams = Streams(self._drops, patient=False)
        self._streams.restore(frames)

    def decode(self, values: Iterable[bytes | None]) -> Frames:
        values = list(values)
        if not (raw := _raw(values)):
            return decode_each(values, self._sources, self._drops).not_empty()
        frames, origins = split_all(list(raw.values()), self._drops)
        described = self._streams.feed(frames)
        decoded = self._arrays.decode(described)
        if len(raw) < len(values):
            positions, others = list(raw), [k for k in range(len(values)) if k not in raw]
            messages = decode_each([values[k] for k in others], self._sources, self._drops)
            decoded = Frames.merge([decoded, messages], [[positions[origins[k]] for k, _, _ in described], others])
        return decoded.not_empty()


def channels_in(values: Sequence[bytes | None]) -> dict[str, str | None]:
    """The channels that these values name, each with its kind: "v", "i", or None where JSON does not tell."""
    raw, seen, streams = _raw(values), Counter[str](), Streams(Drops())
    streams.feed(split_all(list(raw.values()), Drops())[0])
    for value in (value for k, value in enumerate(values) if value and k not in raw):
        with suppress(ValueError):
            seen.update(parse_message(value).phasors.keys())
    return (usual_channels(seen) if seen else {}) | streams.kinds


def _raw(values: Sequence[bytes | None]) -> dict[int, bytes]:
    """The values that hold frames, by position. One that is too large is left to be counted with the others."""
    return {k: value for k, value in enumerate(values) if value and value[0] == SYNC and len(value) <= LARGEST_MESSAGE}
