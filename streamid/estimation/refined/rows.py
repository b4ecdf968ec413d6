"""A rough sparse Y from one linear regression for each row of I = YV.

No symmetry and no zero sum is imposed, so the transformers' errors only scale the coefficients, and nothing
iterates, so nothing can run off.
"""

import numpy as np

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.problem import Problem

_MOST_ADDED = 24
_TO_ADD, _TO_KEEP, _TO_KEEP_FOR_JUNCTION = 12, 8, 16  # squared standard deviations


def regress_rows(problem: Problem, near: Mask, noise: Real) -> Complex:
    """(node, node): each current, and for a node without injection its voltage, from the other nodes' voltages.

    Only the voltages of nodes that inject are used, which makes the answer unique: the currents' rows are those of
    the Kron-reduced Y. `near` (bus, bus) holds the neighbours to try first.
    """
    layout, n = problem.layout, problem.layout.nodes
    signal, idle = _signal(problem), problem.idle[:n]
    rows = np.zeros((n, n), complex)
    for node in np.flatnonzero(layout.metered):
        own = (layout.bus_of == layout.bus_of[node]) & ~idle
        first = own | near[layout.bus_of[node], layout.bus_of] & ~idle
        channel = n + node if idle[node] else node
        regression = _Regression(signal[n:], noise[n:], signal[channel], noise[channel], first)
        regression.grow(~idle)
        rows[node] = regression.shrink(own, _TO_KEEP_FOR_JUNCTION if idle[node] else _TO_KEEP)
    return rows


class _Regression:
    """Stepwise least squares of `target` on rows of `voltages`."""

    def __init__(self, voltages: Complex, noise: Real, target: Complex, target_noise: float, first: Mask) -> None:
        self._voltages, self._noise, self._target, self._target_noise = voltages, noise, target, target_noise
        self._chosen = list(np.flatnonzero(first))
        self._solve()

    def grow(self, possible: Mask) -> None:
        for _ in range(_MOST_ADDED):
            available = np.setdiff1d(np.flatnonzero(possible), self._chosen)
            if not len(available) or len(self._chosen) >= len(self._target):
                return
            others = self._voltages[available]
            others = others - (others @ self._basis.conj()) @ self._basis.T
            gain = np.abs(others.conj() @ self._rest) ** 2 / (
                np.linalg.norm(others, axis=1) ** 2 + self._noise[available]
            )
            if gain.max() < _TO_ADD * self._level:
                return
            self._chosen.append(available[gain.argmax()])
            self._solve()

    def shrink(self, needed: Mask, limit: float) -> Complex:
        """Drop what is not significant, and return all coefficients."""
        while (optional := ~needed[self._chosen]).sum() > 1:
            statistic = np.where(optional, np.abs(self._coefficients) ** 2 / self._variance, np.inf)
            if statistic.min() > limit * self._level:
                break
            del self._chosen[statistic.argmin()]
            self._solve()
        row = np.zeros(len(needed), complex)
        row[self._chosen] = self._coefficients
        return row

    def _solve(self) -> None:
        noise = self._noise[self._chosen]
        basis, triangle = np.linalg.qr(np.vstack([self._voltages[self._chosen].T, np.diag(np.sqrt(noise) / 100)]))
        self._basis, inverse = basis[: len(self._target)], np.linalg.inv(triangle)
        projection = self._basis.conj().T @ self._target
        self._coefficients, self._variance = inverse @ projection, np.linalg.norm(inverse, axis=1) ** 2
        self._rest = self._target - self._basis @ projection
        self._level = np.abs(self._coefficients) ** 2 @ noise + self._target_noise


def _signal(problem: Problem) -> Complex:
    """The data without most of their noise: as WCWF does, keep one direction for each bus that injects."""
    scaled = np.where(problem.idle[:, None], 0, problem.factor / problem.scale[:, None])
    rank = problem.layout.nodes - int(problem.idle.sum())
    basis, strength, _ = np.linalg.svd(scaled, full_matrices=False)
    return problem.scale[:, None] * basis[:, :rank] * strength[:rank]
