"""Gauss-Newton least squares for complex residuals whose every derivative has rank one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.linalg.blas import zherk
from scipy.linalg.lapack import zpotri

from streamid.arrays import Complex, Index, Mask, Real

_AT_ONCE = 600  # new parameters that are held against the old ones, which bounds the memory


class Diverged(Exception):
    """The iteration ran off, or the data leave a matrix singular."""


@contextmanager
def watched() -> Iterator[None]:
    """Turn every numerical failure into `Diverged`, so that no NaN gets into a result."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise Diverged from error


@dataclass(frozen=True)
class Derivatives:
    """The derivative of a prediction (row, column) by parameter p is the outer product of `left[p]` and `right[p]`.

    JᴴJ is then the entrywise product of two Gram matrices, and J itself is never formed.
    """

    left: Complex  # (parameter, row)
    right: Complex  # (parameter, column)

    def __getitem__(self, parameters: Index | Mask | slice) -> "Derivatives":
        return Derivatives(self.left[parameters], self.right[parameters])

    def gradient(self, residual: Complex) -> Complex:
        """Jᴴ times a residual (row, column)."""
        return np.einsum("pk,pk->p", self.left @ residual.conj(), self.right).conj()

    def information(self) -> Complex:
        """The upper triangle of JᴴJ."""
        if self.right.shape[1] == 1:
            return zherk(1.0, (self.left * self.right).T, trans=2)
        information: Complex = zherk(1.0, self.left.T, trans=2)
        information *= zherk(1.0, self.right.T, trans=2)
        return information

    def against(self, other: "Derivatives") -> Complex:
        """Jᴴ times the other's J."""
        if self.right.shape[1] == 1:
            return (self.left * self.right).conj() @ (other.left * other.right).T
        product: Complex = self.left.conj() @ other.left.T
        product *= self.right.conj() @ other.right.T
        return product

    def in_groups(self, size: int) -> Complex:
        """The blocks of this size on the diagonal of JᴴJ."""
        return gram(self.left, size) * gram(self.right, size)


@dataclass(frozen=True)
class Addition:
    """What the data say of further parameters, each group of them on its own and with the old ones refitted."""

    estimate: Complex  # (group, term)
    covariance: Complex  # (group, term, term)
    yielding: Complex  # (group, old, term): by how much some old parameters fall for each unit of the new ones

    @property
    def statistic(self) -> Real:
        """The score test: by how much each group lowers the cost."""
        return mahalanobis(self.estimate, self.covariance)


