"""The options that stand before any subcommand."""

from importlib.metadata import version
from typing import Annotated

import typer


def _print_version(asked: bool) -> None:
    if asked:
        print(f"streamid {version('streamid')}")
        raise typer.Exit


def options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Learn a distribution grid's admittance matrix from μPMU data."""
