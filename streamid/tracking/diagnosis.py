"""What explains a run of tuples that do not fit: a sensor, or the grid.

A wrong channel moves the residual along one column of [1, −Y], and a change of the grid along the branches concerned.
At the end of a line the two coincide, and only their course in time tells them apart: a transformer's error follows
its reading, and a line's follows the current.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex, Mask, Real
from streamid.errors import listed
from streamid.estimation.refined.knowledge import Knowledge
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.model import Model
from streamid.formats.events import describe_lines
from streamid.tracking.change import NO_PAIRS, Change
from streamid.tracking.earlier import Earlier
from streamid.tracking.evidence import MARGIN, PATIENCE, PRICE, TURN, Evidence, gains, projections, without
from streamid.tracking.faults import (
    Faults,
    devices,
    faults_of,
    follows_readings,
    frees,
    gains_of_channels,
    is_mere_drop,
    true_and_read,
    wrong_channels,
)
from streamid.tracking.recognition import Recogniser
from streamid.tracking.rewiring import Rewiring, find_rewiring
from streamid.tracking.settling import settle
from streamid.tracking.setup import Setup
from streamid.tracking.watch import ALARM

_DEAD = 0.2  # of the usual voltage


@dataclass(frozen=True)
class Undecided:
    """The explanations between which the tuples cannot yet choose."""

    causes: list[str]
    either: Change | None = None  # one that leaves room for them all, and names nothing


def dead_buses(layout: Layout, scale: Real, z: Complex, excused: frozenset[int]) -> Mask:
    """The buses at which every voltage has gone. One whose voltage is excused stays as it was."""
    gone = np.abs(z) < _DEAD * scale
    gone[sorted(excused)] = ~layout.live_channels[sorted(excused)]
    return (np.bincount(layout.bus_of, ~gone[layout.nodes :]) == 0) & ~layout.eliminated


def diagnose(evidence: Evidence, setup: Setup, history: Sequence[Earlier]) -> Faults | Change | Undecided | None:
    """None if nothing fits, or if it is too early to tell."""
    layout, samples = evidence.model.layout, evidence.samples
    dead = np.array([dead_buses(layout, evidence.baseline.scale, sample.z, evidence.excused) for sample in samples])
    if not (dead == dead[-1]).all():
        return None
    if np.array_equal(dead[-1], ~layout.live & ~layout.eliminated):
        verdict = _recognise(evidence, setup, history)
        return verdict or _loosened(_explain(evidence, setup, history), evidence)
    layout = setup.layout.without(dead[-1], layout.eliminated)
    known = replace(evidence.known, model=replace(evidence.known.model, layout=layout))
    recogniser = Recogniser(setup, history, evidence, known)
    change = recogniser.returned() or recogniser.cut_off(dead[-1])
    return change or _loosened(_explain_outage(evidence, setup, history, known, dead[-1]), evidence)


def _loosened(verdict: Faults | Change | Undecided | None, evidence: Evidence) -> Faults | Change | Undecided | None:
    return verdict.with_loose_cliques(evidence.model) if isinstance(verdict, Change) else verdict


def _recognise(evidence: Evidence, setup: Setup, history: Sequence[Earlier]) -> Change | Undecided | None:
    """A switched line's charging could take up the error of a device's current, so a device comes first."""
    layout, channels = evidence.model.layout, wrong_channels(evidence)
    device = devices(evidence, channels) == 1 and (len(evidence.samples) <= 5 or follows_readings(evidence, channels))
    if device and min(channels) < layout.nodes:
        return None
    recogniser, channel_gains = Recogniser(setup, history, evidence, evidence.known), gains_of_channels(evidence)
    if change := recogniser.returned():
        return change
    changes, or_sensor = recogniser.hidden_impedances(channel_gains.max(), _gains_of_lines(evidence).max())
    changes = changes or ([] if device else recogniser.hidden_switchings())
    causes = [_describe(setup, change) for change in changes]
    if or_sensor:
        causes.append(f"{setup.channels[channel_gains.argmax()]} is faulty")
    return Undecided(causes) if len(causes) > 1 else next(iter(changes), None)


def _describe(setup: Setup, change: Change) -> str:
    return describe_lines(*map(setup.named, (change.opened, change.closed, change.changed)))


def _explain_outage(
    evidence: Evidence, setup: Setup, history: Sequence[Earlier], known: Knowledge, dead: Mask
) -> Faults | Change | None:
    """Buses have gone dead, or come back."""
    cut = dead[known.model.pairs].sum(axis=1) == 1
    opened = known.model.pairs[cut]
    after = evidence.under(known.with_loose_shunts(np.unique(opened), known.model.line_charging).only_branches(~cut))
    # A device that sends zeros looks dead too, but the current that still flows to its bus gives it away.
    if (dead & evidence.model.layout.live).any() and not after.is_quiet and (channels := wrong_channels(evidence)):
        return faults_of(evidence, channels)
    changes = settle(setup, history, after, rewiring) if (rewiring := find_rewiring(after)) else []
    return replace(changes[0], opened=np.vstack([opened, changes[0].opened])) if len(changes) == 1 else None


def _explain(evidence: Evidence, setup: Setup, history: Sequence[Earlier]) -> Faults | Change | Undecided | None:
    count, model = len(evidence.samples), evidence.model
    channel_gains, line_gains = gains_of_channels(evidence), _gains_of_lines(evidence)
    channel, line = int(channel_gains.argmax()), int(line_gains.argmax())
    faint = evidence.cost - evidence.values.size < 2 * ALARM * count
    best, second = np.sort(np.append(channel_gains, line_gains))[[-1, -2]]
    if frees(evidence, [channel]) and channel_gains[channel] > line_gains[line] - MARGIN:
        could_be_line = line_gains[line] > channel_gains[channel] - MARGIN
        if is_mere_drop(evidence)[channel] or (faint and channel >= model.layout.nodes):
            could_be_line |= count < PATIENCE or channel_gains[channel] < 2 * line_gains[line]
            could_be_line |= not follows_readings(evidence, [channel])
        if could_be_line and line_gains[line] > 0:
            lines = describe_lines([], [], setup.named(model.pairs[[line]]))
            return Undecided([lines, f"{setup.channels[channel]} is faulty"], _either(evidence, line, channel))
        if best - second < MARGIN:
            close = np.flatnonzero(channel_gains > channel_gains[channel] - MARGIN)
            return Undecided([f"one of {listed(setup.channels[each] for each in close)} is faulty"])
        return None if could_be_line else faults_of(evidence, [channel])
    for branch in np.flatnonzero(model.layout.transformers(model.pairs)):  # A tap changer may have moved.
        ends = np.flatnonzero(np.isin(model.layout.bus_of, model.pairs[branch]) & model.layout.metered).tolist()
        tap = Rewiring([model.pairs[[branch]]], 0.05 * model.strength[branch])
        if count > 2 and frees(evidence, ends) and len(changes := settle(setup, history, evidence, tap)) == 1:
            return changes[0]
    channels, changes = wrong_channels(evidence), []
    if model.layout.terms == 1 and evidence.is_white(without(evidence.values, evidence.lines[0][:, [line]])):
        if best - second < MARGIN:
            return None
        changes = settle(setup, history, evidence, Rewiring([model.pairs[[line]]], model.line_charging))
        # One line is likelier than several devices that go wrong together.
        apart = (len(channels) == 1 and count > 3) or (devices(evidence, channels) > 1 and count > 2)
        if len(changes) == 1 and apart and _is_plausible(model, changes[0]):
            return changes[0]

    # Of two explanations, the one that needs fewer unknown currents or readings is taken.
    rewiring = None if changes else find_rewiring(evidence)
    unknowns = rewiring.size * model.layout.slots.shape[1] if rewiring else 0
    if rewiring and unknowns and (not channels or unknowns <= len(channels)):
        changes = settle(setup, history, evidence, rewiring)
    if len(changes) > 1:
        return Undecided([_describe(setup, change) for change in changes])
    one_device = devices(evidence, channels) == 1
    if changes and (not channels or len(changes[0].opened) or len(changes[0].closed)):
        simple = not one_device and len(changes[0].closed) + len(changes[0].changed) <= 1
        return changes[0] if simple or count > 5 else None
    if changes and _is_plausible(model, changes[0]):
        return changes[0] if count > 3 and not follows_readings(evidence, channels) else None
    if channels and count > 2 and not faint and (one_device or not rewiring or unknowns >= len(channels)):
        faults = faults_of(evidence, channels)
        # The current and the voltage of several devices are what a tie at an unmetered junction seems to spoil.
        mixed = rewiring and not one_device and min(channels) < model.layout.nodes <= max(channels)
        vague = {"ratio", "erratic"} & set(faults.kinds.values())
        return None if is_mere_drop(evidence)[channels].all() or (mixed and vague) else faults
    return None


def _either(evidence: Evidence, line: int, channel: int) -> Change | None:
    """The line's admittance and the channel's ratio are both left to be learned anew, if the error is small."""
    known = evidence.known
    error = np.linalg.norm(np.subtract(*true_and_read(evidence, [channel])))
    drop = np.linalg.norm(evidence.lines[1].reshape(len(known.model.pairs), -1)[line])
    if channel < known.model.layout.nodes or error > drop / 2:
        return None
    known = known.loosened(3 * error / drop * (np.arange(len(known.model.pairs)) == line))
    k = known.model.correction_span.start + channel
    known.covariance[k, k] += (3 * error / np.linalg.norm(evidence.readings[channel])) ** 2
    return Change(known.model, known, NO_PAIRS, NO_PAIRS, NO_PAIRS, unsettled=line)


def _gains_of_lines(evidence: Evidence) -> Real:
    """How much of the cost a new impedance of each branch explains on its own, less the price."""
    model = evidence.model
    along, drive = projections(evidence.lines[0], evidence.values), evidence.lines[1]
    lines = gains(along, drive)
    if model.layout.terms == 1:
        lengths = np.linalg.norm(evidence.lines[0], axis=0) * np.linalg.norm(drive, axis=1) ** 2
        factor = 1 - np.sum(drive.conj() * along, axis=1) / (lengths * model.series[:, 0] + 1e-150)
        at_an_end = (model.adjacency().sum(axis=0)[model.pairs] == 1).any(axis=1)
        turn = np.abs(np.angle(factor))
        lines[at_an_end & (turn > TURN) & (np.abs(factor) > 0.5)] = 0
        # Under a steady load the data cannot choose. But a sensor hardly steps by just what a line would, and stays.
        likely = at_an_end & (turn < TURN / 4) & (np.abs(np.log(np.abs(factor) + 1e-9)) < 1.5) & (lines > 10 * ALARM)
        lines += 1.5 * MARGIN * likely * (len(evidence.samples) >= PATIENCE)
    return lines.reshape(-1, model.layout.terms).max(axis=1) - PRICE


def _is_plausible(old: Model, change: Change) -> bool:
    """A line whose impedance turned far in angle, or became negative, is no line."""
    before, after = (old.layout.read_branches(change.changed, model.y) for model in (old, change.model))
    return bool((np.abs(np.angle(np.sum(after * before.conj(), axis=1))) < TURN).all())
