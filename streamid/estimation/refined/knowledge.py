"""What a fit has learned, as a Gaussian that can outlive its data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.model import Model


@dataclass(frozen=True)
class Prior:
    """A Gaussian on the parameters at `where`."""

    where: Index
    mean: Complex
    precision: Complex

    def cost(self, model: Model) -> float:
        offset = model.parameters[self.where] - self.mean
        return float(np.vdot(offset, self.precision @ offset).real)


@dataclass(frozen=True)
class Knowledge:
    """After a switching operation the old tuples no longer obey Y, but this still holds for the other branches."""

    model: Model
    covariance: Complex  # of the model's parameters
    scale: Real  # each channel's rms value
    idle: Mask  # the current channels that carried nothing
    frames: float  # in the tuples that `model.noise` belongs to

    def only_branches(self, keep: Mask) -> Self:
        if keep.all():
            return self
        kept = np.append(
            np.repeat(keep, self.model.layout.terms), np.ones(len(self.covariance) - self.model.series.size, bool)
        )
        return replace(self, model=self.model.only_branches(keep), covariance=self.covariance[np.ix_(kept, kept)])

    def with_loose_shunts(self, buses: Index, siemens: float) -> Self:
        """A line that is switched takes its charging current with it."""
        model, covariance = self.model, self.covariance.copy()
        terms = model.shunt_span.start + (buses[:, None] * model.layout.terms + np.arange(model.layout.terms)).ravel()
        covariance[terms, terms] += siemens**2
        return replace(self, covariance=covariance)

    def prior(self, model: Model, weight: float) -> Prior:
        """For a model that may have more branches, or fewer, in the same order."""
        known = self.only_branches(model.adjacency()[tuple(self.model.pairs.T)])
        position = np.zeros((model.layout.buses,) * 2, int)
        position[tuple(model.pairs.T)] = np.arange(len(model.pairs))
        terms = position[tuple(known.model.pairs.T)][:, None] * model.layout.terms + np.arange(model.layout.terms)
        where = np.append(terms, np.arange(model.series.size, len(model.parameters)))
        return Prior(where, known.model.parameters, weight * known._precision)

    @cached_property
    def _precision(self) -> Complex:
        deviation = np.sqrt(self.covariance.diagonal().real)
        scale = np.outer(deviation, deviation)
        correlation = self.covariance / scale + 1e-13 * np.eye(len(scale))
        return cho_solve(cho_factor(correlation), np.eye(len(scale))) / scale
