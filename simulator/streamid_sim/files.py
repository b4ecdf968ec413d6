"""Feeds to files, and files back to messages."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np

from streamid.formats.csv_writer import write_header, write_rows
from streamid.formats.drops import Drops
from streamid.formats.files import open_file
from streamid.formats.jsonl_file import JsonlFile
from streamid.formats.messages import Message, parse_message
from streamid.formats.sources import Sources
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


def _time_of(line: bytes) -> float:
    try:
        return parse_message(line).t
    except ValueError:
        return math.nan
