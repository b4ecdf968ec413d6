"""`streamid identify`: the daemon's pipeline on files."""

from pathlib import Path
from typing import Annotated

import msgspec
import typer
from threadpoolctl import threadpool_limits

from streamid.cli.common import check_output, duration_flag, file_errors, pick_feeder, progress_bar
from streamid.cli.summary import print_summary
from streamid.config import FeederConfig, load_config
from streamid.tracking.feeder import Feeder
from streamid.tracking.report import report


def identify(
    files: Annotated[list[Path], typer.Argument(help="CSV or JSON Lines files of one feeder.", metavar="FILE...")],
    out: Annotated[Path, typer.Option(help="Where to write the result document.", metavar="RESULT.json")],
    window: Annotated[str | None, typer.Option(help="Length of a window; 60s unless configured.")] = None,
    config: Annotated[Path | None, typer.Option(help="Take the feeder's settings from this file.")] = None,
    feeder: Annotated[str | None, typer.Option(help="The feeder's name; picks one from the configuration.")] = None,
) -> None:
    """Estimate Y from recorded frames."""
    from streamid.formats.files import Recording

    check_output(out, [*files, config] if config else files)
    recording = Recording(files)
    if config:
        name, settings = pick_feeder(load_config(config), config, feeder)
    else:
        name, settings = feeder or files[0].stem, FeederConfig(buses=recording.buses())
    if window:
        settings = msgspec.structs.replace(settings, window=duration_flag("--window", window))
    recording.require(settings.channel_names)

    state = Feeder(name, settings)
    with threadpool_limits(1), progress_bar() as progress:
        task = progress.add_task("Reading", total=recording.size)
        for frames in recording.read(settings.channel_names, state.drops, lambda size: progress.advance(task, size)):
            state.push(frames)
        state.flush()
        progress.update(task, description="Estimating")
        result = report(state.view())
    with file_errors():
        out.write_bytes(result.to_json() + b"\n")
    print_summary(result, state.drops, [name for name in recording.channels if name not in settings.channel_names], out)
