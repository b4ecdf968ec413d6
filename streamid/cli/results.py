"""`streamid report`, `compare` and `export`: what can be done with a result."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from streamid.cli.common import check_output, file_errors
from streamid.cli.summary import print_differences
from streamid.errors import StreamidError
from streamid.formats.result import Result, read_result

if TYPE_CHECKING:
    from streamid.planning.differences import Comparison

ResultFile = Annotated[Path, typer.Argument(help="From `identify`, or the daemon.", metavar="RESULT.json")]
Anyway = Annotated[bool, typer.Option("--anyway", help="Go on although the result's status is not ok.")]


def report(
    result: ResultFile,
    out: Annotated[Path | None, typer.Option(help="The file to write. Default: RESULT.html.")] = None,
    model: Annotated[Path | None, typer.Option(help="Also compare with this pandapower or OpenDSS model.")] = None,
) -> None:
    """Write a result as one HTML file, like the daemon's status page."""
    from streamid.page import page_data, render

    out = out or result.with_suffix(".html")
    check_output(out, [result, *([model] if model else [])])
    found = _read(result, anyway=not model)
    if model:
        found = replace(found, differences=_comparison(found, model).differences)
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
) -> None:
    """List where the model on file differs from the estimate by more than its error bars and temperature explain."""
    if out:
        check_output(out, [result, model])
    found = _comparison(_read(result, anyway), model)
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
    if (found := _read(result, anyway)).y is None:
        raise StreamidError(f"{result}: it has no estimate")
    with file_errors():
        write(found, out)
    print(f"Wrote {out}")


def _read(path: Path, anyway: bool) -> Result:
    with file_errors():
        data = path.read_bytes()
    try:
        result = read_result(data)
    except StreamidError as error:
        raise StreamidError(f"{path}: {error}") from None
    if result.status != "ok" and not anyway:
        raise StreamidError(
            f"{path}: its status is {result.status} ({'; '.join(result.reasons[:1])}), so Y may be wrong"
        )
    return result


def _comparison(result: Result, model: Path) -> "Comparison":
    from streamid.planning.compare import comparison
    from streamid.planning.on_file import read_model

    return comparison(result, read_model(model))
