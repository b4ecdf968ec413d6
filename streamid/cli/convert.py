"""`streamid convert`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from streamid.cli.common import (
    DateOrderFlag,
    Inputs,
    RateFlag,
    StartFlag,
    TimeBaseFlag,
    ZoneFlag,
    check_output,
    file_errors,
    open_recording,
    print_notes,
    progress_bar,
    time_options,
)
from streamid.formats.drops import Drops
from streamid.formats.sources import Sources


def convert(
    files: Inputs,
    out: Annotated[Path, typer.Option(help="The CSV file to write.", metavar="FILE.csv")],
    timezone: ZoneFlag = None,
    date_order: DateOrderFlag = None,
    start: StartFlag = None,
    time_base: TimeBaseFlag = None,
    rate: RateFlag = None,
) -> None:
    """Write any readable input as plain CSV, in volts, amperes and degrees."""
    from streamid.formats.csv_writer import write_frames, write_header

    check_output(out, files)
    recording = open_recording(files, time_options(timezone, date_order, start, time_base, rate))
    print_notes(recording)
    drops, rows = Drops(), 0
    sources, partial = Sources.plain(recording.channels), out.with_name(f"{out.name}.partial")
    try:
        with file_errors(), partial.open("w", encoding="utf-8", newline="") as stream, progress_bar() as progress:
            task = progress.add_task("Converting", total=recording.size)
            write_header(stream, sources.names)
            for frames in recording.read(sources, drops):
                rows += write_frames(stream, frames.timed(np.isfinite(frames.t), drops), len(sources.names))
                progress.update(task, completed=recording.position)
        partial.replace(out)
    finally:
        partial.unlink(missing_ok=True)
    for reason in drops.counts:
        print(f"Dropped {drops.describe(reason)}")
    print(f"Wrote {rows:,} rows of {len(sources.names)} channels to {out}")
