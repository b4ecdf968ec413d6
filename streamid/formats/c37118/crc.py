"""The check word of a frame: CRC-CCITT, with the generator g(x) = x¹⁶ + x¹² + x⁵ + 1 and all ones to start with."""

from binascii import crc_hqx
from collections.abc import Sequence
from itertools import compress, repeat

import numpy as np

_START = 0xFFFF
_FOLDED_WORDS = 16  # of 64 bits: the degree of g
_WORTH_FOLDING = 40_000  # bytes saved, which pay for the calls into numpy


def check_word(data: bytes) -> bytes:
    return crc_hqx(data, _START).to_bytes(2)


def is_intact(frame: bytes) -> bool:
    return not crc_hqx(frame, _START)


def damaged(frames: Sequence[bytes]) -> list[int]:
    """The positions of the frames that are not intact. Many long frames of one size are checked as an array."""
    sizes = np.fromiter(map(len, frames), int, len(frames))
    found = list[int]()
    for size in np.unique(sizes).tolist():
        positions = np.flatnonzero(sizes == size).tolist()
        alike = [frames[k] for k in positions]
        if len(alike) * (size - 8 * _FOLDED_WORDS) < _WORTH_FOLDING:
            found += compress(positions, map(crc_hqx, alike, repeat(_START)))
        else:
            found += compress(positions, map(crc_hqx, _folded(alike), repeat(0)))
    return found


def _folded(frames: list[bytes]) -> list[bytes]:
    """For each frame, 128 bytes that g divides exactly if the frame is intact.

    Over GF(2), g(xⁿ) = g(x)ⁿ where n is a power of two. So the remainder modulo g stays the same if leading words are
    taken off and added to those that lie 4, 11 and 16 strides behind them, for any stride that is a power of two.
    """
    padding = bytes(-len(frames[0]) % 8)
    words = np.frombuffer(padding.join([*frames, b""]), "<u8").reshape(len(frames), -1).T.copy()
    words[0] ^= _START
    while len(words) > _FOLDED_WORDS:
        stride = 1 << ((len(words) - 1) // _FOLDED_WORDS).bit_length() - 1
        count = min(4 * stride, len(words) - _FOLDED_WORDS * stride)
        for behind in (4 * stride, 11 * stride, 16 * stride):
            words[behind : behind + count] ^= words[:count]
        words = words[count:]
    return words.T.copy().view(f"V{8 * _FOLDED_WORDS}").ravel().tolist()
