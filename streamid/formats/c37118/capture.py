"""A file of the bytes that a PMU or a concentrator sent."""

from collections.abc import Iterator

from streamid.errors import StreamidError
from streamid.formats.c37118.decoder import Decoder
from streamid.formats.c37118.frames import Kind, Splitter
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.messages import to_frames
from streamid.formats.sources import Sources
from streamid.formats.streams import BLOCK_BYTES, InputFile


class CaptureFile:
    def __init__(self, file: InputFile) -> None:
        self.file, self.notes = file, list[str]()
        splitter, decoder = Splitter(), Decoder(Drops())
        with file.open() as stream:  # The configuration may change anywhere.
            while data := stream.read(BLOCK_BYTES):
                for frame in splitter.feed(data, final=len(data) < BLOCK_BYTES):
                    if frame.kind != Kind.DATA:
                        decoder.feed(frame.encode())
        if not decoder.configured:
            raise StreamidError(f"{file.path}: no CFG-2 or CFG-3 frame, without which C37.118 data cannot be read")
        self.channels = decoder.kinds

    @staticmethod
    def recognises(head: bytes) -> bool:
        frames = Splitter().feed(head, final=True)
        return sum(len(frame.body) + 16 for frame in frames) > len(head) / 2

    def has(self, channel: str) -> bool:
        return channel in self.channels

    def read(self, sources: Sources, drops: Drops) -> Iterator[Frames]:
        decoder, exact = Decoder(drops), Sources.plain(sources.names)  # The standard fixes the units.
        with self.file.open() as stream:
            while data := stream.read(BLOCK_BYTES // 4):
                yield to_frames(decoder.feed(data), exact, drops)
        yield to_frames(decoder.finish(), exact, drops)
