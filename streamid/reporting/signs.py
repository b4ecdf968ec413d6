"""What a result says of currents that were turned, that have the wrong sign, or that the source does not supply."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from streamid.errors import listed
from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.estimation.refined.metering import Bypass
from streamid.estimation.refined.signs import separate_odds, sign_odds
from streamid.estimation.refined.undeclared import has_busy_taps
from streamid.reporting.branches import Lines
from streamid.reporting.diagnosis import is_enough
from streamid.reporting.meters import Finding
from streamid.tracking import thresholds
from streamid.tracking.feeder import View

_MOST_NAMED = 5


def reversed_from_the_start(view: View) -> list[int]:
    """The channels whose sign is turned in all of the estimate's tuples."""
    faults = sorted(view.progress.faults.items())
    return [
        k for k, fault in faults if fault.kind == "reversed" and fault.corrected and fault.since <= (view.t_start or 0)
    ]


def corrected_signs(view: View, channels: list[int]) -> Finding:
    names = listed(view.setup.channels[channel] for channel in channels)
    rule = "a current must count into the grid" + ", and a through current away from the source" * bool(
        view.setup.layout.through.any()
    )
    return "ok", f"{names}: reversed from the start, since {rule}; the readings' signs are corrected"


def wrong_signs(view: View, lines: Lines | None) -> Iterator[Finding]:
    """Kirchhoff's law blames the loads for a source that is reversed, so it speaks only if passivity clears that."""
    odds = sign_odds(view.problem)
    is_reversed = odds < -thresholds.SIGN_PROOF
    unsupplied = lines.fit.misfit.bypasses if lines else _unsupplied_without_a_fit(view)
    unsupplied = [each for each in unsupplied if odds[each.meter] > -thresholds.SIGN_DOUBT]
    is_named = np.isin(np.arange(len(odds)), [each.node for each in unsupplied[:_MOST_NAMED]])
    yield from _unsupplied(view, unsupplied[:_MOST_NAMED])
    if nodes_in_line := _could_be_in_the_line(view):
        names = listed(view.setup.nodes[node] for node in nodes_in_line)
        doubt = f"the current at {names} is taken for one load's, but could include other meters' currents"
        advice = "if it is the current in the line, name its channel as `through`"
        yield "unreliable" if unsupplied else "collecting", f"{doubt}: {advice}" + ", or else wait" * (not unsupplied)
    if len(nodes := np.flatnonzero(is_reversed & ~is_named)):
        advice = "the next scheduled fit corrects that, or " * view.setup.config.tracking
        advice += "add or remove the '-' before each one's channel"
        names = listed(view.setup.nodes[node] for node in nodes)
        yield "unreliable", f"the current at {names} has the wrong sign, or the lines would not be passive: {advice}"
    if len(nodes := np.flatnonzero((odds < -thresholds.SIGN_DOUBT) & ~is_reversed & ~is_named)):
        names = listed(view.setup.nodes[node] for node in nodes)
        yield "collecting", f"the current at {names} seems to have the wrong sign, which more windows must confirm"


def _could_be_in_the_line(view: View) -> list[int]:
    """A through current that is not named so looks like a reversed load, until a meter behind it gives it away."""
    problem, layout = view.problem, view.setup.layout
    turned = [k for k in reversed_from_the_start(view) if k < layout.nodes and not layout.through[k]]
    with suppress(Diverged), watched():
        if turned and not problem.memory and is_enough(problem) and problem.ports.unmetered:
            variance = problem.metering.variance[: layout.nodes]
            least = variance[separate_odds(problem) < thresholds.SIGN_DOUBT].min(initial=np.inf)
            return [node for node in turned if variance[node] > least and not problem.ports.driven[node]]
    return []


def _unsupplied_without_a_fit(view: View) -> list[Bypass]:
    problem = view.problem
    with suppress(Diverged), watched():
        if is_enough(problem) and not problem.memory and not has_busy_taps(problem) and len(problem.current_directions):
            return problem.metering.bypasses(problem.ports)
    return []


def _unsupplied(view: View, currents: list[Bypass]) -> Iterator[Finding]:
    layout = view.setup.layout
    for node, meter, share in currents:
        source = view.setup.config.buses[layout.bus_of[meter]]
        current = f"the {'through current' if layout.through[node] else 'current'} at {view.setup.nodes[node]}"
        if share < -0.5 and layout.through[node]:
            cause = (
                "has the wrong sign: it must count away from the source, so add or remove the '-' before its channel"
            )
        elif share < -0.5:
            cause = (
                "counts away from the source: name its channel as `through` if it is the current in the line, or put"
                " a '-' before it if it is one load's. `streamid init` drafts that"
            )
        elif share < 0.25:
            cause = f"does not come from {source}: the two are on different feeders, or no meter is at the source"
        else:
            cause = f"shows only to {share:.0%} at {source}: check the ratios of both, and that no loop passes by"
        yield "unreliable", f"{current} {cause}"
