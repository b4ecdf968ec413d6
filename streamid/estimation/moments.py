"""The running mean and covariance of Z = (I, V)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import zher

from streamid.arrays import Complex, Index, Real


@dataclass(frozen=True)
class Moments:
    """The mean (2n) and covariance Σ_Z (2n, 2n) of Z = (I, V), worth `count` independent tuples."""

    mean: Complex
    cov: Complex
    count: float
    frames: float = 1.0  # in a tuple, on average

    @property
    def nodes(self) -> int:
        return len(self.mean) // 2

    @property
    def rms(self) -> Real:
        rms: Real = np.sqrt(np.abs(self.mean) ** 2 + self.cov.diagonal().real)
        return rms

    def at(self, nodes: Index) -> "Moments":
        """The moments of some nodes' currents and voltages."""
        channels = np.concatenate([nodes, self.nodes + nodes])
        return Moments(self.mean[channels], self.cov[np.ix_(channels, channels)], self.count, self.frames)


class RunningMoments:
    """Welford's weighted rank-one update, with the past multiplied by `decay` at each tuple.

    Voltages differ by 1e-5 of their size, so subtracting raw second moments would leave only rounding error.
    """

    def __init__(self, channels: int, decay: float = 1.0) -> None:
        self.decay = decay
        self.tuples = 0
        self.weight = 0.0
        self.mean = np.zeros(channels, complex)
        self.scatter = np.zeros((channels, channels), complex, order="F")  # upper triangle only

    def update(self, z: Complex, weight: float = 1.0) -> None:
        """Add a tuple. Its weight is the inverse of its noise variance: the number of frames in it."""
        past = self.decay * self.weight
        self.weight = past + weight
        self.tuples += 1
        delta = z - self.mean
        self.mean += weight / self.weight * delta
        if self.decay < 1:
            self.scatter *= self.decay
        self.scatter = zher(weight * past / self.weight, delta, a=self.scatter, overwrite_a=True)

    def read(self) -> Moments:
        """A copy that later updates leave alone."""
        cov = (self.scatter + np.triu(self.scatter, 1).conj().T) / (self.weight or 1)
        count = total = float(self.tuples)
        if self.decay < 1:  # (Σ d^k)² / Σ d^2k
            oldest = self.decay**self.tuples
            total = (1 - oldest) / (1 - self.decay)
            count = total * (1 + self.decay) / (1 + oldest)
        return Moments(self.mean.copy(), np.ascontiguousarray(cov), count, self.weight / total if total else 1.0)
