"""A result's status, and the reasons for it in an operator's words."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid.errors import listed
from streamid.estimation.dense import DenseEstimates
from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.estimation.refined.undeclared import has_busy_taps
from streamid.estimation.refined.warming import SETTLING
from streamid.formats.events import FaultKind
from streamid.formats.result import Status
from streamid.reporting.branches import Lines
from streamid.reporting.diagnosis import crossed_currents, is_enough, undeclared_regulators
from streamid.reporting.intake import of_the_input
from streamid.reporting.meters import Finding, with_unmetered_load
from streamid.reporting.signs import corrected_signs, reversed_from_the_start, wrong_signs
from streamid.reporting.units import wrong_units
from streamid.tracking import thresholds
from streamid.tracking.feeder import View

LARGEST_OK_ERROR = 0.05

_FAULTS: dict[FaultKind, str] = {
    "silent": "silent",
    "reversed": "reversed",
    "frozen": "frozen at one value",
    "zero": "reading zero",
    "ratio": "off by a steady ratio",
    "clock": "turned in phase, as by a drifting clock,",
    "erratic": "at odds with the other channels, or next to an unmetered load,",
    "phases": "labelled with another phase",
}


def verdict(view: View, dense: DenseEstimates | None, lines: Lines | None) -> tuple[Status, list[str]]:
    """The status is that of the gravest finding. A finding that leaves it `ok` is still worth telling."""
    units, signs = [*wrong_units(view, lines)], [*wrong_signs(view, lines)]
    findings = [*of_the_input(view), *_of_the_feed(view), *signs]
    needed = thresholds.first_verdict(view.setup.layout.nodes)
    if not any(status == "unreliable" for status, _ in signs):  # All else that is wrong with the fit follows from that.
        findings += _unless_too_early(view, needed, _of_the_fit(view, lines) if lines else _without_a_fit(view, dense))
    if any(status != "ok" for status, _ in findings):
        findings[:0] = _unless_too_early(view, needed, _lacking_settings(view) if not lines or lines.fit.misfit else ())
        findings += _likely_causes(view)
    findings[:0] = units
    order: list[Status] = ["unreliable", "collecting", "ok"]
    findings.sort(key=lambda finding: order.index(finding[0]))
    return findings[0][0] if findings else "ok", list(dict.fromkeys(text for _, text in findings))


def _unless_too_early(view: View, needed: int, findings: Iterable[Finding]) -> Iterator[Finding]:
    """With few tuples, the fit may well take a wrong network, and what that leaves unexplained has no other cause."""
    waiting = f"too few windows: {view.windows} so far, and it takes {needed} to tell a poor fit from a fault"
    for status, text in findings:
        yield ("collecting", waiting) if status == "unreliable" and view.windows < needed else (status, text)


def _of_the_feed(view: View) -> Iterator[Finding]:
    progress, channels = view.progress, view.setup.channels
    if view.warning:
        yield "ok", view.warning
    if view.doubt_since is not None:
        since = _date(view.doubt_since)
        cause = "likely because: " + "; or: ".join(view.causes) if view.causes else "for a cause not yet known"
        outdated: Finding = (
            "unreliable",
            f"the estimate is out of date: since {since} the data no longer fit it, {cause}",
        )
        yield from _unless_too_early(view, 0 if view.model else thresholds.FEWEST_SCREENED, [outdated])
    elif view.last_was_outlier:
        yield "ok", "the last window did not fit and was left out; the next will tell a spike from a change"
    if turned := reversed_from_the_start(view):
        yield corrected_signs(view, turned)
    groups: dict[tuple[FaultKind, float, bool], list[str]] = {}
    for channel, fault in progress.faults.items():
        if channel not in turned:
            groups.setdefault((fault.kind, fault.since, fault.corrected), []).append(channels[channel])
    is_sparse = view.model and view.model.ports.unmetered
    proof = thresholds.RECENT_PROOF if is_sparse else thresholds.CORRECTION_PROOF
    for (kind, t, corrected), names in groups.items():
        what = f"{listed(names)}: {_FAULTS[kind]} since {_date(t)}"
        if corrected and kind == "ratio" and (progress.t_end or t) - t < proof * view.setup.config.window:
            yield "collecting", f"{what}; its readings are corrected, and the next windows must confirm that"
        elif corrected:
            yield "ok", f"{what}; its readings are corrected"
        else:
            yield "collecting", f"{what}; Y is held as it was learned, and a change at that bus could go unseen"
    labelled = view.setup.config.nodes
    if wrong := [
        f"{node} is on phase {'abc'[k]}"
        for node, k in zip(labelled, view.phases, strict=True)
        if view.setup.config.phases == "abc" and node[-1] != "abc"[k]
    ]:
        yield "ok", f"by the angles of the other meters, {listed(wrong, 9)}; the result has the true phases"


def _of_the_residual(view: View, lines: Lines) -> Iterator[Finding]:
    fit = lines.fit
    buses, channels, misfit = view.setup.config.buses, view.setup.channels, fit.misfit
    if len(misfit.unexplained):
        place = listed(buses[bus] for bus in misfit.unexplained)
        causes = (
            "the grid has changed within the data, a sensor is faulty, or a regulator is not named in `regulated_from`"
        )
        causes += "; or a current in the line is not named as `through`" * bool(fit.model.ports.unmetered)
        yield "unreliable", f"the voltages near {place} follow the currents as no network of lines does: {causes}"
    if len(misfit.with_a_ratio):
        advice = "give the bus at its output the setting regulated_from, or if it is a transformer, set nominal_kv"
        yield "unreliable", f"there seems to be a regulator in {lines.listed(misfit.with_a_ratio.tolist())}: {advice}"
    elif len(misfit.held_up):
        sign = f"the voltage behind {lines.listed(misfit.held_up.tolist())} does not sag with the day's load"
        yield "unreliable", f"{sign}: a regulator there needs a meter at each side, and the setting regulated_from"
    for channel in misfit.noisy[:5]:
        yield "unreliable", f"{channels[channel]} is far noisier than the others: likely a faulty sensor"
    # A channel that has a correction is known to be off, and its gain may only be making up for that correction.
    beyond = [channel for channel in misfit.out_of_class if view.corrections[channel] == 1]
    for channel in beyond[:3] if not len(misfit.unexplained) else ():
        gain = np.exp(fit.model.gain[channel])
        reads = f"{abs(gain) - 1:+.1%} and {np.angle(gain, deg=True):+.1f}°"
        allowed = f"class {view.setup.layout.accuracy_class[channel]:g}"
        yield (
            "unreliable",
            f"{channels[channel]} reads {reads} off, beyond {allowed}: check its ratio, or accuracy_class",
        )


def _of_the_fit(view: View, lines: Lines) -> Iterator[Finding]:
    fit, buses = lines.fit, view.setup.config.buses
    network, reduced, is_sparse = fit.model.network, fit.reduction, bool(fit.model.ports.unmetered)
    yield from _of_the_residual(view, lines)
    if fit.unsure.any():
        yield (
            "collecting",
            f"the data cannot yet tell {lines.listed(fit.unsure)} from other ways to connect those buses",
        )
    if reduced.rel_error > LARGEST_OK_ERROR:
        error = f"the expected error is {reduced.rel_error:.1%}, above {LARGEST_OK_ERROR:.0%}"
        yield "collecting", f"too few windows: {error}, and largest for {lines.listed([int(reduced.shares.argmax())])}"
    if reduced.rel_error > LARGEST_OK_ERROR and view.setup.config.window > SETTLING / 2:
        yield (
            "collecting",
            "lines warm up within one window of this length, which looks like resistance: use a minute or so",
        )
    if fit.unsure.any() or reduced.rel_error > LARGEST_OK_ERROR:
        yield from _loads_in_step(view)
    elif (
        not is_sparse
        and (
            unseen := reduced.direct
            & fit.model.circuit.live[network.pairs[:, 0]]
            & (np.minimum(lines.limits, 1) * reduced.weights > LARGEST_OK_ERROR)
        ).any()
    ):
        cause = "the voltage drop is too small beside the sensors' errors"
        yield "ok", f"a large change of {lines.listed(unseen)} could go unseen: {cause}"
    if (untold := fit.uncertainty.doubtful & network.closed & ~fit.unsure).any():
        yield "ok", f"{lines.listed(untold)} could be absent or lie elsewhere, which the stated error of Y allows for"
    if (rings := lines.rings & ~fit.uncertainty.doubtful).any():
        yield "ok", f"{lines.listed(rings)} could be a ring of lines without a junction, which has the same Y"
    yield from _beyond_any_data(lines)
    if is_sparse:
        yield from with_unmetered_load(view, lines, LARGEST_OK_ERROR)
    elif len(blind := [bus for bus in buses if view.setup.config.of(bus).injection == "unmetered"]) > 1:
        yield "ok", f"the injections at {listed(blind)} are not metered, so a line between two of them would not show"
    if len(dead := np.flatnonzero(fit.model.dead)):
        yield "ok", f"no voltage at {listed(buses[bus] for bus in dead)}; the lines there are as last seen"


def _beyond_any_data(lines: Lines) -> Iterator[Finding]:
    errors, network = lines.fit.uncertainty, lines.fit.model.network
    if (switches := errors.switches & ~errors.doubtful).any():
        cause = "as across a closed switch or a jumper, so a line that ends at one side could end at the other"
        yield "ok", f"the impedance of {lines.listed(switches)} is too small to tell, {cause}"
    if (ideal := errors.ideal & network.regulators).any():
        yield "ok", f"Y has {lines.listed(ideal)} at the present ratio, and without a regulator's own impedance"
    if lines.merged:
        yield "ok", f"Y counts {listed(f'{bus} as {place}' for bus, place in lines.merged.items())}"
    if (hidden := lines.partly_unknown & ~network.regulators & ~errors.doubtful).any():
        cause = "such as the zero sequence without a neutral current: the error bars allow for it, that of Y does not"
        yield "ok", f"no current shows a part of the impedance of {lines.listed(hidden)}, {cause}"
    if lines.at_either_side.any():
        yield (
            "ok",
            f"{lines.listed(lines.at_either_side)} could leave from either side of a regulator, until its taps move",
        )


def _without_a_fit(view: View, dense: DenseEstimates | None) -> Iterator[Finding]:
    count, needed = view.problem.moments.count, view.setup.layout.nodes + 2
    if count < needed and not view.problem.memory:
        yield "collecting", f"too few windows: {view.windows} so far, and at least {needed} are needed"
    elif not is_enough(view.problem) and not view.problem.memory:
        yield "collecting", "the currents are zero or never change, so they say nothing of Y"
    elif not view.problem.memory and has_busy_taps(view.problem):
        yield "unreliable", "the lines are not fitted, since some voltages keep stepping as no load makes them"
    elif not view.problem.memory and not len(view.problem.current_directions):
        advice = "wait for the loads to move, or meter the current in the line"
        yield "collecting", f"no current but the source's changes by more than its voltage accounts for: {advice}"
    elif not view.problem.memory and (not dense or dense.rel_error > 0.3):
        yield "collecting", "too few windows, or too little change in the loads, for the fit of the lines to converge"
        yield from _loads_in_step(view)
    else:
        advice = "check the channels' names, signs and ratios"
        yield "unreliable", f"the fit of the lines did not converge: {advice}"


def _lacking_settings(view: View) -> list[Finding]:
    setup, found = view.setup, list[str]()
    buses, amperes = setup.config.buses, view.problem.moments.rms[: setup.layout.nodes] * ~setup.layout.through
    with suppress(Diverged), watched():
        for near, far in undeclared_regulators(view.problem) if is_enough(view.problem) else ():
            found.append(
                f"there seems to be a regulator from {buses[near]} to {buses[far]}, or at a switch beside them: give"
                f' the bus at its output the setting regulated_from = "{buses[near]}"'
            )
        for node, phase in crossed_currents(view.problem) if is_enough(view.problem) else ():
            found.append(
                f"{setup.channels[node]} flows in phase {'abc'[phase]}: name that channel as the current of that phase"
            )
    if setup.layout.regulated[amperes.argmax()] and amperes.any():
        bus = buses[setup.layout.bus_of[amperes.argmax()]]
        found = [f"{bus} has the largest current, as the source would: its regulated_from may be the wrong way round"]
    return [("unreliable", text) for text in found[:6]]


def _likely_causes(view: View) -> Iterator[Finding]:
    """What in the configuration could keep the model from fitting."""
    layout, buses = view.setup.layout, view.setup.config.buses
    volts = view.problem.moments.rms[layout.nodes :]
    if volts.min() > 0 and volts.max() > 1.5 * volts.min():
        high, low = (buses[layout.bus_of[node]] for node in (volts.argmax(), volts.argmin()))
        advice = (
            "check the ratios, or set nominal_kv across a transformer. One channel may lack its `unit`, or line_to_line"
        )
        yield "ok", f"the voltage at {high} is out of scale with that at {low}: {advice}"
    if view.unbalance > 0.02:
        advice = 'their positive sequence may not do, so try phases = "abc"'
        yield "ok", f"the currents have an unbalance of {view.unbalance:.0%}: {advice}"


def _loads_in_step(view: View) -> Iterator[Finding]:
    problem, layout = view.problem, view.setup.layout
    nodes = np.flatnonzero(layout.metered & ~problem.idle)
    cov = problem.moments.cov[np.ix_(nodes, nodes)]
    together = np.abs(cov) ** 2 > 0.999 * np.outer(cov.diagonal().real, cov.diagonal().real)
    together &= layout.bus_of[nodes] != layout.bus_of[nodes, None]
    labels = connected_components(together)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1)[:3] if problem.moments.count > 10 else ():
        names = listed(dict.fromkeys(view.setup.config.buses[bus] for bus in layout.bus_of[nodes[labels == label]]))
        yield "collecting", f"the loads at {names} move together, which hides the lines between them"


def _date(t: float) -> str:
    return f"{datetime.fromtimestamp(t, UTC):%Y-%m-%d %H:%M:%S} UTC"
