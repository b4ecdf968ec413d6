"""A result as text for the terminal."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from rich import box
from rich.table import Table

from streamid.cli.common import plain_console
from streamid.errors import listed, quoted
from streamid.formats.drops import Drops
from streamid.formats.result import Branch, Difference, Result, Section
from streamid.page.wording import describe_events, describe_level, describe_meters, describe_period, hidden_junctions
from streamid.reporting.numbers import plus_minus

_MOST_ROWS = 40
_STYLES = {"ok": "bold green", "collecting": "bold yellow", "unreliable": "bold red"}


def print_summary(result: Result, drops: Drops, unused_channels: list[str], out: Path) -> None:
    console = plain_console()

    def say(text: str, style: str | None = None) -> None:
        console.print(text, style=style, soft_wrap=True)

    period = f", {_date(result.t_start)} to {_date(result.t_end)} UTC" if result.t_start and result.t_end else ""
    say(f"{result.feeder}: {len(result.nodes)} nodes, {result.windows:,} windows{period}")
    if level := describe_level(result):
        say(level)
    say(f"Status: {result.status}", _STYLES[result.status])
    for reason in result.reasons:
        say(f"  - {reason}")
    if result.estimates:
        table = Table("estimate", "expected error", "", box=box.SIMPLE_HEAD)
        for name, estimate in result.estimates.items():
            error = "not stated" if estimate.rel_error is None else f"{100 * estimate.rel_error:.3g} %"
            table.add_row(name, error, "best" if name == result.best else "")
        console.print(table)
    if lines := result.sections or result.branches:
        console.print(_line_table(lines))
        if result.period:
            say(describe_period(result.period))
    if meters := describe_meters(result):
        say(meters)
    if hidden := hidden_junctions(result):
        say(f"Junctions without a meter, each named after buses around it: {len(hidden)}")
    for t, text in describe_events(result.events)[-_MOST_ROWS:]:
        say(f"{_date(t)}  {text}")
    if spikes := result.dropped.get("spike"):
        say(f"Left out {spikes:,} windows that did not fit the model")
    if result.junctions:
        say(f"Buses without injection: {listed(result.junctions)}")
    if unused_channels:
        say(f"Channels not used: {listed(map(quoted, unused_channels))}")
    for dropped in drops.counts:
        say(f"Dropped {drops.describe(dropped)}")
    if result.differences is not None:
        print_differences(result.differences)
    say(f"Wrote {out}")


def print_differences(differences: list[Difference]) -> None:
    print(f"Differences from the model on file, beyond the error bars: {len(differences) or 'none'}")
    for rank, each in enumerate(differences, 1):
        text = "".join(filter(str.isprintable, each.text))
        print(f"{rank:3}. [{each.kind}] {text} ({each.sigmas:,.0f} σ)")


def _line_table(branches: Sequence[Branch]) -> Table:
    more = f"and {len(branches) - _MOST_ROWS} more in the result" if len(branches) > _MOST_ROWS else None
    table = Table("from", "to", "R, Ω", "X, Ω", "", box=box.SIMPLE_HEAD, caption=more, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"  # Names cut short would look alike.
    for branch in branches[:_MOST_ROWS]:
        r, x, r_sd, x_sd = (
            np.atleast_2d(each).diagonal() for each in (branch.r_ohm, branch.x_ohm, branch.r_sd, branch.x_sd)
        )
        notes = [f"phases {branch.phases}, self"] * bool(branch.phases) + ["doubtful"] * branch.doubtful
        if isinstance(branch, Section):
            notes += [branch.kind] * (branch.kind in ("switch", "regulator"))
            notes += ["partly unknown"] * (branch.partly_unknown and branch.kind != "regulator")
        if isinstance(branch, Section) and branch.ratios:
            notes.append("now at " + ", ".join(f"{phase} {ratio:.4f}" for phase, ratio in branch.ratios.items()))
        elif branch.ratio and branch.ratio_sd is not None:
            notes.append(f"ratio {plus_minus(branch.ratio, branch.ratio_sd)} at {branch.shift_deg:z.1f}°")
        cells = ("\n".join(map(plus_minus, *each)) for each in ((r, r_sd), (x, x_sd)))
        table.add_row(branch.from_bus, branch.to_bus, *cells, ", ".join(notes))
    return table


def _date(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S}"
