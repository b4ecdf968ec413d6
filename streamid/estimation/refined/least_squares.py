"""Gauss-Newton least squares for complex residuals whose every derivative has rank one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.linalg.blas import zherk
from scipy.linalg.lapack import zpotri

from streamid.arrays import Complex, Index, Real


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

    def __getitem__(self, parameters: Index | slice) -> "Derivatives":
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
    cross: Complex  # (old parameter, group, term): JᴴJ between the old and the new

    @property
    def statistic(self) -> Real:
        """The score test: by how much each group lowers the cost."""
        return mahalanobis(self.estimate, self.covariance)


class LeastSquares:
    """The cost Σ‖r_b − J_b δ‖² + (δ − μ)ᴴ Λ (δ − μ) over blocks b of whitened residuals, and its minimum δ = `step`.

    The cost is a negative log-likelihood, so a parameter that is one standard deviation off adds 1.
    """

    def __init__(self, blocks: Sequence[tuple[Complex, Derivatives]], precision: Complex, mean: Complex) -> None:
        self.blocks = blocks
        curvature = np.array(precision, complex, order="F")
        gradient = curvature @ mean
        self.prior_cost = float(np.vdot(mean, gradient).real)
        for residual, derivatives in blocks:
            curvature += derivatives.information()
            gradient += derivatives.gradient(residual)
        self._scale = curvature.diagonal().real ** -0.5
        curvature *= np.outer(self._scale, self._scale)
        curvature[np.diag_indices_from(curvature)] += 1e-13  # above the rounding error of its entries
        self._root = cholesky(curvature, overwrite_a=True, check_finite=False)
        self.step: Complex = self._scale * cho_solve((self._root, False), self._scale * gradient, check_finite=False)
        self.decrement = float(np.vdot(gradient, self.step).real)  # by which the step lowers the cost

    @property
    def log_determinant(self) -> float:
        """Of the curvature. Added to the least cost, it makes that a marginal likelihood."""
        return 2 * float(np.log(self._root.diagonal().real / self._scale).sum())

    @cached_property
    def covariance(self) -> Complex:
        upper = np.triu(zpotri(self._root)[0])
        return (upper + np.triu(upper, 1).conj().T) * np.outer(self._scale, self._scale)

    def admit(self, new: Sequence[Derivatives], size: int, deviation: Real) -> Addition:
        """For groups of `size` parameters with these derivatives in each block, and these prior deviations."""
        both = [(residual, old, more) for (residual, old), more in zip(self.blocks, new, strict=True)]
        cross = reduce(np.add, (old.against(more) for _, old, more in both))
        score = sum(more.gradient(residual) for residual, _, more in both) - (self.step.conj() @ cross).conj()
        half = solve_triangular(self._root, self._scale[:, None] * cross, trans="C", check_finite=False)
        own = sum(more.in_groups(size) for more in new)
        rounding = 1e-10 * np.abs(np.diagonal(own, axis1=1, axis2=2))
        information = own - gram(half.T, size) + (rounding + deviation[:, None] ** -2.0)[:, None] * np.eye(size)
        covariance = np.linalg.inv(information)
        estimate = (covariance @ score.reshape(-1, size, 1))[..., 0]
        return Addition(estimate, covariance, cross.reshape(len(cross), -1, size))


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