class LeastSquares:
    """The cost Σ‖r_b − J_b δ‖² + (δ − μ)ᴴ Λ (δ − μ) over blocks b of whitened residuals, and its minimum δ = `step`.

    The cost is a negative log-likelihood, so a parameter that is one standard deviation off adds 1.
    """

    def __init__(
        self, blocks: Sequence[tuple[Complex, Derivatives]], precision: Complex | Real, mean: Complex, shown: Mask
    ) -> None:
        """The parameters that are not `shown` have no derivative and a prior of their own, and cost no time."""
        self.blocks, self._shown, self._prior = blocks, shown, precision.diagonal().real.copy()
        self._fitted = blocks if shown.all() else [(residual, each[shown]) for residual, each in blocks]
        curvature = np.array(precision if shown.all() else precision[np.ix_(shown, shown)], complex, order="F")
        gradient = curvature @ mean[shown]
        self.prior_cost = float(np.vdot(mean[shown], gradient).real)
        for residual, derivatives in self._fitted:
            curvature += derivatives.information()
            gradient += derivatives.gradient(residual)
        self._scale = curvature.diagonal().real ** -0.5
        curvature *= self._scale
        curvature *= self._scale[:, None]
        curvature[np.diag_indices_from(curvature)] += 1e-13  # above the rounding error of its entries
        self._root = cholesky(curvature, overwrite_a=True, check_finite=False)
        self.step: Complex = mean.copy()
        self.step[shown] = self._scale * cho_solve((self._root, False), self._scale * gradient, check_finite=False)
        self.decrement = float(np.vdot(gradient, self.step[shown]).real)  # by which the step lowers the cost

    @property
    def log_determinant(self) -> float:
        """Of the curvature. Added to the least cost, it makes that a marginal likelihood."""
        fitted = 2 * np.log(self._root.diagonal().real / self._scale).sum()
        return float(fitted + np.log(self._prior[~self._shown]).sum())

    @cached_property
    def covariance(self) -> Complex:
        fitted = zpotri(self._root)[0]  # Its lower triangle stays zero, as the root's is.
        fitted *= self._scale
        fitted *= self._scale[:, None]
        fitted += fitted.conj().T
        fitted[np.diag_indices_from(fitted)] /= 2
        if self._shown.all():
            return np.ascontiguousarray(fitted)
        covariance = np.diag(1 / self._prior + 0j)
        covariance[np.ix_(self._shown, self._shown)] = fitted
        return covariance

    def admit(self, new: Sequence[Derivatives], size: int, deviation: Real, old: Index | None = None) -> Addition:
        """For groups of `size` parameters with these derivatives in each block, and these prior deviations.

        `old` (group, count) are the parameters for which the addition's `yielding` is wanted.
        """
        old = np.zeros((len(deviation), 0), int) if old is None else old
        wanted, where = np.unique(old, return_inverse=True)
        columns = (np.flatnonzero(self._shown)[:, None] == wanted) * self._scale[:, None]
        rows, parts = self._whitened(columns + 0j).conj().T, []
        for groups in np.array_split(np.arange(len(deviation)), 1 + len(deviation) * size // _AT_ONCE):
            some = [each[(size * groups[:, None] + np.arange(size)).ravel()] for each in new]
            score, overlap = self._against_the_old(some)
            own = sum(more.in_groups(size) for more in some)
            prior = 1e-10 * np.abs(np.diagonal(own, axis1=1, axis2=2)) + deviation[groups, None] ** -2.0  # and rounding
            covariance = np.linalg.inv(own - gram(overlap, size) + prior[:, None] * np.eye(size))
            yielding = rows[where.reshape(old.shape)[groups]] @ overlap.reshape(len(groups), size, -1).mT
            parts.append(((covariance @ score.reshape(-1, size, 1))[..., 0], covariance, yielding))
        return Addition(*map(np.concatenate, zip(*parts, strict=True)))

    def _against_the_old(self, new: Sequence[Derivatives]) -> tuple[Complex, Complex]:
        """The gradient after the step, and JᴴJ between the new and the old (new, old), whitened by the curvature."""
        used = np.flatnonzero(np.any([more.left.any(axis=1) for more in new], axis=0))
        both = [(residual, old, more[used]) for (residual, old), more in zip(self._fitted, new, strict=True)]
        cross = reduce(iadd, (more.against(old) for _, old, more in both))  # The conjugate is wanted.
        score, overlap = np.zeros(len(new[0].left), complex), np.zeros((len(new[0].left), len(self._root)), complex)
        score[used] = sum(more.gradient(residual) for residual, _, more in both) - cross @ self.step[self._shown]
        cross = np.conjugate(cross, out=cross)
        cross *= self._scale
        overlap[used] = self._whitened(cross.T).T
        return score, overlap

    def _whitened(self, columns: Complex) -> Complex:
        return solve_triangular(self._root, columns, trans="C", overwrite_b=True, check_finite=False)


def gram(vectors: Complex, size: int) -> Complex:
    """(group, size, size): the inner products within consecutive groups of rows."""
    groups = vectors.reshape(-1, size, vectors.shape[1])
    return groups.conj() @ groups.mT


def mahalanobis(vectors: Complex, covariances: Complex) -> Real:
    """xᴴ C⁻¹ x for each row x and its matrix C."""
    return np.sum(vectors.conj() * np.linalg.solve(covariances, vectors[..., None])[..., 0], axis=-1).real


def diagonal_blocks(matrix: Complex, size: int) -> Complex:
    count = len(matrix) // size
    return matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]


def differences(matrix: Complex) -> Complex:
    """(e_a − e_b)ᵀ M (e_a − e_b) for all a and b."""
    diagonal = matrix.diagonal()
    return diagonal[:, None] + diagonal - matrix - matrix.T
