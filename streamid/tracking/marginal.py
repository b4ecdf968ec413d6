"""Least squares in a few parameters, with the many that are only a nuisance integrated out."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import zherk

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.least_squares import Addition, Derivatives, LeastSquares


class Marginal:
    """Blocks of whitened residuals r = J δ + noise, where δ has independent entries with these variances.

    The last `count` parameters are the ones of interest. With fewer residuals than other parameters, it is quicker to
    take those for noise of the covariance J Σ Jᴴ than to solve for them. Both ways give the same.

    Attributes:
        cost: what is left of ‖r‖², with the prior's part.
        log_determinant: of I + J Σ Jᴴ. Added to the cost, it makes that a marginal likelihood.
    """

    def __init__(self, blocks: Sequence[tuple[Complex, Derivatives]], variance: Real, exists: Mask, count: int) -> None:
        self._own, others = slice(len(variance) - count, None), np.flatnonzero(exists[: len(variance) - count])
        self._root, self.log_determinant = None, 0.0
        if sum(residual.size for residual, _ in blocks) < len(others):
            spread = _flat([each[others] for _, each in blocks]) * np.sqrt(variance[others, None])
            noise = zherk(1.0, spread.T, lower=True) + np.eye(spread.shape[1])
            self._root = cholesky(noise, lower=True, overwrite_a=True, check_finite=False)
            self.log_determinant = 2 * float(np.log(self._root.diagonal().real).sum())
            residual = self._whitened(np.concatenate([residual.ravel() for residual, _ in blocks])[:, None])
            # One of the others stays, without its effect, so that there is always a parameter.
            kept = np.append(np.arange(len(variance))[self._own], 0)
            derivatives = self._reduced([each[kept] for _, each in blocks])[0]
            derivatives.left[-1] = 0
            blocks, variance, exists, self._own = [(residual, derivatives)], variance[kept], exists[kept], slice(count)
        self._solution = LeastSquares(blocks, np.diag(1 / variance), np.zeros(len(variance), complex), exists)
        self.cost = sum(float(np.linalg.norm(residual) ** 2) for residual, _ in blocks) - self._solution.decrement
        self.log_determinant += self._solution.log_determinant + float(np.log(variance).sum())
        self.step = self._solution.step[self._own]
        self.covariance = self._solution.covariance[self._own, self._own] if count else np.zeros((0, 0), complex)

    def admit(self, new: Sequence[Derivatives], size: int) -> Addition:
        """Of further groups of parameters, of which nothing is known beforehand."""
        return self._solution.admit(self._reduced(new), size, np.full(len(new[0].left) // size, 1e30))

    def _reduced(self, blocks: Sequence[Derivatives]) -> Sequence[Derivatives]:
        if self._root is None:
            return blocks
        left = self._whitened(_flat(blocks).T).T
        return [Derivatives(left, np.ones((len(left), 1), complex))]

    def _whitened(self, columns: Complex) -> Complex:
        return solve_triangular(self._root, columns, lower=True, check_finite=False)


def _flat(blocks: Sequence[Derivatives]) -> Complex:
    """(parameter, residual): Jᵀ."""
    return np.hstack([(each.left[:, :, None] * each.right[:, None]).reshape(len(each.left), -1) for each in blocks])
