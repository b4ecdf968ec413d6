"""`streamid identify`: the daemon's pipeline on files."""

from pathlib import Path
from typing import Annotated

import msgspec
import typer
from threadpoolctl import threadpool_limits

from streamid.cli.common import (
    DateOrderFlag,
    Inputs,
    Phases,
    RateFlag,
    StartFlag,
    TimeBaseFlag,
    ZoneFlag,
    check_output,
    duration_flag,
    file_errors,
    open_recording,
    pick_feeder,
    print_notes,
    progress_bar,
    time_options,
)
from streamid.cli.summary import print_summary
from streamid.config import FeederConfig, load_config, parse_section
from streamid.errors import StreamidError, listed, quoted
from streamid.formats.survey import as_positive_sequence, default_buses
from streamid.planning.on_file import configured_model, with_differences
from streamid.reporting.report import report
from streamid.tracking.feeder import Feeder

NOT_OK = 3  # the exit status. A mistake in the input gives 2.


def identify(
    files: Inputs,
    out: Annotated[Path, typer.Option(help="Where to write the result document.", metavar="RESULT.json")],
    window: Annotated[str | None, typer.Option(help="Length of a window; 60s unless configured.")] = None,
    phases: Annotated[Phases | None, typer.Option(help="The positive sequence, as by default, or each phase.")] = None,
    config: Annotated[Path | None, typer.Option(help="Take the feeder's settings from this file.")] = None,
    feeder: Annotated[str | None, typer.Option(help="The feeder's name; picks one from the configuration.")] = None,
    timezone: ZoneFlag = None,
    date_order: DateOrderFlag = None,
    start: StartFlag = None,
    time_base: TimeBaseFlag = None,
    rate: RateFlag = None,
    require_ok: Annotated[
        bool,
        typer.Option("--require-ok", help=f"Exit with status {NOT_OK} unless the result is ok. It is still written."),
    ] = False,
) -> None:
    """Estimate Y from recorded frames."""
    check_output(out, [*files, config] if config else files)
    recording = open_recording(files, time_options(timezone, date_order, start, time_base, rate))
    if config:
        name, settings = pick_feeder(load_config(config), config, feeder)
    elif len(buses := default_buses(list(recording.channels))) >= 2:
        name = feeder or files[0].name.partition(".")[0]
        buses = buses if phases == Phases.abc else as_positive_sequence(buses)
        settings = parse_section(FeederConfig, {"buses": list(buses), "bus": buses})
    else:
        seen = listed(map(quoted, recording.channels))
        raise StreamidError(
            f"no channels BUS.v and BUS.i of two buses (seen: {seen}); `streamid init` drafts a --config"
        )
    if window:
        settings = msgspec.structs.replace(settings, window=duration_flag("--window", window))
    if phases:
        settings = msgspec.structs.replace(settings, phases=phases.value)

    state, model = Feeder(name, settings), configured_model(name, settings)
    if missing := state.setup.mapping.missing([recording.has(channel) for channel in state.sources.names]):
        device = missing[0].rpartition(".")[0].casefold()
        near = [each for each in recording.channels if each.casefold().startswith(f"{device}.")] or recording.channels
        raise StreamidError(f"no channel {listed(map(quoted, missing))} (seen: {listed(map(quoted, near))})")
    state.note_channels(recording.names(state.sources.names))
    with threadpool_limits(1), progress_bar() as progress:
        task = progress.add_task("Reading", total=recording.size)
        for frames in recording.read(state.sources, state.drops):
            state.push(frames)
            progress.update(task, completed=recording.position)
        state.flush()
        progress.update(task, description="Estimating")
        result = with_differences(report(state.view()), model)
    with file_errors():
        out.write_bytes(result.to_json() + b"\n")
    print_notes(recording)
    unused = [] if config else [each for each in recording.channels if each not in state.sources.position]
    print_summary(result, state.drops, unused, out)
    if require_ok and result.status != "ok":
        raise typer.Exit(NOT_OK)
