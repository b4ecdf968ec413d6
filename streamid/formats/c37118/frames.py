"""The envelope that all frames share, and how to find it in a stream."""

import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

SYNC = 0xAA
_HEADER = struct.Struct(">BBHHII")


class Kind(IntEnum):
    DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = range(6)


class Command(IntEnum):
    STOP, START, SEND_HEADER, SEND_CFG1, SEND_CFG2, SEND_CFG3 = range(1, 7)


@dataclass(frozen=True)
class Frame:
    kind: Kind
    idcode: int
    body: bytes
    second: int = 0
    fraction: int = 0  # of the configuration's TIME_BASE
    time_quality: int = 0
    version: int = 2

    def encode(self) -> bytes:
        size, stamp = _HEADER.size + len(self.body) + 2, self.time_quality << 24 | self.fraction
        data = _HEADER.pack(SYNC, self.kind << 4 | self.version, size, self.idcode, self.second, stamp) + self.body
        return data + crc_hqx(data, 0xFFFF).to_bytes(2)


def command(idcode: int, what: Command, second: int) -> bytes:
    return Frame(Kind.COMMAND, idcode, what.to_bytes(2), second, version=1).encode()  # which every device takes


class Splitter:
    """Finds the frames in bytes that may be split, joined or damaged anywhere. It holds at most one frame's worth."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._in_step = True
        self.damaged = 0  # stretches of bytes that were no frame

    def feed(self, data: bytes, final: bool = False) -> list[Frame]:
        """With `final`, no more bytes belong to these: a file or a datagram has ended."""
        buffer, frames, at = self._buffer, [], 0
        buffer += data
        while at < len(buffer):
            size = int.from_bytes(buffer[at + 2 : at + 4])
            could_be = buffer[at] == SYNC and (len(buffer) < at + 4 or (size >= 16 and _is_known(buffer[at + 1])))
            if could_be and len(buffer) < at + max(size, 4) and not final:
                break
            if could_be and 16 <= size <= len(buffer) - at and crc_hqx(buffer[at : at + size], 0xFFFF) == 0:
                _, kind, _, idcode, second, stamp = _HEADER.unpack_from(buffer, at)
                body = bytes(buffer[at + _HEADER.size : at + size - 2])
                frames.append(Frame(Kind(kind >> 4), idcode, body, second, stamp & 0xFFFFFF, stamp >> 24, kind & 15))
                at, self._in_step = at + size, True
            else:
                self.damaged, self._in_step = self.damaged + self._in_step, False
                at = found if (found := buffer.find(SYNC, at + 1)) >= 0 else len(buffer)
        del buffer[:at]
        return frames


def _is_known(kind_and_version: int) -> bool:
    return kind_and_version >> 4 <= Kind.CFG3 and kind_and_version & 15 in (1, 2)
