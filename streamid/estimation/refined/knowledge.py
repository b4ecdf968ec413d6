"""What a fit has learned, as a Gaussian that can outlive its data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.model import Model

Pair = tuple[int, int]
_WELL_KNOWN = 0.1  # Beyond this relative error an admittance is far from Gaussian.
_WEAR = 0.01  # how much a line may differ when it comes back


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
class FormerLine:
    """A branch as it was before it opened or changed, with its terms if they were known well.

    They are kept as the sensors read them. The sensors' mean error would otherwise count twice when the line is back.
    """

    pair: Pair
    series: Complex | None = None
    covariance: Complex | None = None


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

    def shifted(self, shares: Complex) -> Self:
        """With each branch changed by about its share, which is known no better than its own size."""
        model, covariance = self.model, self.covariance.copy()
        terms = np.arange(model.series.size)
        covariance[terms, terms] += np.repeat(np.abs(shares * model.strength) ** 2, model.layout.terms)
        return replace(self, model=replace(model, series=model.series * (1 + shares[:, None])), covariance=covariance)

    def former(self, pair: Pair) -> FormerLine:
        branch, k = self.model.pairs.tolist().index(list(pair)), self.model.layout.terms
        series, slopes = self.model.series[branch], np.eye(k, len(self.covariance), k * branch)
        slopes = slopes - np.outer(series, self._mean_error)
        covariance = slopes @ self.covariance @ slopes.conj().T
        if (
            covariance.diagonal().real @ self.model.layout.active(np.array([pair]))[0]
            > (_WELL_KNOWN * self.model.strength[branch]) ** 2
        ):
            return FormerLine(pair)
        return FormerLine(pair, series / np.exp(self._mean_error @ self.model.parameters), covariance)

    def with_former(self, line: FormerLine) -> Self:
        assert line.series is not None
        assert line.covariance is not None
        series, end = line.series * np.exp(self._mean_error @ self.model.parameters), self.model.series.size
        slopes, terms = np.outer(series, self._mean_error), [end] * len(series)
        cross = slopes @ self.covariance
        own = cross @ slopes.conj().T + line.covariance + (_WEAR * np.abs(series).max()) ** 2 * np.eye(len(series))
        covariance = np.insert(self.covariance, terms, cross, axis=0)
        covariance = np.insert(covariance, terms, np.insert(cross.conj().T, terms, own, axis=0), axis=1)
        return replace(self, model=self.model.with_branches(np.array([line.pair]), series[None]), covariance=covariance)

    @cached_property
    def _mean_error(self) -> Real:
        """The weights of the parameters in the logarithm of the factor that the sensors' errors put on all of Y."""
        nodes = self.model.layout.nodes
        return np.append(np.zeros(self.model.correction_span.start), np.repeat([1, -1], nodes) / nodes)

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
