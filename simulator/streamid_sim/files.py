"""Feeds to files, and files back to messages."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import msgspec
import numpy as np

from streamid.errors import StreamidError
from streamid.formats.c37118.capture import CaptureFile
from streamid.formats.c37118.data import Layout
from streamid.formats.c37118.frames import Frame, Splitter, idcode_of
from streamid.formats.c37118.repeater import Repeater
from streamid.formats.c37118.streams import Streams
from streamid.formats.csv_writer import write_header, write_rows
from streamid.formats.drops import Drops
from streamid.formats.files import open_file
from streamid.formats.jsonl_file import JsonlFile
from streamid.formats.messages import Message, parse_message
from streamid.formats.sources import Sources
from streamid.formats.streams import BLOCK_BYTES, InputFile
from streamid.formats.times import TimeOptions
from streamid_sim.delivery import Delivery, Timed, channel_names, device_of, polar
from streamid_sim.feed import Block


def write_jsonl(path: Path, batches: Iterable[list[Timed]]) -> None:
    with path.open("wb") as out:
        for batch in batches:
            out.writelines(message + b"\n" for _, message in batch)


def write_csv(path: Path, blocks: Iterable[Block], buses: Sequence[str], delivery: Delivery, seed: int) -> None:
    """One row a frame. Of the faults of delivery a table can show only loss, as empty cells."""
    rng = np.random.default_rng([seed, 3])
    names = channel_names(buses, delivery.three_phase)
    owner = device_of(names, delivery.concentrated)
    with path.open("w", encoding="utf-8", newline="") as out:
        write_header(out, names)
        for block in blocks:
            lost = rng.random((len(block.t), owner[-1] + 1)) < delivery.loss
            write_rows(out, block.t, np.where(lost[:, owner, None], np.nan, polar(block)))


def replay(path: Path, drops: Drops) -> Iterator[list[Timed]]:
    """A file's messages: the lines of JSON Lines as they are, or one message for each row or frame."""
    reader = open_file(path, TimeOptions())
    if isinstance(reader, JsonlFile):
        for lines in reader.lines():
            yield [(_time_of(line), line) for line in lines]
        return
    sources = Sources.plain(reader.channels)
    for frames in reader.read(sources, drops):
        names = [sources.names[k] for k in frames.channel]
        values = list(zip(np.abs(frames.value).tolist(), np.angle(frames.value, deg=True).tolist(), strict=True))
        ends = np.cumsum(frames.size).tolist()
        yield [
            (t, msgspec.json.encode(Message(t, dict(zip(names[first:end], values[first:end], strict=True)))))
            for t, first, end in zip(frames.t.tolist(), [0, *ends], ends, strict=False)
        ]


def replay_frames(path: Path, drops: Drops) -> Iterator[list[Timed]]:
    """The data frames of a captured C37.118 stream as they are, with their configuration repeated among them."""
    file, splitter, streams, repeater = InputFile(path), Splitter(drops), Streams(drops), Repeater()
    if not CaptureFile.recognises(file.head):
        raise StreamidError(f"{path}: --format c37118 replays a file of C37.118 frames, which this is not")
    with file.open() as stream:
        for data in chain(iter(partial(stream.read, BLOCK_BYTES), b""), [b""]):
            yield [
                (_time_of_frame(frame, layout), value)
                for _, layout, frame in streams.feed(splitter.split(data, final=not data))
                for value in repeater.values(idcode_of(frame), layout.frames, frame)
            ]
    streams.finish()


def _time_of_frame(data: bytes, layout: Layout) -> float:
    frame = Frame.decode(data)
    return frame.second + frame.fraction / layout.configuration.time_base


def _time_of(line: bytes) -> float:
    try:
        return parse_message(line).t
    except ValueError:
        return math.nan
