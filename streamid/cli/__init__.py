"""The `streamid` command. Only the subcommand that runs is imported."""

import gc
import sys
from collections.abc import Iterable
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from streamid.errors import StreamidError

_MODULES = {  # of each subcommand, in the order of the help
    "demo": "demo",
    "init": "init",
    "identify": "identify",
    "run": "run",
    "bridge": "bridge",
    "report": "results",
    "compare": "results",
    "export": "results",
    "convert": "convert",
    "simulate": "simulate",
    "state": "state",
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"streamid {version('streamid')}")
        raise typer.Exit


def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Learn a distribution grid's admittance matrix from μPMU data."""


def _application(names: Iterable[str]) -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_options)
    for name in names:
        module = import_module(f"streamid.cli.{_MODULES[name]}")
        if hasattr(module, "app"):  # It has subcommands of its own.
            app.add_typer(module.app, name=name)
        else:
            app.command()(getattr(module, name))
    return app


def main() -> None:
    app = _application([name for name in sys.argv[1:2] if name in _MODULES] or _MODULES)
    gc.freeze()  # Modules last as long as the process. Searching them for garbage, at its exit too, takes 0.1 s.
    try:
        app()
    except StreamidError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
