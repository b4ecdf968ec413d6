"""`streamid convert`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from streamid.cli.common import DateOrderFlag, Inputs, ZoneFlag, check_output, file_errors, open_recording, progress_bar
from streamid.formats.drops import Drops
from streamid.formats.sources import Sources


def convert(
    files: Inputs,
    out: Annotated[Path, typer.Option(help="The CSV file to write.", metavar="FILE.csv")],
    timezone: ZoneFlag = None,
    date_order: DateOrderFlag = None,
) -> None:
    """Write any readable input as plain CSV, in volts, amperes and degrees."""
    from streamid.formats.csv_writer import write_frames, write_header

    check_output(out, files)
    recording, drops, rows = open_recording(files, timezone, date_order), Drops(), 0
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
