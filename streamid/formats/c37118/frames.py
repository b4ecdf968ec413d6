"""The envelope that all frames share, and how to find it in a stream."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from operator import itemgetter
from typing import Self

from streamid.formats.c37118 import crc
from streamid.formats.drops import Drop, Drops

SYNC = 0xAA
_HEADER = struct.Struct(">BBHHII")
HEADER_SIZE = _HEADER.size
ENVELOPE_SIZE = HEADER_SIZE + 2


class Kind(IntEnum):
    DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = range(6)


class Command(IntEnum):
    STOP, START, SEND_HEADER, SEND_CFG1, SEND_CFG2, SEND_CFG3 = range(1, 7)


_KINDS_AND_VERSIONS = frozenset(kind << 4 | version for kind in Kind for version in (1, 2))


@dataclass(frozen=True)
class Frame:
    kind: Kind
    idcode: int
    body: bytes
    second: int = 0
    fraction: int = 0  # of the configuration's TIME_BASE
    time_quality: int = 0
    version: int = 1  # which every device takes; only CFG-3 needs 2

    @classmethod
    def decode(cls, data: bytes) -> Self:
        """From the bytes of one intact frame."""
        _, kind, _, idcode, second, stamp = _HEADER.unpack_from(data)
        return cls(Kind(kind >> 4), idcode, data[HEADER_SIZE:-2], second, stamp & 0xFFFFFF, stamp >> 24, kind & 15)

    def encode(self) -> bytes:
        size, stamp = ENVELOPE_SIZE + len(self.body), self.time_quality << 24 | self.fraction
        data = _HEADER.pack(SYNC, self.kind << 4 | self.version, size, self.idcode, self.second, stamp) + self.body
        return data + crc.check_word(data)


def idcode_of(frame: bytes) -> int:
    return frame[4] << 8 | frame[5]


def second_of(frame: bytes) -> int:
    return int.from_bytes(frame[6:10])


def command(idcode: int, what: Command, second: int) -> bytes:
    return Frame(Kind.COMMAND, idcode, what.to_bytes(2), second).encode()


class Splitter:
    """Finds the frames in bytes that may be split, joined or damaged anywhere. It holds at most one frame's worth."""

    def __init__(self, drops: Drops | None = None) -> None:
        """Each stretch of bytes that is no frame is counted in `drops`."""
        self._drops = drops or Drops()
        self._rest = b""
        self._in_step = True

    def feed(self, data: bytes, final: bool = False) -> list[Frame]:
        return [Frame.decode(frame) for frame in self.split(data, final)]

    def split(self, data: bytes, final: bool = False) -> list[bytes]:
        """The intact frames. With `final`, no more bytes belong to these: a file or a datagram has ended."""
        data, frames, at = self._rest + data, [], 0
        while at < len(data):
            size, left = _size_at(data, at), len(data) - at
            if not final and (size > left or (left < 4 and data[at] == SYNC)):
                break
            if 0 < size <= left and crc.is_intact(frame := data[at : at + size]):
                frames.append(frame)
                at, self._in_step = at + size, True
            else:
                self._drops.add(Drop.MALFORMED, self._in_step, "bytes that are no C37.118 frame, or fail its CRC")
                at, self._in_step = found if (found := data.find(SYNC, at + 1)) >= 0 else len(data), False
        self._rest = data[at:]
        self._in_step |= final
        return frames


def split_all(values: Sequence[bytes], drops: Drops) -> tuple[list[bytes], list[int]]:
    """The intact frames of values that each hold whole ones, and the position of each frame's value.

    It finds what a `Splitter` would. Values are cut by their frames' sizes and checked together, and only those that
    turn out to be damaged are searched.
    """
    frames, origins, suspects = list(values), list(range(len(values))), set[int]()
    if not _are_single_frames(values):
        frames, origins = [], []
        for k, value in enumerate(values):
            at, end = 0, len(value)
            while at < end and 0 < (size := _size_at(value, at)) <= end - at:
                frames.append(value[at : at + size])
                origins.append(k)
                at += size
            if at < end:
                suspects.add(k)
    suspects.update(origins[k] for k in crc.damaged(frames))
    if not suspects:
        return frames, origins
    found = [(frame, k) for frame, k in zip(frames, origins, strict=True) if k not in suspects]
    found += [(frame, k) for k in suspects for frame in Splitter(drops).split(values[k], final=True)]
    found.sort(key=itemgetter(1))
    return [frame for frame, _ in found], [k for _, k in found]


def _are_single_frames(values: Sequence[bytes]) -> bool:
    shapes = set(zip(map(itemgetter(slice(4)), values), map(len, values), strict=True))
    return all(_size_at(head, 0) == size > 0 for head, size in shapes)


def _size_at(data: bytes, at: int) -> int:
    """The size of the frame that seems to start here, or 0."""
    if len(data) - at < 4 or data[at] != SYNC or data[at + 1] not in _KINDS_AND_VERSIONS:
        return 0
    return size if (size := data[at + 2] << 8 | data[at + 3]) >= ENVELOPE_SIZE else 0
