"""Which configuration each data frame belongs to. A stream is the frames of one ID code.

A device announces a change of its configuration by a bit in STAT. The 2005 edition sets it for a minute after the
change, and the 2011 edition for a minute before. A data frame does not tell which edition its device follows. So
whenever the bit rises or falls, the configuration is in doubt, and data frames wait until it has been sent again.
"""

from collections import Counter, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import msgspec

from streamid.formats.c37118 import configuration
from streamid.formats.c37118.data import Layout
from streamid.formats.c37118.frames import HEADER_SIZE, Frame, Kind, idcode_of, second_of
from streamid.formats.drops import Drop, Drops

Described = tuple[int, Layout, bytes]  # the position of the frame at which it became readable, its layout, a data frame

_CHANGE, _DATA_ERROR = 0x04, 0xC0  # in STAT's high byte
_LAST_FRAGMENT = 0xFFFF
_MOST_WAITING_BYTES = 8 << 20  # three minutes of 33 PMUs at 50 frames a second
_LONGEST_WAIT = 130  # seconds: the minute of the change bit, and the minute after which a device repeats itself
_MOST_STREAMS = 4096
_MOST_CONFIGURATION_BYTES = 4 << 20


class _Change(msgspec.Struct, array_like=True):
    """What STAT has said about changes of one stream's configuration. Snapshots store it, so only add to it."""

    bits: bytes | None = None  # each PMU's change bit, as last seen
    doubted: bool = False
    explained: bool = False  # The change that the bits announce has arrived, so their fall means nothing more.

    def observe(self, high_stat_bytes: Sequence[int]) -> None:
        before = self.bits or bytes(len(high_stat_bytes))
        # For a PMU that it has not heard, a concentrator makes up the STAT.
        bits = bytes(
            old if new & _DATA_ERROR else new & _CHANGE for old, new in zip(before, high_stat_bytes, strict=True)
        )
        if self.bits not in (None, bits):
            self.doubted |= not self.explained or any(new > old for old, new in zip(before, bits, strict=True))
            self.explained = False
        self.bits = bits
        self.explained &= any(bits)


@dataclass
class _Stream:
    layout: Layout | None = None
    fragments: list[bytes] = field(default_factory=list)  # of a CFG-3 that is not whole yet
    change: _Change = field(default_factory=_Change)
    observed: Sequence[int] = ()  # by `change`, last; the same again would tell it nothing

    @property
    def frames(self) -> list[bytes]:
        return [*(self.layout.frames if self.layout else ()), *self.fragments]


