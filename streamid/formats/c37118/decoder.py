"""A stream of frames to messages, one for each PMU and instant."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from streamid.formats.c37118 import configuration
from streamid.formats.c37118.configuration import FLOAT_PHASORS, POLAR, Configuration, Pmu
from streamid.formats.c37118.frames import Frame, Kind, Splitter
from streamid.formats.drops import Drop, Drops
from streamid.formats.messages import Message

_CHANGE, _UNSYNCHRONISED = 0x0400, 0x2000
_WORST_TIME_QUALITY, _WORST_PMU_TIME_QUALITY = 5, 3  # the codes for "within 10 µs"
_MOST_HELD = 1000  # frames of one stream that wait for its configuration
_MOST_STREAMS = 256
_LARGEST_CONFIGURATION = 1 << 21
_ABSENT = -0x8000


@dataclass
class _Stream:
    configuration: Configuration | None = None
    held: list[Frame] = field(default_factory=list)
    changing: tuple[bool, ...] | None = None  # STAT's configuration-change bit for each PMU, as last seen
    fragments: bytes = b""


class Decoder:
    """Data frames that may belong to a configuration not yet seen are held until it comes."""

    def __init__(self, drops: Drops) -> None:
        self._drops, self._splitter = drops, Splitter()
        self._streams: dict[int, _Stream] = {}
        self.kinds: dict[str, str | None] = {}  # of every channel configured so far
        self.configured = False

    @property
    def wants_configuration(self) -> bool:
        return not self.configured or any(stream.held for stream in self._streams.values())

    def feed(self, data: bytes, final: bool = False) -> list[Message]:
        messages, damaged = list[Message](), self._splitter.damaged
        for frame in self._splitter.feed(data, final):
            if frame.idcode not in self._streams and len(self._streams) >= _MOST_STREAMS:
                self._drops.add(Drop.MALFORMED, example=f"more than {_MOST_STREAMS} ID codes in one stream")
            elif frame.kind == Kind.DATA:
                messages += self._data(self._streams.setdefault(frame.idcode, _Stream()), frame)
            elif frame.kind in (Kind.CFG2, Kind.CFG3):
                messages += self._configure(self._streams.setdefault(frame.idcode, _Stream()), frame)
        self._drops.add(
            Drop.MALFORMED, self._splitter.damaged - damaged, "bytes that are no C37.118 frame, or fail its CRC"
        )
        return messages

    def finish(self) -> list[Message]:
        """No configuration will come any more, so the last one is all there is."""
        return [
            *self.feed(b"", final=True),
            *(each for stream in self._streams.values() for each in self._release(stream)),
        ]

    def _configure(self, stream: _Stream, frame: Frame) -> list[Message]:
        body, third = frame.body, frame.kind == Kind.CFG3
        if third:
            part = int.from_bytes(body[:2])
            body = stream.fragments = (stream.fragments if part > 1 else b"")[:_LARGEST_CONFIGURATION] + body[2:]
            if part not in (0, 0xFFFF):
                return []
        try:
            stream.configuration = parsed = configuration.parse(body, third)
        except ValueError as error:
            self._drops.add(Drop.MALFORMED, example=str(error))
            return []
        self.configured = True
        for pmu, names in zip(parsed.pmus, parsed.names, strict=True):
            self.kinds |= {name: "i" if each.is_current else "v" for name, each in zip(names, pmu.phasors, strict=True)}
        return self._release(stream)

    def _data(self, stream: _Stream, frame: Frame) -> list[Message]:
        known = stream.configuration
        if known and len(frame.body) == known.size and not stream.held:
            messages, changing = _unpack(frame, known)
            if stream.changing in (None, changing):  # The bit is set before a change in 2011, and after it in 2005.
                stream.changing = changing
                return messages
        stream.held.append(frame)
        return self._release(stream) if len(stream.held) > _MOST_HELD else []

    def _release(self, stream: _Stream) -> list[Message]:
        messages, known, stream.changing = list[Message](), stream.configuration, None
        for frame in stream.held:
            if known and len(frame.body) == known.size:
                more, stream.changing = _unpack(frame, known)
                messages += more
            else:
                self._drops.add(Drop.MALFORMED, example="a data frame without a configuration that matches it")
        stream.held = []
        return messages


def _unpack(frame: Frame, known: Configuration) -> tuple[list[Message], tuple[bool, ...]]:
    t, at, messages, changing = frame.second + frame.fraction / known.time_base, 0, [], []
    for pmu, names in zip(known.pmus, known.names, strict=True):
        stat, *numbers = pmu.block.unpack_from(frame.body, at)
        at += pmu.block.size
        changing.append(bool(stat & _CHANGE))
        if frame.time_quality & 15 > _WORST_TIME_QUALITY or (
            frame.version > 1 and stat >> 6 & 7 > _WORST_PMU_TIME_QUALITY
        ):
            stat |= _UNSYNCHRONISED
        phasors = {
            name: value for name, value in zip(names, _polar(pmu, numbers), strict=True) if math.isfinite(sum(value))
        }
        if any(size for size, _ in phasors.values()):  # A dead device sends zeros, and may not say so in STAT.
            messages.append(Message(t, phasors, stat))
    return messages, tuple(changing)


def _polar(pmu: Pmu, numbers: Sequence[float]) -> Iterator[tuple[float, float]]:
    floating = pmu.format & FLOAT_PHASORS
    for channel, first, second in zip(pmu.phasors, numbers[::2], numbers[1::2], strict=True):
        if not floating and (second == _ABSENT or first == _ABSENT):
            yield math.nan, math.nan
            continue
        size, angle = (
            (first, second / (1 if floating else 1e4)) if pmu.format & POLAR else cmath.polar(complex(first, second))
        )
        yield size * (1 if floating else channel.scale), math.degrees(angle - channel.offset)
