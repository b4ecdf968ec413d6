"""What a fit has learned, as a Gaussian that outlives its data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.noise import Noise


@dataclass(frozen=True)
class Offset:
    """By which all fitted resistances differ from their means over time."""

    share: float = 0.0
    variance: float = 0.0


@dataclass(frozen=True)
class Memory:
    """After a change of the grid the old tuples no longer obey it, but this still holds for what did not change."""

    model: Model
    covariance: Complex  # of the model's parameters
    noise: Noise
    scale: Real  # each channel's rms value
    idle: Mask  # the nodes that injected nothing
    swing: float  # the relative standard deviation of the resistances over time
    excitation: Complex  # (node, node): the scatter of the currents' changes
    doubtful: Mask  # of the model's sections
    off_the_line: Real  # as in `Uncertainty`
    offset: Offset
    count: float  # of the tuples that went into it, less what has been forgotten

    def after(self, model: Model, variance: Real, doubtful: Mask) -> Self:
        """For a model that may have more sections, and whose every parameter may have stepped by this much."""
        covariance, known = np.diag(variance + 0j), model.positions_of(self.model)
        covariance[np.ix_(known, known)] += self.covariance
        off_the_line = np.append(self.off_the_line, np.zeros(len(doubtful) - len(self.doubtful)))
        return replace(self, model=model, covariance=covariance, doubtful=doubtful, off_the_line=off_the_line)

    @cached_property
    def precision(self) -> Complex:
        deviation = np.sqrt(self.covariance.diagonal().real)
        scale, unit = np.outer(deviation, deviation), np.eye(len(deviation))
        return cho_solve(cho_factor(self.covariance / scale + 1e-12 * unit), unit) / scale
