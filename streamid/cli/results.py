"""`streamid report`, `compare` and `export`: what can be done with a result."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from streamid.cli.common import check_output, file_errors
from streamid.cli.summary import print_differences
from streamid.errors import StreamidError
from streamid.formats.result import Result, read_result

ResultFile = Annotated[Path, typer.Argument(help="From `identify`, or the daemon.", metavar="RESULT.json")]
Anyway = Annotated[bool, typer.Option("--anyway", help="Go on although the result's status is not ok.")]


def report(
    result: ResultFile,
    out: Annotated[Path | None, typer.Option(help="The file to write. Default: RESULT.html.")] = None,
    model: Annotated[Path | None, typer.Option(help="Also compare with this pandapower network.")] = None,
) -> None:
    """Write a result as one HTML file, like the daemon's status page."""
    from streamid.page import page_data, render

    out = out or result.with_suffix(".html")
    check_output(out, [result, *([model] if model else [])])
    found = _compared(_read(result, anyway=False), model) if model else _read(result, anyway=True)
    with file_errors():
        out.write_text(render(page_data(found)), "utf-8")
    print(f"Wrote {out}")


def compare(
    result: ResultFile,
    model: Annotated[Path, typer.Argument(help="A pandapower network.", metavar="MODEL.json")],
    out: Annotated[Path | None, typer.Option(help="Also write the differences as JSON.")] = None,
    anyway: Anyway = False,
) -> None:
    """List where the model on file differs from the estimate by more than its error bars."""
    if out:
        check_output(out, [result, model])
    differences = _compared(_read(result, anyway), model).differences or []
    print_differences(differences)
    if out:
        with file_errors():
            out.write_bytes(msgspec.json.encode(differences) + b"\n")


def export(
    result: ResultFile,
    out: Annotated[Path, typer.Option(help=".json (pandapower), .m (MATPOWER), .csv, .mtx or .npz.", metavar="FILE")],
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


def _compared(result: Result, model: Path) -> Result:
    from streamid.planning import compare, model_file

    return replace(
        result, differences=compare.compare(result, model_file.planning_model(model_file.read_network(model)))
    )
