"""Whether a branch is still what the model says, judged on a part of the tuples.

The test is of the admittance being (1 + α) times the model's. On a model that was fitted to those tuples too, α is
the share of the change that the fit has not followed, and the statistic errs on the small side.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from streamid.arrays import Complex, Real
from streamid.estimation.moments import Moments
from streamid.estimation.refined.likelihood import Residual
from streamid.estimation.refined.misfit import SHARED, WANDER, wander
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem

# What is assumed of a line: it changes once in 500,000 tuples, and at one switching operation in 1,000, by about 30 %.
_HAZARD, _AT_SWITCHING, _SIZE = 2e-6, 1e-3, 0.3


@dataclass(frozen=True)
class Shift:
    """(branch, part of the tuples). Without a change, the score is Gaussian with the information as its variance."""

    score: Complex
    information: Real

    @property
    def share(self) -> Complex:
        """The estimate of α."""
        return self.score / (self.information + 1e-150)

    @property
    def statistic(self) -> Real:
        return (self.score.conj() * self.share).real


class Shifts:
    """The tests on one model, whose noise is that of a tuple of `frames` frames."""

    @classmethod
    def for_stretches(cls, model: Model, frames: float, wandering: Real) -> "Shifts":
        """Where most channels wander, the changes from tuple to tuple are tested, as they are fitted."""
        if np.median(wandering / model.noise) > 0.03:
            return cls(replace(model, noise=SHARED * model.noise), frames, by_steps=True)
        return cls(replace(model, noise=model.noise + WANDER * wandering), frames)

    def __init__(self, model: Model, frames: float, by_steps: bool = False) -> None:
        residual = Residual(model, np.eye(len(model.noise), dtype=complex))
        slopes, shape = residual.branch_derivatives(model.pairs), (*model.series.shape, -1)
        left = slopes.left.reshape(shape)
        # (branch, term, channel): from a tuple to the residual along a term, and to the current through it
        self._along = -(slopes.left.conj() @ residual.values).reshape(shape)
        self._drive = slopes.right.reshape(shape) * model.series[..., None]
        self._overlap, self._frames, self._by_steps = left.conj() @ left.mT, frames, by_steps

    def in_each(self, columns: Complex) -> Shift:
        """Of tuples that are scaled to the model's noise, or of any factor of their moments."""
        drive = self._drive @ columns
        information = np.sum(drive.conj() * (self._overlap @ drive), axis=1).real
        return Shift(np.sum(drive.conj() * (self._along @ columns), axis=1), information)

    def within(self, stretch: Moments) -> Shift:
        """From how the tuples vary and not from their mean, which the least drift of a sensor would move.

        The noise is taken from the stretch itself wherever it has grown.
        """
        cov = stretch.steps if self._by_steps and stretch.steps is not None else stretch.cov
        cov = cov * (stretch.frames / self._frames)
        along, drive = ((each.reshape(-1, len(cov)) @ cov).reshape(each.shape) for each in (self._along, self._drive))
        score, power = (np.sum(along * each.conj(), axis=(1, 2)) for each in (self._drive, self._along))
        information = np.sum(self._overlap * (self._drive.conj() @ drive.mT), axis=(1, 2)).real
        worth = stretch.count / np.maximum(power.real / np.trace(self._overlap, axis1=1, axis2=2).real, 1)
        return Shift((worth * score)[:, None], (worth * np.maximum(information, 0))[:, None])


@dataclass(frozen=True)
class Unnoticed:
    """For each branch."""

    chance: Real  # that it has changed
    squared: Real  # the mean of |α|² that follows
    information: Real  # about α, in a tuple at the latest load


def unnoticed(problem: Problem, residual: Residual, inflation: float) -> Unnoticed:
    """What changes of the branches the newest tuples may hold, or may be hiding."""
    model = residual.model
    if problem.newest is None:
        return Unnoticed(*np.zeros((3, len(model.pairs))))
    wandering = wander(problem, residual)
    shifts = Shifts(replace(model, noise=model.noise + WANDER * wandering), problem.frames)
    each, whole = (shifts.in_each(z) for z in (problem.newest[:, ::-1] / np.sqrt(problem.frames), problem.factor))
    parts = [(Shift(each.score.cumsum(axis=1), each.information.cumsum(axis=1)), _HAZARD)]  # from each tuple on
    if wandering.any():
        shifts = Shifts.for_stretches(model, problem.frames, wandering)
    parts += [(shifts.within(stretch), _HAZARD * stretch.count) for stretch in problem.stretches]
    whole = Shift(whole.score.sum(axis=1, keepdims=True), whole.information.sum(axis=1, keepdims=True))
    if problem.memory:
        parts.append((whole, _AT_SWITCHING))
    latest = (
        each.information.mean(axis=1) if each.score.size else whole.information[:, 0] / max(problem.moments.count, 1)
    )
    score = np.hstack([part.score for part, _ in parts]) / inflation
    variance = 1 / (np.hstack([part.information for part, _ in parts]) / inflation + _SIZE**-2)
    odds = np.log(np.concatenate([np.full(part.score.shape[1], prior) for part, prior in parts]))
    odds = odds + np.log(variance / _SIZE**2) + variance * np.abs(score) ** 2
    with np.errstate(under="ignore"):
        chance = np.exp(odds - logsumexp(np.pad(odds, ((0, 0), (0, 1))), axis=1, keepdims=True))
    return Unnoticed(chance.sum(axis=1), np.sum(chance * (np.abs(variance * score) ** 2 + variance), axis=1), latest)
