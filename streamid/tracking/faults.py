"""Which channels explain a run of tuples that do not fit, and what is wrong with them."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Mask, Real
from streamid.formats.events import FaultKind
from streamid.tracking.evidence import MARGIN, PRICE, Evidence, gains, projections, without
from streamid.tracking.samples import columns

_MOST_CHANNELS = 4


@dataclass(frozen=True)
class Faults:
    kinds: dict[int, FaultKind]  # by channel


def gains_of_channels(evidence: Evidence) -> Real:
    """How much of the cost each channel explains on its own, as a wrong ratio, a drift or anything, less the price."""
    count = len(evidence.samples)
    along, drive = projections(evidence.directions, evidence.values), evidence.readings
    weight = np.abs(drive) ** 2 + 1e-150
    time = np.arange(count) - (weight @ np.arange(count) / weight.sum(axis=1))[:, None]
    ratio = gains(along, drive)
    drift = ratio + gains(along, drive * time)
    anything = np.linalg.norm(along, axis=1) ** 2 * ~is_mere_drop(evidence)
    best: Real = np.max([ratio - PRICE, drift - 2 * PRICE, anything - PRICE - 2 * count], axis=0)
    best += 2 * MARGIN * (_is_frozen(evidence) & ~evidence.known.idle)
    best[[*evidence.excused, *np.flatnonzero(~evidence.model.layout.used_channels)]] = -np.inf
    return best


def is_mere_drop(evidence: Evidence) -> Mask:
    """The voltages at the end of a line that are off by no more than a change of that line could make them."""
    model, layout = evidence.model, evidence.model.layout
    drop = np.linalg.norm(evidence.lines[1].reshape(len(model.pairs), -1), axis=1)
    at_bus = np.bincount(model.pairs.ravel(), np.repeat(drop, 2), layout.buses) * (model.adjacency().sum(axis=0) == 1)
    errors = np.linalg.norm(evidence.directions.conj().T @ evidence.values, axis=1)
    allowed = (
        3 * np.append(np.zeros(layout.nodes), at_bus[layout.bus_of]) * np.linalg.norm(evidence.directions, axis=0) ** 2
    )
    return (errors < allowed) & ~_is_frozen(evidence)


def _is_frozen(evidence: Evidence) -> Mask:
    sizes = np.array([sample.magnitude for sample in evidence.samples])
    return np.ptp(sizes, axis=0) <= 1e-12 * sizes[0]


def follows_readings(evidence: Evidence, channels: list[int]) -> bool:
    """Whether ratios of these channels, steady or drifting, explain the tuples."""
    time = np.arange(len(evidence.samples))
    shapes = [
        np.outer(evidence.directions[:, k], evidence.readings[k] * time**p).ravel() for k in channels for p in (0, 1)
    ]
    rest = without(evidence.values.reshape(-1, 1), np.transpose(shapes))
    return evidence.is_white(rest.reshape(evidence.values.shape), alarm=2 * MARGIN)


def wrong_channels(evidence: Evidence) -> list[int]:
    """The fewest channels without which the tuples fit, if a few are enough. One device's are tried first."""
    layout = evidence.model.layout
    usable = np.flatnonzero(layout.used_channels)
    usable = usable[~np.isin(usable, list(evidence.excused))]
    each_device = [list(usable[layout.bus_of_channel[usable] == bus]) for bus in range(layout.buses)]
    left = [np.linalg.norm(without(evidence.values, evidence.directions[:, device])) for device in each_device]
    chosen: list[int] = each_device[int(np.argmin(left))]
    while not frees(evidence, chosen):
        if len(chosen) >= min(_MOST_CHANNELS * layout.slots.shape[1], len(evidence.values) // 3):
            return []
        freed = evidence.directions[:, chosen]
        rest = usable[~np.isin(usable, chosen)]
        along = projections(without(evidence.directions[:, rest], freed), without(evidence.values, freed))
        chosen.append(rest[np.linalg.norm(along, axis=1).argmax()])
    for channel in list(chosen):
        if len(chosen) > 1 and frees(evidence, fewer := [other for other in chosen if other != channel]):
            chosen = fewer
    return [int(channel) for channel in chosen]


def devices(evidence: Evidence, channels: list[int]) -> int:
    return len(set(evidence.model.layout.bus_of_channel[channels]))


def frees(evidence: Evidence, channels: list[int]) -> bool:
    rest = without(evidence.values, evidence.directions[:, channels])
    return evidence.is_white(rest, len(channels) * len(evidence.samples))


def true_and_read(evidence: Evidence, channels: list[int]) -> tuple[Complex, Complex]:
    """(channel, tuple): what the other channels imply for these, and what these read."""
    errors = np.linalg.lstsq(evidence.directions[:, channels], evidence.values, rcond=None)[0]
    return evidence.readings[channels] - errors, evidence.readings[channels]


def faults_of(evidence: Evidence, channels: list[int]) -> Faults:
    layout, kinds = evidence.model.layout, dict[int, FaultKind]()
    for channel, true, read in zip(channels, *true_and_read(evidence, channels), strict=True):
        ratios = read / np.where(true == 0, 1, true)
        off = ratios.mean() - 1
        if np.abs(columns(evidence.samples)[channel]).max() < 1e-3 * evidence.baseline.scale[channel]:
            kinds[channel] = "zero"
        elif _is_frozen(evidence)[channel]:
            kinds[channel] = "frozen"
        elif np.abs(ratios + 1).max() < 0.05:
            kinds[channel] = "reversed"
        elif np.abs(np.mean(np.abs(ratios) - 1)) < 0.3 * np.abs(np.angle(ratios)).mean() > 2 * np.std(np.abs(ratios)):
            kinds[channel] = "clock"
        else:
            kinds[channel] = "ratio" if np.std(ratios) < 0.5 * abs(off) else "erratic"
    for channel in [channel for channel, kind in kinds.items() if kind == "clock" and channel >= layout.nodes]:
        bus_of = layout.bus_of_channel  # The clock is the device's, though it shows in the voltage first.
        device = np.flatnonzero((bus_of == bus_of[channel]) & layout.used_channels)
        kinds |= {int(other): "clock" for other in device if other not in evidence.excused}
    return Faults(kinds)
