"""What a fit has learned, as a Gaussian that can outlive its data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.model import Model

_EASE = 3  # standard deviations


@dataclass(frozen=True)
class Prior:
    """A Gaussian on the parameters at `where`."""

    where: Index
    mean: Complex
    precision: Complex

    def cost(self, model: Model) -> float:
        offset = self._offset(model)
        return float(np.vdot(offset, self.precision @ offset).real)

    def gradient(self, model: Model) -> Complex:
        return self._pulled_back(model, self.precision @ self._offset(model))

    def curvature(self, model: Model) -> Complex:
        return self._pulled_back(model, self._pulled_back(model, self.precision).conj().T)

    def _offset(self, model: Model) -> Complex:
        return model.parameters[self.where] - self.mean

    def _pulled_back(self, model: Model, columns: Complex) -> Complex:
        """Jᴴ columns, where J is the derivative of the offset."""
        return columns


@dataclass(frozen=True)
class _Memory(Prior):
    """No data show the mean error of the currents, or of the voltages: Y and the shunts scale to make up for it.

    The Gaussian is blind along that scaling only at its own mean. Anywhere else it would seem to know those errors,
    a little more with each change of the grid. So the admittances are compared as they would be at the mean's errors.
    """

    weights: Real  # (2, parameter): of the parameters in the two mean errors
    powers: Real  # (parameter, 2): of those errors in each admittance

    def _offset(self, model: Model) -> Complex:
        parameters, scaling = self._scaling(model)
        return parameters * np.exp(-scaling) - self.mean * (1 - scaling)

    def _pulled_back(self, model: Model, columns: Complex) -> Complex:
        parameters, scaling = self._scaling(model)
        bend = (self.mean - parameters * np.exp(-scaling))[:, None] * self.powers
        return (np.exp(-scaling).conj() * columns.T).T + self.weights.T @ (bend.conj().T @ columns)

    def _scaling(self, model: Model) -> tuple[Complex, Complex]:
        parameters = model.parameters[self.where]
        return parameters, self.powers @ (self.weights @ (parameters - self.mean))


@dataclass(frozen=True)
class Knowledge:
    """After a switching operation the old tuples no longer obey Y, but this still holds for the other branches."""

    model: Model
    covariance: Complex  # of the model's parameters
    scale: Real  # each channel's rms value
    idle: Mask  # the current channels that carried nothing
    frames: float  # in the tuples that `model.noise` belongs to
    wanders: bool = False  # whether most channels' errors outlast a tuple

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

    def with_branches(self, pairs: Index, series: Complex, slopes: Complex, own: Complex) -> Self:
        """With more branches, whose errors are `slopes` times the parameters', plus one with the covariance `own`."""
        cross, at = slopes @ self.covariance, np.full(series.size, self.model.series.size)
        columns = np.insert(cross.conj().T, at, own + cross @ slopes.conj().T, axis=0)
        covariance = np.insert(np.insert(self.covariance, at, cross, axis=0), at, columns, axis=1)
        return replace(self, model=self.model.with_branches(pairs, series), covariance=covariance)

    def loosened(self, shares: Real) -> Self:
        """With each branch in doubt by its share of itself."""
        model, covariance, terms = self.model, self.covariance.copy(), np.arange(self.model.series.size)
        covariance[terms, terms] += np.repeat((shares * model.strength) ** 2, model.layout.terms)
        return replace(self, covariance=covariance)

    def eased(self, wander: Real) -> Self:
        """With room for the channels' `wander`, and for the product of the errors of a line's admittance and drop.

        The drop is as uncertain as the charging behind the line, yet the three together are known very closely.
        A Gaussian holds them to a plane, which would bend the admittance once new tuples move the charging.
        """
        model, n, size = self.model, self.model.layout.nodes, self.model.series.size
        u, voltages = model.layout.incidence(model.pairs), slice(-n, None)
        drops = u.T * self.scale[n:]
        variance = np.minimum(self.covariance.diagonal()[:size].real, np.abs(model.series.ravel() / _EASE) ** 2)
        variance *= model.layout.uncoupled(model.pairs).ravel()
        variance *= np.sum(drops @ self.covariance[voltages, voltages] * drops, axis=1).real
        shifts = np.linalg.solve(model.grounded, u) / self.scale[n:, None] * np.sqrt(np.abs(variance)) * _EASE
        covariance = self.covariance.copy()
        covariance[voltages, voltages] += shifts @ shifts.conj().T
        covariance[-2 * n :, -2 * n :] += np.diag(_EASE**2 * wander / self.scale**2 * ~self.idle)
        return replace(self, covariance=covariance, wanders=model.mostly_wanders(wander))

    def prior(self, model: Model, weight: float) -> Prior:
        """For a model that may have more branches, or fewer, in the same order."""
        known = self.only_branches(model.adjacency()[tuple(self.model.pairs.T)])
        position = np.zeros((model.layout.buses,) * 2, int)
        position[tuple(model.pairs.T)] = np.arange(len(model.pairs))
        terms = position[tuple(known.model.pairs.T)][:, None] * model.layout.terms + np.arange(model.layout.terms)
        where = np.append(terms, np.arange(model.series.size, len(model.parameters)))
        return _Memory(where, known.model.parameters, weight * known._precision, *known.mean_errors)

    @cached_property
    def mean_errors(self) -> tuple[Real, Real]:
        """The parameters' weights in the mean errors of currents and voltages, and the powers of those in them."""
        model, n = self.model, self.model.layout.nodes
        counted = np.repeat(np.eye(2), n, axis=1) * (~self.idle & model.layout.used_channels)
        weights = np.zeros((2, len(self.covariance)))
        weights[:, model.correction_span] = counted / np.maximum(counted.sum(axis=1, keepdims=True), 1)
        return weights, np.repeat([[1.0, -1], [1, 0], [0, 0]], [model.series.size, model.shunt.size, 2 * n], axis=0)

    @cached_property
    def _precision(self) -> Complex:
        deviation = np.sqrt(self.covariance.diagonal().real)
        scale = np.outer(deviation, deviation)
        correlation = self.covariance / scale + 1e-13 * np.eye(len(scale))
        return cho_solve(cho_factor(correlation), np.eye(len(scale))) / scale
