"""Configuration frames for a topic, whose readers may start anywhere and whose old messages expire."""

from collections.abc import Hashable

from streamid.formats.c37118.frames import second_of

_LATEST = 60  # seconds; a frame from further back means that the clock was set


class Repeater:
    """Puts a stream's configuration before its first data frame, after each change, and once a second of its time."""

    def __init__(self) -> None:
        self._sent: dict[Hashable, tuple[tuple[bytes, ...], int]] = {}

    def values(self, stream: Hashable, configuration: tuple[bytes, ...], frame: bytes) -> tuple[bytes, ...]:
        """What to send for this data frame."""
        (sent, when), second = self._sent.get(stream, ((), 0)), second_of(frame)
        if sent == configuration and when - _LATEST <= second <= when:
            return (frame,)
        self._sent[stream] = configuration, second
        return *configuration, frame
