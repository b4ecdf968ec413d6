"""The covariance Ω of the residual. Sensor noise, drifting clocks and warming lines all end up in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.least_squares import differences
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.ports import Ports


@dataclass(frozen=True)
class Noise:
    """Both matrices are (row, row), in volts and amperes squared. They are equal if the residual is white."""

    levels: Complex  # the residual's covariance
    changes: Complex  # half that of its change from one tuple to the next
    count: float  # the tuples that it is worth

    @classmethod
    def of_sensors(cls, ports: Ports, changes: Complex, count: float, scale: Real, configured: Real) -> Self:
        """White noise of one relative size on all voltages, as a prior that is worth one tuple for each row.

        That size is the median eigenvalue of the residual's `changes`, from `count` tuples, so a few large directions
        do not move it. `scale` is each channel's rms value, and `configured` its relative variance or NaN.
        """
        layout, volts = ports.layout, ports.volts
        size = scale[ports.outputs[volts]]
        power = np.linalg.eigvalsh(changes[np.ix_(volts, volts)] / np.outer(size, size))
        few, many = sorted((len(power), max(int(count), 1)))
        # The median of the Marchenko-Pastur law is near 1 − few / (3 many).
        typical = np.median(power[-few:]) * max(count, 1) / (many - few / 3) if few else 0
        variance = np.where(np.isnan(configured), typical, configured) * scale**2
        cov = np.diag(np.where(volts, variance[ports.outputs], changes.diagonal().real)) + 0j
        phase = layout.phase_of
        for node in np.flatnonzero(ports.driven):  # The source's noise is in every drop.
            shared = volts & (phase[ports.rows] == phase[node])
            cov += variance[ports.inputs[node]] / np.sum(phase[ports.driven] == phase[node]) * np.outer(shared, shared)
        return cls(cov, cov, len(cov))

    def updated(self, levels: Complex, changes: Complex, count: float) -> Self:
        """With the covariances of `count` more tuples."""
        share = count / (count + self.count)
        levels, changes = (old + share * (new - old) for old, new in ((self.levels, levels), (self.changes, changes)))
        return type(self)(levels, changes, count + self.count)

    def persistence(self) -> float:
        """The ρ that makes x_t − ρ x_(t−1) of the residual about white, where it is most persistent.

        `changes` over `levels` is one less the autocorrelation. Of that ratio, the least over all directions and the
        mean are held against what chance gives.
        """
        ratios, rows = eigh(self.changes, self.levels, eigvals_only=True), len(self.levels)
        by_chance = 1 / (1 + (np.sqrt(rows) + 2) / np.sqrt(self.count)) ** 2
        least = min(1, max(ratios[0], 0) / by_chance, ratios.mean() * (1 + 3 / np.sqrt(rows * self.count)))
        # A few tuples cannot show that the residual is white, and to take it for that is the dangerous mistake.
        return float(max(1 - least**2, min(2 - (self.count - rows) / (2 * rows + 10), 1)))

    def of_the_mean(self, volts: Mask) -> Complex:
        """How far the residual's level may be off. `volts` are the rows of the voltages.

        Days of data are too few samples of the sensors' drift to show it in every direction. So each voltage gets one
        of its own, of the size by which a voltage typically drifts from the one most like it.
        """
        apart = differences((self.levels - self.changes)[np.ix_(volts, volts)]).real
        np.fill_diagonal(apart, np.inf)
        return self.levels + np.diag(volts * max(np.median(apart.min(axis=1)), 0) if volts.sum() > 1 else 0 * volts)

    def across(self, tuples: float) -> Complex:
        """A bound on the covariance of the residual's change over so many tuples.

        It grows as that of a random walk, but not beyond a few times the residual's own.
        """
        if tuples <= 1:
            return 2 * self.changes
        (ratios, directions), walk = self._modes, 2 * (tuples - 1)
        return (directions * (2 + walk * 4 * ratios / (walk + 4 * ratios))) @ directions.conj().T

    @cached_property
    def _modes(self) -> tuple[Real, Complex]:
        """Λ and B, with `changes` = B Bᴴ and `levels` = B Λ Bᴴ."""
        white = whitener(self.changes)
        ratios, directions = np.linalg.eigh(white @ self.levels @ white.conj().T)
        return np.maximum(ratios, 0), solve_triangular(white, directions, lower=True)

    def of_channels(self, model: Model, scale: Real) -> Real:
        """Each channel's own white noise, as a relative variance in a tuple.

        A voltage's is what the other rows cannot predict of it. The currents show only in their sum, and share that.
        """
        whitened, nodes = whitener(self.changes) @ model.constraint * scale, model.layout.nodes
        seen, phase = np.linalg.norm(whitened, axis=0) ** 2, model.layout.phase_of
        currents, voltages = np.bincount(phase, seen[:nodes])[phase], seen[nodes:]
        for _ in range(5):  # A voltage shows only against the others' mean, which has noise of its own.
            voltages = seen[nodes:] / np.maximum(1 - voltages / np.bincount(phase, voltages)[phase], 0.5)
        return 1 / np.maximum(np.append(currents, voltages), 1)


def filtered(levels: Complex, changes: Complex, rho: float) -> Complex:
    """The covariance of x_t − ρ x_(t−1), from that of x and half that of its change."""
    return (1 - rho) ** 2 * levels + 2 * rho * changes


def whitener(cov: Complex, ignored: Complex | None = None) -> Complex:
    """W, with Wᴴ W = cov⁻¹. It is blind to the columns of `ignored`, as if their variance were infinite."""
    root = cholesky(cov + np.diag(1e-14 * cov.diagonal()), lower=True)  # above the rounding error of its entries
    matrix: Complex = solve_triangular(root, np.eye(len(cov)), lower=True)
    if ignored is None or not ignored.any():
        return matrix
    directions = matrix @ ignored[:, ignored.any(axis=0)]
    basis, strength, _ = np.linalg.svd(directions / np.linalg.norm(directions, axis=0), full_matrices=False)
    basis = basis[:, strength > 1e-9]
    return matrix - basis @ (basis.conj().T @ matrix)
