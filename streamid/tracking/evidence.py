"""A few tuples held against the model, with the model's own error counted as noise."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from streamid.arrays import Complex, Real
from streamid.estimation.refined.knowledge import Knowledge
from streamid.estimation.refined.likelihood import Residual
from streamid.tracking.samples import Sample
from streamid.tracking.watch import ALARM, Baseline, chi_square_limit

PRICE = 6  # what one more parameter of an explanation must gain
MARGIN = 10  # by which an explanation must beat the next
PATIENCE = 12  # tuples to wait before choosing between a line at the end of the grid and the sensor there
TURN = 1  # radians, by which a line's impedance may change in angle


class Evidence:
    """`values` (row, tuple) is white if nothing is wrong. A channel's error adds its column of `directions`."""

    def __init__(
        self, known: Knowledge, baseline: Baseline, samples: Sequence[Sample], excused: frozenset[int]
    ) -> None:
        self.known, self.baseline, self.samples, self.excused = known, baseline, samples, excused
        z = baseline.weighted(samples, excused)
        self.weights: Real = np.sqrt(np.array([sample.frames for sample in samples]) / baseline.frames)
        noise = baseline.tolerant_noise(excused, np.abs(z / self.weights).max(axis=1), len(samples))
        self.model = replace(known.model, noise=noise)
        residual = Residual(self.model, z)
        self.readings, self.denoised = residual.data, residual.denoised
        slopes = residual.derivatives()
        spread = slopes.left.T @ (known.covariance * (slopes.right @ slopes.right.conj().T)) @ slopes.left.conj()
        root = cholesky(np.eye(len(spread)) + spread, lower=True)
        self.values: Complex = solve_triangular(root, residual.values, lower=True)
        self.directions: Complex = solve_triangular(root, residual.whitener, lower=True)
        self.cost = float(np.vdot(self.values, self.values).real)

    def under(self, known: Knowledge) -> "Evidence":
        return Evidence(known, self.baseline, self.samples, self.excused)

    @cached_property
    def lines(self) -> tuple[Complex, Complex]:
        """For each term of each branch: the direction of a current through it, and the voltage across it."""
        n, u = self.model.layout.nodes, self.model.layout.incidence(self.model.pairs)
        return self.directions[:, :n] @ u, u.T @ self.denoised[n:]

    @property
    def is_quiet(self) -> bool:
        return self.is_white(self.values)

    def is_white(self, values: Complex, explained: float = 0, alarm: float = ALARM) -> bool:
        """Whether what is left of `values`, after `explained` parameters were fitted, looks like noise."""
        if np.vdot(values, values).real > chi_square_limit(values.size - explained):
            return False
        directions, drives = np.hstack([self.lines[0], self.directions]), np.vstack([self.lines[1], self.readings])
        along = projections(directions, values)
        along[[len(self.lines[1]) + channel for channel in self.excused]] = 0
        return bool(np.abs(along).max() ** 2 < ALARM and gains(along, drives).max() < alarm)


def projections(directions: Complex, values: Complex) -> Complex:
    """(direction, tuple): the residual along each direction, in standard deviations."""
    return (directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-150)).conj().T @ values


def gains(along: Complex, drives: Complex) -> Real:
    """For each row, how much of `along` a multiple of its drive explains."""
    explained: Real = np.abs(np.sum(drives.conj() * along, axis=1)) ** 2 / (
        np.linalg.norm(drives, axis=1) ** 2 + 1e-150
    )
    return explained


def without(values: Complex, directions: Complex) -> Complex:
    basis = np.linalg.qr(directions)[0]
    return values - basis @ (basis.conj().T @ values)
