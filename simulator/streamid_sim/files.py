"""Feeds to files, and files back to messages."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np

from streamid.formats.drops import Drops
from streamid.formats.files import JSONL_SUFFIXES, Recording
from streamid.formats.jsonl_file import read_lines
from streamid.formats.messages import Message, parse_message, parse_time
from streamid_sim.delivery import Delivery, Timed, channel_names, polar
from streamid_sim.feed import Block


def write_jsonl(path: Path, batches: Iterable[list[Timed]]) -> None:
    with path.open("wb") as out:
        for batch in batches:
            out.writelines(message + b"\n" for _, message in batch)


def write_csv(path: Path, blocks: Iterable[Block], buses: Sequence[str], delivery: Delivery, seed: int) -> None:
    """One row a frame. Of the faults of delivery a table can show only loss, as empty cells."""
    rng = np.random.default_rng([seed, 3])
    with path.open("w", encoding="utf-8", newline="") as out:
        header = ["time", *(f"{name}.{part}" for name in channel_names(buses) for part in ("mag", "ang"))]
        csv.writer(out, lineterminator="\n").writerow(header)
        for block in blocks:
            lost = rng.random((len(block.t), 1 if delivery.concentrated else len(buses), 1)) < delivery.loss
            values = np.where(lost, np.nan, polar(block).reshape(len(block.t), len(buses), 4))
            rows = np.column_stack([block.t, values.reshape(len(block.t), -1)]).tolist()
            out.write(msgspec.json.encode(rows)[2:-2].replace(b"],[", b"\n").replace(b"null", b"").decode() + "\n")


def replay(path: Path, drops: Drops) -> Iterator[list[Timed]]:
    """A file's messages: the lines of JSON Lines byte for byte, or one message for each row of a table."""
    recording = Recording([path])
    if path.suffix.lower() in JSONL_SUFFIXES:
        with path.open("rb") as stream:
            for lines in read_lines(stream):
                yield [(_time_of(line), line) for line in lines]
        return
    for frames in recording.read(recording.channels, drops):
        names = [recording.channels[k] for k in frames.channel]
        values = list(zip(np.abs(frames.value).tolist(), np.angle(frames.value, deg=True).tolist(), strict=True))
        ends = np.cumsum(frames.size).tolist()
        yield [
            (t, msgspec.json.encode(Message(t, dict(zip(names[first:end], values[first:end], strict=True)))))
            for t, first, end in zip(frames.t.tolist(), [0, *ends], ends, strict=False)
        ]


def _time_of(line: bytes) -> float:
    try:
        t = parse_message(line).t
        return parse_time(t) if isinstance(t, str) else t
    except ValueError:
        return math.nan
