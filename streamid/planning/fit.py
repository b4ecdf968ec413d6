"""A model fitted to an estimate, and what a change of any one element would gain.

The fit minimises χ² = ‖Re(W (Ŷ − Y))‖² + Σ (θ − T)² / σ² by Gauss–Newton steps. Each element has a temperature θ
with the spread σ about the common T, except for those found wrong, whose admittance is free.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.sparse import csr_array, hstack, vstack

from streamid.arrays import Complex, Mask, Real
from streamid.formats.result import Result
from streamid.planning.error_bars import whiteners
from streamid.planning.model import Element
from streamid.planning.reduction import Network
from streamid.planning.temperature import LINE_SPREAD, ON_FILE, WINDING_SPREAD, Common, common_temperature

_MOST_STEPS = 8  # three are usual
_SETTLED = 1e-3  # a step of this share of an admittance leaves its square, which is below any error bar
_FURTHEST = 60  # K from the common temperature. A line beyond is wrong, and Y is not linearised out there.
_FREE = 100  # times its size, the standard deviation of a free admittance: two in series stay solvable
_LEAST_WEIGHT = 0.01  # below which a line's resistance says nothing of its temperature


@dataclass(frozen=True)
class State:
    """Of each element."""

    closed: Mask
    free: Complex  # siemens, where the admittance on file is not believed, and otherwise 0
    celsius: Real

    def with_element(self, k: int, closed: bool, free: complex, celsius: float) -> "State":
        state = State(self.closed.copy(), self.free.copy(), self.celsius.copy())
        state.closed[k], state.free[k], state.celsius[k] = closed, free, celsius
        return state


class Problem:
    """With `weather` the common temperature is fitted, and without it is that of the file."""

    def __init__(self, result: Result, elements: list[Element], network: Network, weather: bool) -> None:
        assert result.y is not None
        self.estimate, self.whiteners, self.network = result.y, whiteners(result), network
        self.ohms = np.array([1 / each.y if each.y else np.inf for each in elements], complex)
        self.ohms_per_kelvin = np.array([each.ohms_per_kelvin for each in elements])
        lines = np.array([each.kind == "line" for each in elements], bool)
        self.spread, self.shows_weather = np.where(lines, LINE_SPREAD, WINDING_SPREAD), lines & weather
        closed = np.array([each.closed for each in elements], bool)
        self.on_file = State(closed, np.zeros(len(elements), complex), np.full(len(elements), ON_FILE))

    def warmed(self, celsius: Real | float) -> Complex:
        """The admittances on file at these temperatures."""
        return 1 / (self.ohms + self.ohms_per_kelvin * (celsius - ON_FILE))

    def admittances(self, state: State) -> Complex:
        return np.where(state.free != 0, state.free, self.warmed(state.celsius) * state.closed)

    def fit(self, state: State) -> "Linearised":
        point = Linearised(self, state)
        for _ in range(_MOST_STEPS):
            before, point = point, Linearised(self, point.next_state())
            if (np.abs(point.y - before.y) <= _SETTLED * np.abs(point.y)).all():
                break
        return point


class Linearised:
    """χ² as a quadratic about one state.

    P, of shape (2 entries, elements), is complex: effects e move the whitened Y by Re(P e). The parameters are the
    temperatures and the parts of the free admittances, each in its standard deviations, and J is their Jacobian.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self._problem, self.state, self.y = problem, state, problem.admittances(state)
        self.reduced = problem.network.reduce(self.y)
        a, b, patterns = self.reduced.patterns()
        w = problem.whiteners[:, a, b]
        self._p = csr_array(vstack([patterns.multiply(each[:, None]) for each in w]))
        residual = (w * (problem.estimate - self.reduced.y)[a, b]).real.ravel()

        self._warm = warm = np.flatnonzero(state.closed & (state.free == 0))
        self._free = free = np.flatnonzero(state.free)
        self._per_kelvin = -(self.y**2) * problem.ohms_per_kelvin * (state.free == 0)
        spread, loose = problem.spread[warm], _FREE * self.y[free]
        slopes = np.concatenate([self._per_kelvin[warm] * spread, loose, 1j * loose])
        self._j = j = csr_array(self._p[:, np.concatenate([warm, free, free])].multiply(slopes[None]).real)
        information = (j.T @ j).toarray()
        self._factor = cholesky(information + np.diag(1 + 1e-13 * information.diagonal()), lower=True)

        # The best temperatures are θ = u + (1 − h) T, so u / h is the T that an element would have by itself.
        now, per_common = (np.pad(each / spread, (0, 2 * len(free))) for each in (state.celsius[warm], 1))
        sides = np.column_stack([j.T @ residual + information @ now, information @ per_common])
        u, h = cho_solve((self._factor, True), sides).T
        own, weight = u[: len(warm)] * spread, h[: len(warm)] * spread
        votes = problem.shows_weather[warm] & (weight > _LEAST_WEIGHT)
        self.common: Common = common_temperature(own[votes] / weight[votes], np.minimum(weight[votes], 1))
        self._step = u + (per_common - h) * self.common.celsius - now
        self._residual = residual - j @ self._step

    def next_state(self) -> State:
        state, warm, free, common = self.state, self._warm, self._free, self.common.celsius
        heat, real, imaginary = np.split(self._step, [len(warm), len(warm) + len(free)])
        celsius, effect = np.full(len(self.y), common), np.zeros_like(self.y)
        celsius[warm] = state.celsius[warm] + heat * self._problem.spread[warm]
        effect[free] = _FREE * self.y[free] * (real + 1j * imaginary)
        moved = state.free + self.reduced.change(effect)
        return replace(
            state,
            free=np.where(self.reduced.is_possible(moved), moved, state.free),
            celsius=np.clip(celsius, common - _FURTHEST, common + _FURTHEST),
        )

    def gains(self) -> tuple[Real, Real, Complex]:
        """For each element, the fall of χ² if it is switched, that if its admittance is free, and that admittance.

        An effect e, as a pair of reals, gains 2 eᵀg − eᵀS e once the parameters have given way.
        """
        problem, reduced, count, common = self._problem, self.reduced, len(self.y), self.common.celsius
        parts = csr_array(hstack([self._p.real, -self._p.imag]))
        given = solve_triangular(self._factor, (self._j.T @ parts).toarray(), lower=True).reshape(-1, 2, count)
        g, halves = (parts.T @ self._residual).reshape(2, count), (parts[:, :count], parts[:, count:])
        alone = np.array([[first.multiply(second).sum(axis=0) for second in halves] for first in halves])
        s = alone - np.einsum("pik,pjk->ijk", given, given)
        s += np.eye(2)[:, :, None] * (1e-12 * np.trace(alone) + 1e-100)  # above the rounding of that difference

        def pair(effect: Complex) -> Real:
            return np.array([effect.real, effect.imag])

        def times_s(effect: Real) -> Real:
            return np.sum(s * effect, axis=1)

        # An element that is changed gives up its own heat, which has this effect.
        cooling = self._per_kelvin * (common - self.state.celsius)
        with np.errstate(all="ignore"):
            best = np.linalg.solve(s.T, g.T[:, :, None])[:, :, 0].T
            fitted = self.y + reduced.change(best[0] + 1j * best[1] + cooling)
            switched = np.where(self.state.closed, 0, problem.warmed(common))
            e = pair(reduced.effect(switched - self.y) - cooling)
            # One that closes brings a temperature of its own, with the effect q for each standard deviation.
            q = pair(-(reduced.effect(switched) ** 2) * problem.ohms_per_kelvin * problem.spread)
            by_heat = np.sum(q * (g - times_s(e)), axis=0) ** 2 / (1 + np.sum(q * times_s(q), axis=0))
            by_switch = np.nan_to_num(np.sum(e * (2 * g - times_s(e)), axis=0) + by_heat, nan=-np.inf)
            return by_switch, np.where(reduced.is_possible(fitted), np.sum(best * g, axis=0), -np.inf), fitted
