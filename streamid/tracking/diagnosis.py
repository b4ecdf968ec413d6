"""What explains a run of tuples that do not fit: a sensor, or the grid.

A wrong channel moves the residual along one column of [1, −Y], and a change of the grid along the branches concerned.
At the end of a line the two coincide, and only their course in time tells them apart: a transformer's error follows
its reading, and a line's follows the current.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.layout import Layout
from streamid.formats.events import FaultKind
from streamid.tracking.evidence import Evidence, gains, projections
from streamid.tracking.rewiring import MARGIN, PRICE, Change, find_pairs, settle
from streamid.tracking.samples import columns
from streamid.tracking.setup import Setup

_DEAD = 0.2  # of the usual voltage
_PATIENCE = 12  # tuples, after which the best explanation is taken even if another comes close
_MOST_CHANNELS = 4


@dataclass(frozen=True)
class Faults:
    kinds: dict[int, FaultKind]  # by channel


def dead_buses(layout: Layout, scale: Real, z: Complex, excused: frozenset[int]) -> Mask:
    """The buses at which every voltage has gone. One whose voltage is excused stays as it was."""
    gone = np.abs(z) < _DEAD * scale
    gone[sorted(excused)] = ~layout.live_channels[sorted(excused)]
    return (np.bincount(layout.bus_of, ~gone[layout.nodes :]) == 0) & ~layout.eliminated


def diagnose(evidence: Evidence, setup: Setup) -> Faults | Change | None:
    """None if nothing fits, or if it is too early to choose."""
    layout, samples = evidence.model.layout, evidence.samples
    dead = [dead_buses(layout, evidence.baseline.scale, sample.z, evidence.excused) for sample in samples]
    if not (dead == dead[-1]).all():
        return None
    if np.array_equal(dead[-1], ~layout.live & ~layout.eliminated):
        return _explain(evidence, setup)
    # A device that sends zeros looks dead too, but the current that still flows to its bus gives it away.
    known, went = evidence.known, dead[-1] & layout.live
    cut = dead[-1][known.model.pairs].sum(axis=1) == 1
    opened = known.model.pairs[cut]
    known = known.with_loose_shunts(np.unique(opened)).only_branches(~cut)
    known = replace(known, model=replace(known.model, layout=setup.layout.without(dead[-1], layout.eliminated)))
    after = Evidence(known, evidence.baseline, samples, evidence.excused)
    if went.any() and not after.is_quiet and (channels := _wrong_channels(evidence)):
        return _named(evidence, channels)
    pairs = find_pairs(after)
    change = None if pairs is None else settle(setup, after, pairs)
    return change and replace(change, opened=np.vstack([opened, change.opened]))


def _explain(evidence: Evidence, setup: Setup) -> Faults | Change | None:
    patient, terms = len(evidence.samples) < _PATIENCE, evidence.model.layout.terms
    channel_gains, line_gains = _single_gains(evidence)
    channel, line = int(channel_gains.argmax()), int(line_gains.argmax())
    channel_fits = _frees(evidence, [channel])
    directions, drives = evidence.lines[0][:, line * terms : (line + 1) * terms], evidence.lines[1]
    line_fits = evidence.is_white(_without(evidence.values, directions), terms * len(drives.T))
    best, second = np.sort(np.append(channel_gains, line_gains))[[-1, -2]]
    if channel_fits and channel_gains[channel] > line_gains[line] - MARGIN:
        waits = best - second < MARGIN and (patient or best < 200)
        return None if waits else _named(evidence, [channel])
    if line_fits and terms == 1:
        if best - second < MARGIN:
            return None
        if change := settle(setup, evidence, evidence.model.pairs[[line]]):
            return change

    channels, pairs = _wrong_channels(evidence), find_pairs(evidence)
    if pairs is not None and len(pairs) and (not channels or len(pairs) <= len(channels)):
        change = settle(setup, evidence, pairs)
        if change and (not channels or len(change.opened) or len(change.closed) or not patient):
            return change
        if change and channels:
            return None
    return _named(evidence, channels) if channels and len(evidence.samples) > 2 else None


def _single_gains(evidence: Evidence) -> tuple[Real, Real]:
    """How much of the cost each channel and each branch explains on its own, less the price of its parameters."""
    count, terms = len(evidence.samples), evidence.model.layout.terms
    along, drive = projections(evidence.directions, evidence.values), evidence.denoised
    time = np.arange(count) - np.sum(np.abs(drive) ** 2 * np.arange(count), axis=1, keepdims=True) / (
        np.sum(np.abs(drive) ** 2, axis=1, keepdims=True) + 1e-150
    )
    ratio = np.maximum(gains(along, drive), gains(along, evidence.readings))
    drift, anything = gains(along, drive) + gains(along, drive * time), np.linalg.norm(along, axis=1) ** 2
    channels = np.max([ratio - PRICE, drift - 2 * PRICE, anything - PRICE - 2 * count], axis=0)
    channels[[*evidence.excused, *np.flatnonzero(~evidence.model.layout.used_channels)]] = -np.inf
    lines = gains(projections(evidence.lines[0], evidence.values), evidence.lines[1]).reshape(-1, terms).max(axis=1)
    return channels, lines - PRICE


def _wrong_channels(evidence: Evidence) -> list[int]:
    """The fewest channels without which the tuples fit, if a few are enough. One device's are tried first."""
    layout = evidence.model.layout
    usable = np.flatnonzero(layout.used_channels)
    usable = usable[~np.isin(usable, list(evidence.excused))]
    devices = [list(usable[np.tile(layout.bus_of, 2)[usable] == bus]) for bus in range(layout.buses)]
    left = [np.linalg.norm(_without(evidence.values, evidence.directions[:, device])) for device in devices]
    chosen: list[int] = devices[int(np.argmin(left))]
    while not _frees(evidence, chosen):
        if len(chosen) >= min(_MOST_CHANNELS * layout.slots.shape[1], len(evidence.values) // 3):
            return []
        freed = evidence.directions[:, chosen]
        rest = usable[~np.isin(usable, chosen)]
        along = projections(_without(evidence.directions[:, rest], freed), _without(evidence.values, freed))
        chosen.append(rest[np.linalg.norm(along, axis=1).argmax()])
    for channel in list(chosen):
        if len(chosen) > 1 and _frees(evidence, fewer := [other for other in chosen if other != channel]):
            chosen = fewer
    return [int(channel) for channel in chosen]


def _frees(evidence: Evidence, channels: list[int]) -> bool:
    rest = _without(evidence.values, evidence.directions[:, channels])
    return evidence.is_white(rest, len(channels) * len(evidence.samples))


def _without(values: Complex, directions: Complex) -> Complex:
    basis = np.linalg.qr(directions)[0]
    rest: Complex = values - basis @ (basis.conj().T @ values)
    return rest


def true_and_read(evidence: Evidence, channels: list[int]) -> tuple[Complex, Complex]:
    """(channel, tuple): what the other channels imply for these, and what these read."""
    errors = np.linalg.lstsq(evidence.directions[:, channels], evidence.values, rcond=None)[0]
    return evidence.readings[channels] - errors, evidence.readings[channels]


def _named(evidence: Evidence, channels: list[int]) -> Faults:
    layout, kinds = evidence.model.layout, dict[int, FaultKind]()
    sizes = np.array([sample.magnitude for sample in evidence.samples])
    for channel, true, read in zip(channels, *true_and_read(evidence, channels), strict=True):
        ratios = read / np.where(true == 0, 1, true)
        off = ratios.mean() - 1
        if np.abs(columns(evidence.samples)[channel]).max() < 1e-3 * evidence.baseline.scale[channel]:
            kinds[channel] = "zero"
        elif np.ptp(sizes[:, channel]) <= 1e-12 * sizes[0, channel]:
            kinds[channel] = "frozen"
        elif np.abs(ratios + 1).max() < 0.05:
            kinds[channel] = "reversed"
        elif np.abs(np.mean(np.abs(ratios) - 1)) < 0.3 * np.abs(np.angle(ratios)).mean() > 2 * np.std(np.abs(ratios)):
            kinds[channel] = "clock"
        else:
            kinds[channel] = "ratio" if np.std(ratios) < 0.5 * abs(off) else "erratic"
    for channel in [channel for channel, kind in kinds.items() if kind == "clock" and channel >= layout.nodes]:
        bus_of = np.tile(layout.bus_of, 2)  # The clock is the device's, though it shows in the voltage first.
        device = np.flatnonzero((bus_of == bus_of[channel]) & layout.used_channels)
        kinds |= {int(other): "clock" for other in device if other not in evidence.excused}
    return Faults(kinds)
