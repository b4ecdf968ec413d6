"""The cost tr(Ω⁻¹ A F Fᴴ Aᴴ), with A = [D_i, −Y D_v] and Ω = A R Aᴴ, and its Gauss-Newton approximation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, qr, solve_triangular
from scipy.linalg.blas import zherk
from scipy.linalg.lapack import zpotri

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.knowledge import Prior
from streamid.estimation.refined.model import Model


class Residual:
    """A model's residual on the columns of `factor`, whitened: each entry has unit variance if the model holds."""

    def __init__(self, model: Model, factor: Complex) -> None:
        self.model = model
        self.data = model.correction[:, None] * factor
        self.deviation = np.abs(model.correction) * np.sqrt(model.noise)
        # Ω spans ten orders of magnitude, so its root is taken without forming it.
        q, r = qr((model.constraint * self.deviation).conj().T, mode="economic", check_finite=False)
        self.root: Complex = r.conj().T  # Ω = root rootᴴ
        self.leverage: Complex = q.conj().T  # the whitened residual of one standard deviation in each channel
        self.whitener: Complex = self.leverage / self.deviation  # root⁻¹ [1, −Y]
        self.values: Complex = solve_triangular(self.root, model.constraint @ self.data, lower=True, check_finite=False)
        self.cost = float(np.vdot(self.values, self.values).real)

    @cached_property
    def denoised(self) -> Complex:
        """The nearest data that obey the model."""
        return self.data - self.deviation[:, None] * (self.leverage.conj().T @ self.values)

    def branch_derivatives(self, pairs: Index, voltages: Complex | None = None) -> "Derivatives":
        n, u = self.model.layout.nodes, self.model.layout.incidence(pairs).T
        left, right = self.whitener[:, :n].T, self.denoised[n:] if voltages is None else voltages
        return Derivatives(*((u @ np.ascontiguousarray(each).view(float)).view(complex) for each in (-left, right)))

    def derivatives(self) -> "Derivatives":
        model, n = self.model, self.model.layout.nodes
        series = self.branch_derivatives(model.pairs)
        shunts = self.branch_derivatives(model.layout.grounds, self.denoised[n:] / model.correction[n:, None])
        currents, voltages = (
            self.whitener[:, :n],
            self.whitener[:, n:] + self.whitener[:, :n] @ model.shunt_on_corrected,
        )
        left = np.vstack([series.left, shunts.left, currents.T, voltages.T])
        return Derivatives(left, np.vstack([series.right, shunts.right, self.denoised]))


@dataclass(frozen=True)
class Derivatives:
    """The residual's derivative by parameter p is the outer product of `left[p]` and `right[p]`."""

    left: Complex
    right: Complex

    def gradient(self, residual: Complex) -> Complex:
        return np.einsum("pk,pk->p", self.left.conj() @ residual, self.right.conj())

    def information(self) -> Complex:
        """The upper triangle of JᴴJ."""
        information: Complex = zherk(1.0, self.left.T, trans=2)
        information *= zherk(1.0, self.right.T, trans=2)
        return information

    def against(self, other: "Derivatives") -> Complex:
        product: Complex = self.left.conj() @ other.left.T
        product *= self.right.conj() @ other.right.T
        return product


class Linearisation:
    """The cost near a model as a quadratic. Its inverse curvature is the covariance of the parameters."""

    def __init__(self, residual: Residual, priors: list[Prior], damping: float = 1) -> None:
        self.residual, self.priors, self.model = residual, priors, residual.model
        self.cost = residual.cost + sum(prior.cost(self.model) for prior in priors)
        self.derivatives = residual.derivatives()
        curvature = self.derivatives.information()
        for prior in priors:
            curvature[np.ix_(prior.where, prior.where)] += prior.curvature(self.model)
        # Damping keeps a branch of which the data say little from taking steps larger than itself.
        series = np.arange(self.model.series.size)
        curvature[series, series] += damping * np.repeat(
            np.maximum(self.model.reach, 1e-30) ** -2, self.model.layout.terms
        )
        diagonal = curvature.diagonal().real
        self._scale: Real = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
        curvature *= self._scale
        curvature *= self._scale[:, None]
        np.fill_diagonal(curvature, 1 + 1e-13)
        self._root = cholesky(curvature, overwrite_a=True, check_finite=False)
        gradient = self._gradient(residual)
        self.step = self._solve(-gradient)
        self.decrement = float(-np.vdot(gradient, self.step).real)  # what the step should take off the cost

    def undamped(self) -> "Linearisation":
        """The damping must not pass for knowledge in the covariance."""
        variance = self.covariance.diagonal()[: self.model.series.size].real
        if (variance < 1e-3 * np.repeat(self.model.reach**2, self.model.layout.terms))[
            self.model.layout.active(self.model.pairs).ravel()
        ].all():
            return self
        return Linearisation(self.residual, self.priors, damping=1e-6)

    def step_from(self, nearby: Residual) -> Complex:
        """The step from another point, with this one's derivatives."""
        return self._solve(-self._gradient(nearby))

    def _gradient(self, residual: Residual) -> Complex:
        values = residual.values
        if residual is not self.residual:  # Each point whitens in a basis of its own.
            values = self.residual.leverage @ (residual.leverage.conj().T @ values)
        gradient = self.derivatives.gradient(values)
        for prior in self.priors:
            gradient[prior.where] += prior.gradient(residual.model)
        return gradient

    def _solve(self, vector: Complex) -> Complex:
        return self._scale * cho_solve((self._root, False), self._scale * vector, check_finite=False)

    def admit(self, new: Derivatives) -> tuple[Complex, Complex, Complex]:
        """For further parameters, with all else refitted: their score, their information, and how far each of the
        model's parameters gives way to them.
        """
        cross, own = self.derivatives.against(new), new.against(new)
        half = solve_triangular(self._root, self._scale[:, None] * cross, trans="C", check_finite=False)
        score = -new.gradient(self.residual.values) - cross.conj().T @ self.step
        information = own - half.conj().T @ half + np.diag(1e-9 * own.diagonal().real + 1e-100)
        return score, information, self._scale[:, None] * solve_triangular(self._root, half, check_finite=False)

    @cached_property
    def covariance(self) -> Complex:
        upper = np.triu(zpotri(self._root)[0])
        return (upper + np.triu(upper, 1).conj().T) * self._scale * self._scale[:, None]
