"""JSON Lines files: one message a line."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from streamid.errors import StreamidError
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.messages import decode_messages, parse_message, usual_channels
from streamid.formats.sources import Sources
from streamid.formats.streams import InputFile

_SURVEY_BLOCKS = 4


class JsonlFile:
    def __init__(self, file: InputFile) -> None:
        self.file, self.notes = file, list[str]()
        seen: Counter[str] = Counter()
        problem = "no phasors"
        for block in islice(self.lines(), _SURVEY_BLOCKS):
            for line in block:
                try:
                    seen.update(parse_message(line).phasors.keys())
                except ValueError as error:
                    problem = str(error)
        if not seen:
            example = '{"t": ..., "phasors": {...}}'
            raise StreamidError(f"{file.path}: expected one message a line, such as {example}: {problem}")
        self.channels = usual_channels(seen)

    def has(self, channel: str) -> bool:
        return channel in self.channels

    def read(self, sources: Sources, drops: Drops) -> Iterator[Frames]:
        for block in self.lines():
            yield decode_messages(block, sources, drops)

    def lines(self) -> Iterator[list[bytes]]:
        """The lines that are not blank, in blocks."""
        for _, block in self.file.text():
            yield [text.encode() for line in block.split("\n") if (text := line.strip())]
