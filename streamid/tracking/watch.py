"""The quick tests that every tuple gets. They ignore the model's own error, so an alarm is only a reason to look."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammainccinv

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.likelihood import Residual
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.shifts import Shifts
from streamid.tracking.samples import Sample, weighted

ALARM = 36  # squared standard deviations in any one direction; chance gives that once in 4e15 tries
_WANDER_ALLOWANCE = 4  # times the variance so far, since an error may wander further than it has
_CHANCE = 1e-12
_CURRENT_ALLOWANCE = 4  # a current's noise grows with the load, so twice its usual deviation is allowed


def chi_square_limit(count: float) -> float:
    """What chance does not exceed as the sum of `count` squared complex residuals."""
    return float(gammainccinv(max(count, 1), _CHANCE))


@dataclass(frozen=True)
class Baseline:
    """A model that fits, and the tuples from which its noise was learned."""

    model: Model
    scale: Real
    frames: float
    count: float
    wander: Real | None = None  # each channel's variance that outlasts a tuple

    @property
    def lasting(self) -> Real:
        return np.zeros(len(self.scale)) if self.wander is None else self.wander

    def watch(self, excused: frozenset[int] = frozenset()) -> "Watch":
        """The tests without the channels in `excused`."""
        if excused not in self._watches:
            if len(self._watches) > 16:
                self._watches.clear()
            self._watches[excused] = Watch(self, excused)
        return self._watches[excused]

    def tolerant_noise(self, excused: frozenset[int], largest: Real | None = None, tuples: int = 1) -> Real:
        """Noise that is safe to judge so many tuples by. `largest` holds the sizes that the channels reach in them.

        An error that wanders does not average out, so it counts once for each tuple.
        """
        n = self.model.layout.nodes
        noise = (self.model.noise + _WANDER_ALLOWANCE * tuples * self.lasting) * (1 + 3 / np.sqrt(self.count))
        noise[:n] *= (
            _CURRENT_ALLOWANCE
            if largest is None
            else np.clip(2 * (largest / self.scale)[:n] ** 2, _CURRENT_ALLOWANCE, 1e3)
        )
        free = sorted(excused)
        noise[free] = 100 * np.maximum(self.scale[free], np.median(self.scale[:n])) ** 2
        return noise

    def weighted(self, samples: Sequence[Sample], excused: frozenset[int]) -> Complex:
        """The tuples as columns that all have the model's noise. An excused channel reads zero."""
        z = weighted(samples) / np.sqrt(self.frames)
        z[sorted(excused)] = 0
        return z

    @cached_property
    def shifts(self) -> Shifts:
        model = replace(self.model, noise=self.model.noise * (1 + 3 / np.sqrt(self.count)))
        return Shifts.for_stretches(model, self.frames, self.lasting)

    @cached_property
    def _watches(self) -> dict[frozenset[int], "Watch"]:
        return {}


class Watch:
    def __init__(self, baseline: Baseline, excused: frozenset[int]) -> None:
        self._baseline, self._excused = baseline, excused
        model = replace(baseline.model, noise=baseline.tolerant_noise(excused))
        residual = Residual(model, np.zeros((len(model.noise), 1), complex))
        self._whitener, self._variance = residual.whitener, residual.deviation**2
        self._reader = self._whitener * model.correction
        self._reader[:, sorted(excused)] = 0
        self._lines = model.layout.incidence(model.pairs).T
        directions = np.hstack([self._whitener[:, : model.layout.nodes] @ self._lines.T, self._whitener])
        self._probes = (directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-150)).conj().T
        self._probes[[len(self._lines) + channel for channel in excused]] = 0
        lasting = self._variance * (
            1 - baseline.model.noise / (baseline.model.noise + _WANDER_ALLOWANCE * baseline.lasting)
        )
        self._lasting = np.abs(self._probes @ self._whitener) ** 2 @ lasting  # its share of each probe's variance
        self._limit = chi_square_limit(len(self._whitener))

    def surprise(self, sample: Sample) -> float:
        """Above 1, the tuple does not fit: as a whole, or along one channel or line."""
        residual = self._reader @ (np.nan_to_num(sample.z) if self._excused else sample.z)
        worst = max(np.vdot(residual, residual).real / self._limit, np.abs(self._probes @ residual).max() ** 2 / ALARM)
        return float(worst * sample.frames / self._baseline.frames)

    def spikes(self, samples: Sequence[Sample]) -> Mask:
        """Among the tuples that the model was fitted to. A spike has raised its channel's noise, but not its median."""
        along = np.abs(self._probes @ self._reader @ self._baseline.weighted(samples, self._excused)) ** 2
        usual = np.median(along, axis=1, keepdims=True) / np.log(2)
        return (along > 10 * ALARM * usual + 1).any(axis=0) | [self.surprise(sample) > 1 for sample in samples]

    def onset(self, samples: Sequence[Sample]) -> int | None:
        """Where a lasting change of one line or one channel begins that no single tuple shows, if there is one."""
        along, drive = self._along(samples)
        score = np.cumsum((drive.conj() * along)[:, ::-1], axis=1)
        variance = np.cumsum(np.abs(drive[:, ::-1]) ** 2, axis=1) * (1 + np.outer(self._lasting, range(len(samples))))
        statistic = (np.abs(score) ** 2 / (variance + 1e-150)).max(axis=0)
        return len(samples) - 1 - int(statistic.argmax()) if statistic.max() > ALARM else None

    def support(self, run: Sequence[Sample], sample: Sample) -> float:
        """The log odds that `sample` gives to the line or channel that best explains `run` being wrong still."""
        along, drive = self._along([*run, sample])
        score = np.sum((drive.conj() * along)[:, :-1], axis=1)
        information = np.linalg.norm(drive[:, :-1], axis=1) ** 2 + 1e-150
        best = np.argmax(statistic := np.abs(score) ** 2 / information)
        if statistic[best] < max(ALARM, np.linalg.norm(along[:, :-1], axis=1).max() ** 2 / 2):
            return -np.inf  # No single one does.
        seen, expected = along[best, -1], score[best] / information[best] * drive[best, -1]
        return float(abs(seen) ** 2 - abs(seen - expected) ** 2)

    def _along(self, samples: Sequence[Sample]) -> tuple[Complex, Complex]:
        """(line or channel, tuple): the residual in its direction, and what an error of it would be a multiple of."""
        z = self._baseline.weighted(samples, self._excused)
        along, drops = self._maps
        return along @ z, np.vstack([drops @ z, z])

    @cached_property
    def _maps(self) -> tuple[Complex, Complex]:
        """From a tuple to the residual along each probe, and to the denoised drop of each line."""
        noise = self._variance[:, None] * (self._whitener.conj().T @ self._reader)
        denoised = np.diag(self._baseline.model.correction) - noise
        return self._probes @ self._reader, self._lines @ denoised[len(denoised) // 2 :]
