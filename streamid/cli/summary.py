"""A result as text for the terminal."""

from datetime import UTC, datetime
from pathlib import Path

from rich import box
from rich.table import Table

from streamid.cli.common import plain_console
from streamid.errors import listed, quoted
from streamid.formats.drops import Drops
from streamid.formats.result import Result

_STYLES = {"ok": "bold green", "collecting": "bold yellow", "unreliable": "bold red"}


def print_summary(result: Result, drops: Drops, unused_channels: list[str], out: Path) -> None:
    console = plain_console()

    def say(text: str, style: str | None = None) -> None:
        console.print(text, style=style, soft_wrap=True)

    period = f", {_date(result.t_start)} to {_date(result.t_end)} UTC" if result.t_start and result.t_end else ""
    say(f"{result.feeder}: {len(result.nodes)} nodes, {result.windows:,} windows{period}")
    say(f"Status: {result.status}", _STYLES[result.status])
    for reason in result.reasons:
        say(f"  - {reason}")
    if result.estimates:
        table = Table("estimate", "expected error", "", box=box.SIMPLE_HEAD)
        for name, estimate in result.estimates.items():
            error = "not stated" if estimate.rel_error is None else f"{100 * estimate.rel_error:.3g} %"
            table.add_row(name, error, "best" if name == result.best else "")
        console.print(table)
    if result.junctions:
        say(f"Buses without injection: {listed(result.junctions)}")
    if unused_channels:
        say(f"Channels not used: {listed(map(quoted, unused_channels))}")
    for dropped in drops.counts:
        say(f"Dropped {drops.describe(dropped)}")
    say(f"Wrote {out}")


def _date(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S}"
