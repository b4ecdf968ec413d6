"""The best parameters for a given topology."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex
from streamid.estimation.refined.likelihood import Linearisation, Residual
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.noise import update_noise
from streamid.estimation.refined.problem import Problem

_STEPS = 16
CREEPING = 0.005  # a step that promises less than this share of the cost is near a minimum, right or wrong
_LOST = 1000  # counts as so many steps that no search goes on
_TOLERANCE = 0.2  # of cost, of which one standard deviation of one parameter is 1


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
class Fit:
    point: Linearisation
    converged: bool
    steps: int

    @property
    def model(self) -> Model:
        return self.point.model


def descend(problem: Problem, model: Model, pooled: bool = False, tolerance: float = _TOLERANCE) -> Fit:
    """Gauss-Newton steps, each after one update of the noise, until the next would gain next to nothing."""
    residual = Residual(model, problem.factor)
    hopeless = np.inf if problem.learns_noise else 100 * len(residual.values) * (problem.moments.count + 1)
    levels, promised = list[float](), np.inf
    for steps in range(1, _STEPS + 1):
        change = 0.0
        if problem.learns_noise:
            model, change = update_noise(problem, residual, pooled)
            residual = Residual(model, problem.factor)
        point = Linearisation(residual, problem.priors(residual.model))
        settled = point.decrement < tolerance
        if settled and change < 0.05:
            return Fit(point, True, steps)
        levels.append(float(np.median(model.noise[model.layout.nodes :])))
        if problem.learns_noise and point.decrement > 0.5 * point.cost and steps > 5 and levels[-1] > 0.5 * levels[-3]:
            return Fit(point, False, _LOST)
        if pooled and steps > 2 and max(300, 0.3 * promised) < point.decrement < CREEPING * point.cost:
            break  # Lines are missing, and going on would only short others in their place.
        promised, better = point.decrement, _search_line(problem, point) if steps < _STEPS else None
        if (better is None and not settled) or (steps > 2 and point.cost - point.decrement > hopeless):
            break
        residual = better or point.residual
    return Fit(point, point.decrement < 10 * tolerance, steps)


def _search_line(problem: Problem, point: Linearisation) -> Residual | None:
    best, lowest = None, point.cost
    for length in 0.3 ** np.arange(8):
        for trial in _trials(problem, point, length):
            if (cost := trial.cost + sum(prior.cost(trial.model) for prior in point.priors)) < lowest:
                best, lowest = trial, cost
            if point.cost - lowest > 0.8 * length * (2 - length) * point.decrement:
                return best
        if best:
            break
    return best


def _trials(problem: Problem, point: Linearisation, length: float) -> Iterator[Residual]:
    """The cost has narrow, curved valleys. A step that leaves one is followed by a second that returns to it."""
    for move in (_move_impedances, Model.moved):
        trial = Residual(move(point.model, length * point.step), problem.factor)
        yield trial
        if length == 1:
            yield Residual(move(trial.model, point.step_from(trial)), problem.factor)


def _move_impedances(model: Model, step: Complex) -> Model:
    """Take a step along a straight line in Z = Y⁻¹, not in Y.

    The currents are measured far better than the voltage drops, so the cost is nearly quadratic in Z, while in Y it
    flattens as |Y| grows and sends Gauss-Newton off to infinity. Z − ZΔZ is the inverse of Y + Δ + Δ(Y − Δ)⁻¹Δ, and
    for a radial grid that matrix has the same branches.
    """
    layout, moved = model.layout, model.moved(step)
    y, delta = layout.assemble(model.pairs, model.series), layout.assemble(model.pairs, moved.series - model.series)
    grounded = y - delta + 1e-9 * np.abs(y).max() * np.eye(len(y))
    return replace(
        moved, series=moved.series + layout.read_branches(model.pairs, delta @ np.linalg.solve(grounded, delta))
    )
