"""Plain regressions of some channels' changes on others. They need no network."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.network import windings

UNACCOUNTED = 2e-3  # the share of the variance of the source's changes of current that sensors may leave unexplained


@dataclass(frozen=True)
class Changes:
    layout: Layout
    changes: Complex  # (channel, channel): the covariance of Z's changes
    mean: Complex
    count: float  # of the tuples
    scale: Real  # each channel's rms value
    carrying: Mask  # the nodes with a metered current that is more than noise

    @cached_property
    def variance(self) -> Real:
        return self.changes.diagonal().real + 1e-14 * self.scale**2

    def regression(self, outputs: Index, inputs: Index) -> tuple[Complex, Real, Complex]:
        """As `regress`, with the currents as they flow at the highest voltage."""
        return regress(self._referred, outputs, inputs, self.count)

    def slope(self, output: int, regressor: int) -> tuple[float, float]:
        """The real part of a simple regression's slope, and its standard deviation."""
        slopes, variances, _ = self.regression(np.array([output]), np.array([regressor]))
        return float(slopes[0, 0].real), float(np.sqrt(variances[0, 0]))

    @cached_property
    def referral(self) -> Real:
        """(node, node): from the currents to those at the highest voltage, by the angles of the voltages."""
        layout, referral = self.layout, np.eye(self.layout.nodes)
        buses, volts = np.flatnonzero(layout.phases.sum(axis=1) == 3), layout.by_phase(self.mean[layout.nodes :])
        for bus in buses[np.abs(layout.base[buses]) < np.abs(layout.base[buses]).max(initial=0)]:
            own = np.ix_(*[layout.bus_of == bus] * 2)
            referral[own] = windings(volts[buses[np.abs(layout.base[buses]).argmax()]], volts[bus]).T
        return referral

    @cached_property
    def _referred(self) -> Complex:
        changes, nodes = self.changes + np.diag(1e-14 * self.scale**2), self.layout.nodes
        if self.layout.phases.shape[1] > 1:
            changes[:nodes] = self.referral @ changes[:nodes]
            changes[:, :nodes] = changes[:, :nodes] @ self.referral.T
        return changes


def regress(cov: Complex, outputs: Index, inputs: Index, count: float) -> tuple[Complex, Real, Complex]:
    """Of channels on channels: the slopes (output, input), their variances, and the residual's covariance."""
    deviation = np.sqrt(np.abs(cov.diagonal()[inputs])) + 1e-50
    size = np.outer(deviation, deviation)
    inverse = np.linalg.inv(cov[np.ix_(inputs, inputs)] / size + 1e-12 * np.eye(len(inputs))) / size
    slopes, freedom = cov[np.ix_(outputs, inputs)] @ inverse, max(count - len(inputs), 1)
    residual = cov[np.ix_(outputs, outputs)] - slopes @ cov[np.ix_(inputs, outputs)]
    return slopes, np.abs(np.outer(residual.diagonal(), inverse.diagonal())) / freedom, residual * count / freedom
