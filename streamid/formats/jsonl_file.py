"""JSON Lines files: one message a line."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from statistics import median_high
from typing import BinaryIO

from streamid.errors import StreamidError
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.messages import decode_messages, parse_message

_BLOCK_BYTES = 1 << 21
_SURVEY_BLOCKS = 4


class JsonlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        seen: Counter[str] = Counter()
        with path.open("rb") as stream:
            for block in islice(read_lines(stream), _SURVEY_BLOCKS):
                for line in block:
                    with suppress(ValueError):
                        seen.update(parse_message(line).phasors.keys())
        if not seen:
            raise StreamidError(f'{path}: expected one UTF-8 message a line, such as {{"t": ..., "phasors": {{...}}}}')
        usual = median_high(seen.values())  # A name that a few stray messages carry is no channel.
        self.channels = sorted((name for name, count in seen.items() if count >= usual / 20), key=_natural_order)

    def read(self, stream: BinaryIO, channels: Sequence[str], drops: Drops) -> Iterator[Frames]:
        for block in read_lines(stream):
            yield decode_messages(block, channels, drops)


def read_lines(stream: BinaryIO) -> Iterator[list[bytes]]:
    """The lines that are not blank, in blocks."""
    while block := stream.readlines(_BLOCK_BYTES):
        yield [text for line in block if (text := line.strip())]


def _natural_order(name: str) -> list[tuple[int, str]]:
    return [(len(part) if k % 2 else 0, part) for k, part in enumerate(re.split(r"(\d+)", name))]
