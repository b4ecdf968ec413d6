"""The running mean and covariance of Z = (I, V)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import zher

from streamid.arrays import Complex, Index, Real

_ACTIVITY = 20  # tuples, over which the size of the currents' changes is averaged
_GAP = 4  # times the usual spacing. Across more, an error that wanders has moved too far.


@dataclass(frozen=True)
class Moments:
    """The mean (2n) and covariance Σ_Z (2n, 2n) of Z = (I, V), worth `count` independent tuples."""

    mean: Complex
    cov: Complex
    count: float
    frames: float = 1.0  # in a tuple, on average
    steps: Complex | None = None  # half the covariance of the change from one tuple to the next
    even_steps: Complex | None = None  # the same, in any unit, with quiet and busy hours counting alike

    @property
    def nodes(self) -> int:
        return len(self.mean) // 2

    @property
    def rms(self) -> Real:
        return np.sqrt(np.abs(self.mean) ** 2 + self.cov.diagonal().real)

    def evened(self) -> "Moments":
        """With `even_steps` for `steps`, so that no chance meeting of two large changes outweighs all the others."""
        if self.steps is None or self.even_steps is None:
            return self
        usual, even = (each.diagonal()[: self.nodes].real.sum() for each in (self.steps, self.even_steps))
        return replace(self, steps=self.even_steps * usual / even)

    def at(self, nodes: Index) -> "Moments":
        """The moments of some nodes' currents and voltages."""
        channels = np.concatenate([nodes, self.nodes + nodes])
        return Moments(self.mean[channels], self.cov[np.ix_(channels, channels)], self.count, self.frames)


@dataclass
class RunningMoments:
    """Welford's weighted rank-one update, with the past multiplied by `decay` at each tuple.

    Voltages differ by 1e-5 of their size, so subtracting raw second moments would leave only rounding error.
    """

    mean: Complex
    scatter: Complex  # upper triangle only
    steps: Complex  # the same for the changes from one tuple to the next
    even_steps: Complex  # the same with each change divided by the `activity` at its time
    last: Complex
    decay: float
    last_weight: float = 0.0
    tuples: int = 0
    weight: float = 0.0
    count: float = 0.0  # the sum of what is left of each tuple,
    count_squared: float = 0.0  # and of its square
    last_t: float | None = None
    spacing: float = np.inf  # the least time between two tuples
    skipped: float = 0.0  # the weight of the changes across gaps, which are left out of `steps`
    activity: float = 0.0  # the recent mean of the currents' squared change
    even_count: float = 0.0  # of the changes in `even_steps`

    @classmethod
    def empty(cls, channels: int, decay: float = 1.0) -> "RunningMoments":
        scatter, steps, even = (np.zeros((channels, channels), complex, order="F") for _ in range(3))
        return cls(np.zeros(channels, complex), scatter, steps, even, np.zeros(channels, complex), decay)

    def copy(self) -> "RunningMoments":
        scatter, steps, even = (each.copy(order="F") for each in (self.scatter, self.steps, self.even_steps))
        return replace(self, mean=self.mean.copy(), scatter=scatter, steps=steps, even_steps=even)

    def rescale(self, factors: Complex) -> None:
        """As if every tuple had been multiplied by these factors."""
        self.mean *= factors
        self.last = self.last * factors
        for matrix in (self.scatter, self.steps, self.even_steps):
            matrix *= np.outer(factors, factors.conj())

    def update(self, z: Complex, weight: float = 1.0, t: float | None = None, follows: bool = True) -> None:
        """Add a tuple. Its weight is the inverse of its noise variance: the number of frames in it.

        Its change from the last one is left out of `steps` across a gap, and unless it `follows`.
        """
        past = self.decay * self.weight
        self.weight = past + weight
        self.tuples += 1
        self.count, self.count_squared = self.decay * self.count + 1, self.decay**2 * self.count_squared + 1
        delta = z - self.mean
        self.mean += weight / self.weight * delta
        if self.decay < 1:
            for matrix in (self.scatter, self.steps, self.even_steps):
                matrix *= self.decay
            self.even_count *= self.decay
        gap = not follows
        if t is not None and self.last_t is not None:
            self.spacing, gap = min(self.spacing, t - self.last_t), gap or t - self.last_t > _GAP * self.spacing
        self.skipped = self.decay * self.skipped + weight * gap
        share = 0 if gap else weight * self.last_weight / (weight + self.last_weight)
        change = z - self.last
        self.steps = zher(share, change, a=self.steps, overwrite_a=True)
        if share and (size := np.vdot(change[: len(z) // 2], change[: len(z) // 2]).real):
            self.even_count += 1
            self.activity += (size - self.activity) / min(self.even_count, _ACTIVITY)
            self.even_steps = zher(1 / self.activity, change, a=self.even_steps, overwrite_a=True)
        self.last, self.last_weight, self.last_t = z, weight, t
        self.scatter = zher(weight * past / self.weight, delta, a=self.scatter, overwrite_a=True)

    def read(self) -> Moments:
        """A copy that later updates leave alone."""
        weights = self.weight, self.weight - self.skipped, self.even_count
        cov, steps, even = (
            np.ascontiguousarray(each + np.triu(each, 1).conj().T) / (weight or 1)
            for each, weight in zip((self.scatter, self.steps, self.even_steps), weights, strict=True)
        )
        if not self.tuples:
            return Moments(self.mean.copy(), cov, 0.0)
        return Moments(
            self.mean.copy(),
            cov,
            self.count**2 / self.count_squared,
            self.weight / self.count,
            steps if self.skipped < self.weight / 2 else None,
            even if self.even_count > self.count / 2 else None,
        )
