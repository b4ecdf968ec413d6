"""The values of one feeder's Kafka messages, to frames."""

from collections.abc import Iterable

from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.messages import decode_messages
from streamid.formats.sources import Sources


class ValueDecoder:
    """Part of a feeder's state, which is a function of the values decoded so far, however they were batched."""

    def __init__(self, sources: Sources, drops: Drops) -> None:
        self._sources, self._drops = sources, drops
        self.configuration_frames: list[bytes] = []  # of C37.118, as they were sent

    def decode(self, values: Iterable[bytes | None]) -> Frames:
        return decode_messages(values, self._sources, self._drops)
