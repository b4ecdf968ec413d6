"""The `streamid` command. Each subcommand imports what it needs only when it runs."""

import sys
from collections.abc import Callable
from importlib.metadata import version
from typing import Annotated

import typer

from streamid.cli import bridge, convert, demo, identify, init, results, run, simulate, state
from streamid.errors import StreamidError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_COMMANDS: list[Callable[..., None]] = [
    demo.demo,
    init.init,
    identify.identify,
    run.run,
    bridge.bridge,
    results.report,
    results.compare,
    results.export,
    convert.convert,
    simulate.simulate,
]
for command in _COMMANDS:
    app.command()(command)
app.add_typer(state.app, name="state")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"streamid {version('streamid')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Learn a distribution grid's admittance matrix from μPMU data."""


def main() -> None:
    try:
        app()
    except StreamidError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
