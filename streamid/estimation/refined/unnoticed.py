"""The error from changes of the lines that the newest tuples hint at, or could be hiding."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.likelihood import Linearisation
from streamid.estimation.refined.misfit import WANDER, wander
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.shifts import Lines, Shift, Shifts

# What is assumed of a line: it changes once in 500,000 tuples, and at one switching operation in 1,000, by about 30 %.
_HAZARD, _AT_SWITCHING, _SIZE = 2e-6, 1e-3, 0.3


@dataclass(frozen=True)
class Unnoticed:
    covariance: Complex  # to add to that of the branches' terms
    likely: Mask  # the branches that have more likely than not changed, by over 1 %
    information: Real  # about each branch's relative change, in a tuple at the latest load


def unnoticed(problem: Problem, point: Linearisation, inflation: float) -> Unnoticed:
    """Each line and each time at which it may have changed is weighed by its posterior probability."""
    model, count = point.model, len(point.model.pairs)
    if problem.newest is None:
        return Unnoticed(np.zeros((model.series.size,) * 2, complex), np.zeros(count, bool), np.zeros(count))
    # What lasts in a few channels alone may be just such a change.
    lasting = wander(problem, point.residual) if problem.wanders else np.zeros(len(model.noise))
    shifts = Shifts(replace(model, noise=model.noise + WANDER * lasting), problem.frames)
    sure = _sure_share(problem, point, shifts.lines)[:, None]

    def summed(columns: Complex) -> Shift:
        shift = shifts.in_each(columns).summed()
        return Shift(sure * shift.score, sure**2 * shift.information)

    newest, whole = summed(problem.newest[:, ::-1] / np.sqrt(problem.frames)), summed(problem.factor)
    whole = Shift(whole.score[:, -1:], whole.information[:, -1:])
    slow = Shifts.for_stretches(model, problem.frames, lasting) if problem.wanders else shifts
    parts = [(newest, _HAZARD)]
    for stretch in problem.stretches:
        shift = slow.within(stretch)
        if not problem.wanders:  # A sensor's step would move the mean as well, but to allow for a line does no harm.
            mean = summed(stretch.mean[:, None] * np.sqrt(stretch.count * stretch.frames / problem.frames))
            shift = Shift(shift.score + mean.score, shift.information + mean.information)
        parts.append((shift, _HAZARD * stretch.count))
    chance, squared = _posterior([*parts, (whole, _AT_SWITCHING)] if problem.memory else parts, inflation)

    moves, tuples = shifts.lines.moves, problem.newest.shape[1]
    shares = np.linalg.norm(moves.reshape(len(moves), count, -1), axis=2) / np.linalg.norm(model.series, axis=1)
    likely = (chance > 0.5) & (squared > 0.01**2)
    latest = newest.information[:, -1] / tuples if tuples else whole.information[:, 0] / max(problem.moments.count, 1)
    most = (shares >= shares.max(axis=1, keepdims=True))[likely].any(axis=0)
    return Unnoticed((moves.T * squared) @ moves.conj(), most, latest[:count])


def _sure_share(problem: Problem, point: Linearisation, lines: Lines) -> Real:
    """How much of each line's mean current it surely carries. All but the active part may be misplaced charging."""
    model, n = point.model, point.model.layout.nodes
    voltages = (problem.moments.mean * model.correction)[n:]
    currents = np.where(model.layout.metered, problem.moments.mean[:n], model.y @ voltages)
    along = np.exp(1j * np.angle(voltages))
    active = lines.vectors @ np.linalg.solve(model.grounded, (currents * along.conj()).real * along)
    drops = (lines.vectors * voltages).reshape(-1, n)
    variance = np.sum(drops @ point.covariance[-n:, -n:] * drops.conj(), axis=1).reshape(active.shape)
    size, deviation = np.linalg.norm(lines.vectors @ voltages, axis=1), np.sqrt(np.abs(variance.sum(axis=1)))
    return np.clip(np.maximum(size - 2 * deviation, np.linalg.norm(active, axis=1)) / (size + 1e-150), 0.1, 1)


def _posterior(parts: list[tuple[Shift, float]], inflation: float) -> tuple[Real, Real]:
    """For each line, the probability of a change and the mean of |α|², from shifts with their prior odds."""
    score = np.hstack([part.score for part, _ in parts]) / inflation
    variance = 1 / (np.hstack([part.information for part, _ in parts]) / inflation + _SIZE**-2)
    odds = np.log(np.concatenate([np.full(part.score.shape[1], prior) for part, prior in parts]))
    odds = odds + np.log(variance / _SIZE**2) + variance * np.abs(score) ** 2
    chance = np.exp(odds - logsumexp(np.pad(odds, ((0, 0), (0, 1))), axis=1, keepdims=True))
    squared = np.minimum(np.abs(variance * score) ** 2 + variance, (2 * _SIZE) ** 2)
    return chance.sum(axis=1), np.sum(chance * squared, axis=1)