class Streams:
    def __init__(self, drops: Drops, patient: bool = True) -> None:
        """If `patient`, a data frame also waits for its stream's first configuration, or for one of its size."""
        self._drops, self._patient = drops, patient
        self._streams: dict[int, _Stream] = {}  # the one that was configured longest ago comes first
        self._waiting: deque[bytes] = deque()
        self._waiting_bytes = 0
        self.waiting = Counter[int]()  # data frames, by ID code
        self.kinds: dict[str, str | None] = {}  # of every channel configured so far; only if `patient`

    @property
    def configured(self) -> list[int]:
        """The ID codes that have a configuration."""
        return [idcode for idcode, stream in self._streams.items() if stream.layout]

    def feed(self, frames: Iterable[bytes]) -> list[Described]:
        """Take intact frames, and return the data frames that can now be read."""
        described = list[Described]()
        for k, frame in enumerate(frames):
            if kind := frame[1] >> 4:
                if kind in (Kind.CFG2, Kind.CFG3):
                    described += [(k, *each) for each in self._configure(frame)]
                continue
            stream = self._streams.get(frame[4] << 8 | frame[5])  # the ID code
            if stream and (layout := stream.layout) and len(frame) == layout.size:
                if (stat := layout.high_stat_bytes(frame)) != stream.observed:
                    stream.change.observe(stat)
                    stream.observed = stat
                if stream.change.doubted:
                    self._hold(frame)
                else:
                    described.append((k, layout, frame))
            elif self._patient:
                self._hold(frame)
            else:
                self._drop(frame)
        return described

    def finish(self) -> None:
        """No configuration will come any more, so what waits for one is dropped."""
        while self._waiting:
            self._drop(self._take_oldest())

    def save(self) -> list[bytes]:
        """The state as frames: each stream's configuration, a header frame with its `_Change`, and those that wait."""
        frames = list[bytes]()
        for idcode, stream in self._streams.items():
            frames += [*stream.frames, Frame(Kind.HEADER, idcode, msgspec.msgpack.encode(stream.change)).encode()]
        return [*frames, *self._waiting]

    def restore(self, frames: Iterable[bytes]) -> None:
        for data in frames:
            frame = Frame.decode(data)
            if frame.kind == Kind.DATA:
                self._append(data)
            elif frame.kind == Kind.HEADER:
                self._streams[frame.idcode].change = msgspec.msgpack.decode(frame.body, type=_Change)
            else:
                self._configure(data)

    def _configure(self, frame: bytes) -> list[tuple[Layout, bytes]]:
        idcode = idcode_of(frame)
        stream = self._streams.get(idcode) or _Stream()
        old = stream.layout
        try:
            whole = _assemble(stream, frame)
            if whole and not (old and _bodies(old.frames) == _bodies(whole)):
                stream.layout = Layout(_parse(whole), whole)
        except ValueError as error:
            self._drops.add(Drop.MALFORMED, example=f"ID code {idcode}: {error}")
            if not stream.frames:
                self._streams.pop(idcode, None)
            return []
        self._streams.pop(idcode, None)
        self._streams[idcode] = stream
        if stream.layout is not old or not whole:
            self._forget_oldest()
        if not (layout := stream.layout) or not whole:
            return []
        if layout is old:
            stream.change.doubted = False
        else:
            is_change = old is not None and old.frames[0][1] == frame[1]  # and not the same told as the other kind
            stream.change, stream.observed = _Change(explained=is_change), ()
            if self._patient:
                self.kinds |= layout.configuration.kinds
        released = self._release(idcode, layout, old)
        if released and layout is not old:
            stream.change.observe(layout.high_stat_bytes(released[-1]))
        return [(layout, each) for each in released]

    def _release(self, idcode: int, layout: Layout, old: Layout | None) -> list[bytes]:
        """Of the frames that waited, those that surely have this layout. The others are dropped."""
        if not self.waiting.pop(idcode, 0):
            return []
        waiting = [frame for frame in self._waiting if idcode_of(frame) == idcode]
        self._waiting = deque(frame for frame in self._waiting if idcode_of(frame) != idcode)
        self._waiting_bytes -= sum(map(len, waiting))
        could_be_older = layout is not old and (old is None or old.size == layout.size)
        released = list[bytes]()
        for frame in waiting:
            if len(frame) != layout.size:
                self._drop(frame)
                continue
            released.append(frame)
            # A frame with the change bit may be from either side of the change.
            if could_be_older and any(s & (_CHANGE | _DATA_ERROR) == _CHANGE for s in layout.high_stat_bytes(frame)):
                why = f"ID code {idcode}: sent around a change of configuration"
                self._drops.add(Drop.UNCONFIGURED, len(released), why)
                released = []
        return released

    def _hold(self, frame: bytes) -> None:
        self._append(frame)
        while self._waiting_bytes > _MOST_WAITING_BYTES or (
            not self._patient and second_of(frame) - second_of(self._waiting[0]) > _LONGEST_WAIT
        ):
            self._drop(self._take_oldest())

    def _append(self, frame: bytes) -> None:
        self._waiting.append(frame)
        self._waiting_bytes += len(frame)
        self.waiting[idcode_of(frame)] += 1

    def _take_oldest(self) -> bytes:
        frame = self._waiting.popleft()
        self._waiting_bytes -= len(frame)
        self.waiting[idcode := idcode_of(frame)] -= 1
        if not self.waiting[idcode]:
            del self.waiting[idcode]
        return frame

    def _drop(self, frame: bytes) -> None:
        stream = self._streams.get(idcode := idcode_of(frame))
        if not stream or not stream.layout:
            reason, why = Drop.UNCONFIGURED, "no CFG-2 or CFG-3 has come"
        elif len(frame) == stream.layout.size:
            reason, why = Drop.UNCONFIGURED, "STAT announced a change, and no CFG-2 or CFG-3 has come since"
        else:
            reason, why = Drop.MALFORMED, f"a data frame of {len(frame)} bytes, configured to have {stream.layout.size}"
        self._drops.add(reason, example=f"ID code {idcode}: {why}")

    def _forget_oldest(self) -> None:
        size = sum(len(frame) for stream in self._streams.values() for frame in stream.frames)
        while len(self._streams) > 1 and (size > _MOST_CONFIGURATION_BYTES or len(self._streams) > _MOST_STREAMS):
            size -= sum(map(len, self._streams.pop(next(iter(self._streams))).frames))


def _assemble(stream: _Stream, frame: bytes) -> list[bytes]:
    """The frames of the configuration that this one completes, if it does. Raises ValueError."""
    index = int.from_bytes(frame[HEADER_SIZE : HEADER_SIZE + 2]) if frame[1] >> 4 == Kind.CFG3 else 0
    if index == 0:
        return [frame]
    earlier = [] if index == 1 else stream.fragments
    if not (earlier if index == _LAST_FRAGMENT else index == len(earlier) + 1):
        raise ValueError("a fragment of CFG-3 came without those before it")
    if sum(map(len, earlier)) > _MOST_CONFIGURATION_BYTES // 2:
        stream.fragments = []
        raise ValueError("a CFG-3 is longer than 2 MiB")
    stream.fragments = [] if index == _LAST_FRAGMENT else [*earlier, frame]
    return [*earlier, frame] if index == _LAST_FRAGMENT else []


def _bodies(frames: Sequence[bytes]) -> list[bytes]:
    return [frame[HEADER_SIZE:-2] for frame in frames]


def _parse(frames: list[bytes]) -> configuration.Configuration:
    third = frames[0][1] >> 4 == Kind.CFG3
    return configuration.parse(b"".join(body[2 * third :] for body in _bodies(frames)), third)
