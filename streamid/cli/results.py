"""`streamid report`, `compare` and `export`: what can be done with a result."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from streamid.cli.common import check_output, file_errors
from streamid.cli.summary import print_differences
from streamid.config import load_config
from streamid.errors import StreamidError, listed, quoted
from streamid.formats.result import Result
from streamid.formats.result_file import IsModel, load_result

if TYPE_CHECKING:
    from streamid.planning.differences import Comparison

ResultFile = Annotated[Path, typer.Argument(help="From `identify`, or the daemon.", metavar="RESULT.json")]
Anyway = Annotated[bool, typer.Option("--anyway", help="Go on although the result's status is not ok.")]
Buses = Annotated[
    list[str] | None,
    typer.Option("--bus", help="What the model calls a meter's bus. Give it once for each.", metavar="METER=BUS"),
]
Names = Annotated[
    Path | None, typer.Option("--config", help="Take those names from the `model_bus` keys in this configuration.")
]


def report(
    result: ResultFile,
    out: Annotated[Path | None, typer.Option(help="The file to write. Default: RESULT.html.")] = None,
    model: Annotated[Path | None, typer.Option(help="Also compare with this pandapower or OpenDSS model.")] = None,
    bus: Buses = None,
    config: Names = None,
    anyway: Anyway = False,
) -> None:
    """Write a result as one HTML file, like the daemon's status page."""
    from streamid.page import page_data, render

    out = out or result.parent / f"{result.stem}.html"
    check_output(out, [each for each in (result, model, config) if each])
    if (bus or config) and not model:
        raise StreamidError("--bus and --config name the buses of a model: add --model")
    found = load_result(result)
    if model:
        _require_estimate(found, result, anyway)
        found = replace(found, differences=_comparison(found, model, _model_buses(found, bus, config)).differences)
    with file_errors():
        out.write_text(render(page_data(found)), "utf-8")
    print(f"Wrote {out}")


def compare(
    result: ResultFile,
    model: Annotated[
        Path, typer.Argument(help="A pandapower network (.json) or an OpenDSS script (.dss).", metavar="MODEL")
    ],
    out: Annotated[Path | None, typer.Option(help="Also write the differences as JSON.")] = None,
    anyway: Anyway = False,
    bus: Buses = None,
    config: Names = None,
) -> None:
    """List where the model on file differs from the estimate by more than its error bars and temperature explain."""
    if out:
        check_output(out, [each for each in (result, model, config) if each])
    try:
        estimate = load_result(result)
    except IsModel as error:
        swapped = shlex.join(["streamid", "compare", str(model), str(result)])
        raise StreamidError(f"{error}. Swap the arguments, since the result comes first: {swapped}") from None
    _require_estimate(estimate, result, anyway)
    found = _comparison(estimate, model, _model_buses(estimate, bus, config))
    if found.celsius is None:
        print("No plausible conductor temperature fits the resistances, so they are compared as on file, at 20 °C")
    else:
        print(f"Mean conductor temperature: {round(found.celsius)} °C, if the resistances on file are for 20 °C")
    print_differences(found.differences)
    if out:
        with file_errors():
            out.write_bytes(msgspec.json.encode(found.differences) + b"\n")


def export(
    result: ResultFile,
    out: Annotated[
        Path,
        typer.Option(help=".json (pandapower), .dss (OpenDSS), .m (MATPOWER), .csv, .mtx or .npz.", metavar="FILE"),
    ],
    anyway: Anyway = False,
) -> None:
    """Write the best estimate as a network, a table of lines or a matrix."""
    from streamid.planning.export import WRITERS

    check_output(out, [result])
    if (write := WRITERS.get(out.suffix.lower())) is None:
        raise StreamidError(f"--out: expected a name that ends in one of {', '.join(WRITERS)}")
    _require_estimate(found := load_result(result), result, anyway)
    with file_errors():
        write(found, out)
    print(f"Wrote {out}")


def _require_estimate(result: Result, path: Path, anyway: bool) -> None:
    why = f" ({''.join(filter(str.isprintable, result.reasons[0]))})" if result.reasons else ""
    if result.y is None:
        raise StreamidError(
            f"{path}: it has no estimate{why}. Mend that, or add data, and run `streamid identify` again"
        )
    if result.status != "ok" and not anyway:
        raise StreamidError(
            f"{path}: its status is {result.status}{why}, so Y may be wrong."
            " Mend that and run `streamid identify` again, or add --anyway to use it as it is"
        )


def _comparison(result: Result, model: Path, mapped: dict[str, str]) -> "Comparison":
    from streamid.planning.compare import comparison
    from streamid.planning.on_file import read_model

    return comparison(result, read_model(model, mapped))


def _model_buses(result: Result, pairs: list[str] | None, config: Path | None) -> dict[str, str]:
    """For a meter's bus, what the model calls it. A flag overrides the configuration."""
    mapped, meters = {}, list(result.meters or result.nodes)
    if config:
        feeders = load_config(config).feeders
        if len(feeders) > 1 and result.feeder not in feeders:
            raise StreamidError(f"{config}: it has no feeder {quoted(result.feeder)}, only {listed(feeders)}")
        mapped = feeders.get(result.feeder, next(iter(feeders.values()))).model_buses
    for pair in pairs or ():
        if not (meter := max((name for name in meters if pair.startswith(f"{name}=")), key=len, default="")):
            known = listed(map(quoted, meters))
            raise StreamidError(
                f"--bus: expected METER=BUS, with one of the result's {known} first, got {quoted(pair)}"
            )
        mapped[meter] = pair[len(meter) + 1 :]
    return mapped
