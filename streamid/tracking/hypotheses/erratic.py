"""Some channels say nothing any more: they are frozen or zero, their clock has run off, or they are plain wrong."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streamid.arrays import Complex
from streamid.formats.events import FaultKind
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.evidence import Evidence, Supposition
from streamid.tracking.hypotheses.fitting import shortlist
from streamid.tracking.thresholds import PRICES

_FROZEN = 20  # of the price is waived for a channel that has sent one magnitude, as no live one does
_CHANNELS = 6  # whose devices are looked at
_QUIET = 4  # the mean cost of a change
_ZERO = 1e-3  # of a channel's usual size


@dataclass(frozen=True)
class Erratic:
    promise: float = field(compare=False)
    channels: list[int]
    price: float = field(compare=False)

    def fit(self, evidence: Evidence) -> Diagnosis:
        trial = evidence.trial(Supposition(ignored=frozenset(self.channels)))
        devices = set(evidence.model.layout.bus_of_channel[self.channels].tolist())
        fewer = ([each for each in self.channels if each != left_out] for left_out in self.channels)
        kinds = self._kinds(evidence)
        # Between few meters, a device that is fed along a new path looks just as erratic.
        is_told = not evidence.model.ports.unmetered or "erratic" not in kinds.values()
        return Diagnosis(
            score=trial.score + self.price,
            fits=trial.fits and is_told,
            blames=("device", *sorted(devices)),
            faults=kinds,
            neighbours=[_hypothesis(evidence, each) for each in fewer if each],
        )

    def _kinds(self, evidence: Evidence) -> dict[int, FaultKind]:
        baseline, read, kinds = evidence.baseline, evidence.z[self.channels, 1:], dict[int, FaultKind]()
        since = evidence.z[:, 1:] - evidence.z[:, :1]
        errors = baseline.errors(since, self.channels, evidence.excluded, baseline.noise.changes)[0]
        for channel, reading, error in zip(self.channels, read, errors, strict=True):
            gain = np.log((reading + 1e-100) / (reading - error + 1e-100))
            if np.abs(reading).max() < _ZERO * baseline.scale[channel]:
                kinds[channel] = "zero"
            elif evidence.is_frozen[channel]:
                kinds[channel] = "frozen"
            elif channel >= len(since) // 2 and np.linalg.norm(gain.imag) > 2 * np.linalg.norm(gain.real):
                # The clock is the device's, though it shows in the voltage first.
                kinds |= dict.fromkeys(baseline.device(channel).tolist(), "clock")
            else:
                kinds.setdefault(channel, "erratic")
        return kinds


def propose(evidence: Evidence) -> Iterator[Erratic]:
    """Single channels, whole devices, and the best device with a second one."""
    layout, directions = evidence.model.layout, evidence.normal.after[1].whitener @ evidence.model.constraint
    sizes = np.linalg.norm(directions, axis=0)
    usable = (sizes > 0) & ~np.isin(np.arange(len(sizes)), list(evidence.excluded))
    usable &= evidence.z.any(axis=1) | (evidence.baseline.mean != 0)  # One that has always read zero has not failed.

    def devices(residual: Complex, count: int) -> list[list[int]]:
        """Those of the channels along which this residual lies most."""
        along = np.linalg.norm(directions.conj().T @ residual, axis=1) / (sizes + 1e-150) * usable
        buses = dict.fromkeys(layout.bus_of_channel[shortlist(along, count)].tolist())
        return [np.flatnonzero(usable & (layout.bus_of_channel == bus)).tolist() for bus in buses]

    def best(groups: list[list[int]], count: int) -> list[Erratic]:
        found = [_hypothesis(evidence, group) for group in groups if len(group) < len(directions)]
        return [found[k] for k in shortlist(np.array([each.promise for each in found]), count)]

    likely = devices(evidence.residual, _CHANNELS)
    yield from best([[channel] for device in likely for channel in device], 3)
    yield from (whole := best([device for device in likely if len(device) > 1], 2))
    if whole:
        first, basis = whole[0].channels, np.linalg.qr(directions[:, whole[0].channels])[0]
        others = devices(evidence.residual - basis @ (basis.conj().T @ evidence.residual), _CHANNELS)
        yield from best([first + other for other in others if other != first], 1)


def _hypothesis(evidence: Evidence, channels: list[int]) -> Erratic:
    """Each channel is given the noise that fits it best, in the jump and in the changes, and is charged for that."""
    directions = evidence.normal.after[1].whitener @ evidence.model.constraint[:, channels]
    cost = np.abs(np.linalg.qr(directions)[0].conj().T @ evidence.residual) ** 2
    changes = cost[:, 1:].mean(axis=1) if cost.shape[1] > 1 else np.zeros(len(channels))
    price = cost.size + np.log1p(cost[:, 0]).sum() + (cost.shape[1] - 1) * np.log(np.maximum(changes, 1)).sum()
    devices = len(set(evidence.model.layout.bus_of_channel[channels].tolist()))
    has_stopped = evidence.is_frozen[channels] & (evidence.z[channels, -1] != 0)
    price += devices * PRICES["erratic"] + 2 * (len(channels) - devices) - _FROZEN * has_stopped.all()
    # A current that jumps, but then changes just as it should, is right. What jumped is a load without a meter.
    is_right = (np.array(channels) < evidence.model.layout.nodes) & (changes < _QUIET) & ~evidence.is_frozen[channels]
    price += PRICES["erratic"] * is_right.sum()
    return Erratic(float(cost.sum() - evidence.tolerated - price), channels, float(price))
