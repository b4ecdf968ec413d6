"""The plain CSV layout: `time`, then `CHANNEL.mag` and `CHANNEL.ang` for each channel."""

import csv
from collections.abc import Sequence
from typing import TextIO

import msgspec
import numpy as np

from streamid.arrays import Real
from streamid.formats.frames import Frames
from streamid.formats.tables import as_text


def write_header(out: TextIO, channels: Sequence[str]) -> None:
    header = ["time", *(as_text(f"{name}.{part}") for name in channels for part in ("mag", "ang"))]
    csv.writer(out, lineterminator="\n").writerow(header)


def write_rows(out: TextIO, t: Real, polar: Real) -> None:
    """`polar` holds each row's magnitudes and angles, with NaN for an empty cell."""
    if len(t):
        rows = msgspec.json.encode(np.column_stack([t, polar.reshape(len(t), -1)]).tolist())
        out.write(rows[2:-2].replace(b"],[", b"\n").replace(b"null", b"").decode() + "\n")


def write_frames(out: TextIO, frames: Frames, channels: int) -> int:
    """Messages that follow each other and share their time become one row, unless they repeat a channel."""
    if not len(frames):
        return 0
    starts = np.append(True, np.diff(frames.t) != 0)
    owner, cells = frames.owner, (np.cumsum(starts) * channels)[frames.owner] + frames.channel
    repeats = np.ones(len(cells), bool)
    repeats[np.unique(cells, return_index=True)[1]] = False
    starts[owner[repeats]] = True
    polar = np.full((starts.sum(), channels, 2), np.nan)
    polar[(np.cumsum(starts) - 1)[owner], frames.channel] = np.column_stack(
        [np.abs(frames.value), np.angle(frames.value, deg=True)]
    )
    digits = 10.0 ** (12 - np.ceil(np.log10(np.maximum(np.abs(polar), 1e-3))))  # hides the rounding of the round trip
    write_rows(out, frames.t[starts], np.round(polar * digits) / digits)
    return len(polar)
