"""`streamid demo`."""

from typing import Annotated

import typer

from streamid.errors import needs_extra


def demo(
    days: Annotated[float, typer.Option(min=0.01, help="How many days to simulate.")] = 7,
    keep: Annotated[bool, typer.Option("--keep", help="Stay up afterwards, until Ctrl-C.")] = False,
) -> None:
    """Run a broker, a simulated outdoor feeder and the daemon, and watch the error against the true Y fall."""
    with needs_extra("demo"):
        from streamid_sim.demo import run_demo

        run_demo(days, keep)
