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
        curvature = np.conjugate(precision[np.ix_(shown, shown)], dtype=complex).T  # Hermitian, and now by columns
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
        return self.covariance_from(0)

    def covariance_from(self, first: int) -> Complex:
        """Of the parameters from this one on, which takes only the last rows of the curvature's Cholesky factor."""
        shown, last = self._shown[first:], slice(np.count_nonzero(self._shown[:first]), None)
        fitted = zpotri(self._root[last, last])[0]  # Its lower triangle stays zero, as the root's is.
        fitted *= self._scale[last]
        fitted *= self._scale[last, None]
        fitted += fitted.conj().T
        fitted[np.diag_indices_from(fitted)] /= 2
        if shown.all():
            return np.ascontiguousarray(fitted)
        covariance = np.diag(1 / self._prior[first:] + 0j)
        covariance[np.ix_(shown, shown)] = fitted
        return covariance

    def admit(self, new: Sequence[Derivatives], size: int, deviation: Real, old: Index | None = None) -> Addition:
        """For groups of `size` parameters with these derivatives in each block, and these prior deviations.

        `old` (group, count) are the parameters for which the addition's `yielding` is wanted.
        """
        old = np.zeros((len(deviation), 0), int) if old is None else old
        wanted, where = np.unique(old, return_inverse=True)
        last = slice(np.count_nonzero(self._shown[: wanted.min(initial=len(self._shown))]), None)
        columns = (np.flatnonzero(self._shown)[last, None] == wanted) * self._scale[last, None]
        rows = _whitened(self._root[last, last], columns + 0j).conj().T
        distinct, copy_of = _distinct(new)
        score, overlap = np.zeros(len(distinct) + 1, complex), np.zeros((len(distinct) + 1, len(self._root)), complex)
        for start in range(0, len(distinct), _AT_ONCE):
            some = np.arange(len(distinct))[start : start + _AT_ONCE]
            score[some], overlap[some] = self._against_the_old([each[distinct[some]] for each in new])
        own, copy_of = reduce(iadd, (each.in_groups(size) for each in new)), copy_of.reshape(-1, size)
        prior = 1e-10 * np.abs(np.diagonal(own, axis1=1, axis2=2)) + deviation[:, None] ** -2.0  # and rounding
        yielding = np.zeros((*old.shape, size), complex)
        for groups in np.array_split(np.arange(len(own)), 1 + copy_of.size // _AT_ONCE):
            theirs = overlap[copy_of[groups]]
            own[groups] -= theirs.conj() @ theirs.mT
            yielding[groups] = rows[where.reshape(old.shape)[groups]] @ theirs[..., last].mT
        covariance = np.linalg.inv(own + prior[:, None] * np.eye(size))
        return Addition((covariance @ score[copy_of, None])[..., 0], covariance, yielding)

    def _against_the_old(self, new: Sequence[Derivatives]) -> tuple[Complex, Complex]:
        """The gradient after the step, and JᴴJ between the new and the old (new, old), whitened by the curvature."""
        both = [(residual, old, more) for (residual, old), more in zip(self._fitted, new, strict=True)]
        cross = reduce(iadd, (more.against(old) for _, old, more in both))  # The conjugate is wanted.
        score = sum(more.gradient(residual) for residual, _, more in both) - cross @ self.step[self._shown]
        cross = np.conjugate(cross, out=cross)
        cross *= self._scale
        return score, _whitened(self._root, cross.T).T


def _whitened(root: Complex, columns: Complex) -> Complex:
    return solve_triangular(root, columns, trans="C", overwrite_b=True, check_finite=False)


def _distinct(blocks: Sequence[Derivatives]) -> tuple[Index, Index]:
    """The parameters whose derivatives differ, and for each parameter its place among those, or −1 if it has none."""
    left, right = np.hstack([each.left for each in blocks]), np.hstack([each.right for each in blocks])
    used, places = np.flatnonzero(left.any(axis=1)), dict[bytes, int]()
    place = np.full(len(left), -1)
    place[used] = [places.setdefault(row.tobytes(), len(places)) for row in np.hstack([left, right])[used] + 0]
    return used[np.unique(place[used], return_index=True)[1]], place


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
