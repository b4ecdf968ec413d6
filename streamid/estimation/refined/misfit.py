"""Whether a fit's residual looks like noise. Its size says little, since the noise was learned from it."""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.likelihood import Linearisation, Residual
from streamid.estimation.refined.noise import frame_deviation
from streamid.estimation.refined.problem import NOISE_FLOOR, Problem

WANDER = 128  # tuples, for which an error that outlasts one is taken to last
SHARED = 1.5  # changes from tuple to tuple that are worth one, since each shares a tuple with the next
_EXCESS = 1.5  # times the largest variance that chance gives to any direction
_PREDICTABLE = 0.2  # the share of a direction's variance that the data may explain
_NOISIEST = 30  # times the median deviation of the channels of its kind,
_QUIET = 1e-3  # unless it is still below this in a tuple
_OUT_OF_CLASS = 5  # standard deviations, which is three times the class's limit


@dataclass(frozen=True)
class Misfit:
    inflation: float  # how much more the residual follows the data than noise would; at least 1
    unexplained: Index  # the buses at which current is unaccounted for, the likeliest first
    noisy: Index  # channels
    out_of_class: Index  # channels

    def __bool__(self) -> bool:
        return bool(len(self.unexplained) or len(self.noisy) or len(self.out_of_class))


def misfit(problem: Problem, point: Linearisation) -> Misfit:
    residual, model, count = point.residual, point.model, problem.freedom
    if not problem.learns_noise:  # It is as remembered, but a current's noise grows with the load.
        growth = np.maximum(problem.moments.rms / problem.scale, 1) ** 2
        residual = Residual(replace(model, noise=model.noise * growth), problem.factor)
    worth = count / (SHARED if problem.wanders else 1)
    values = residual.values[:, :-1]
    rows, n = len(values), model.layout.nodes
    power, directions = np.linalg.eigh(values @ values.conj().T / count)
    edge = (1 + np.sqrt(rows / worth) + 2 / np.sqrt(worth)) ** 2
    suspect = directions[:, -1] if power[-1] > _EXCESS * edge else None

    # Under the model the residual is independent of the denoised data. What follows them is a wrong structure.
    scaled = np.where(problem.idle[:, None], 0, residual.denoised[:, :-1] / problem.scale[:, None])
    rank = int(max(1, min(n - problem.idle.sum(), problem.moments.count - 1)))
    signal = np.linalg.eigh(scaled.conj().T @ scaled)[1][:, -rank:]
    left, strength, _ = np.linalg.svd(values @ signal, full_matrices=False)
    if suspect is None and strength[0] ** 2 > max(_PREDICTABLE * count, 2 * (np.sqrt(rows) + np.sqrt(rank) + 2) ** 2):
        suspect = left[:, 0]
    freedom = max(rows * rank - (0 if problem.memory else model.series.size + 2 * n), rows)
    inflation = max(
        1.0, (np.sum(strength**2) - 2 * np.sqrt(freedom)) / freedom, power.mean() - 0.1 - 3 / np.sqrt(rows * count)
    )

    inflation = max(inflation, _persistence(problem, residual))

    judged = ~problem.idle & model.layout.used_channels
    deviation = frame_deviation(problem, model) / np.sqrt(problem.frames)
    usual = np.repeat([np.median(deviation[judged & (np.arange(2 * n) // n == kind)]) for kind in (0, 1)], n)
    off = np.abs(np.log(model.correction)) / np.sqrt(sum(problem.sensors.error_variances))
    return Misfit(
        inflation=float(inflation),
        unexplained=np.zeros(0, int) if suspect is None else _buses(residual, suspect),
        noisy=np.flatnonzero(judged & (deviation > np.maximum(_NOISIEST * usual, _QUIET))),
        out_of_class=np.argsort(-off)[: np.sum(off > _OUT_OF_CLASS)],
    )


def wander(problem: Problem, residual: Residual) -> Real:
    """For each channel, the variance of the error that outlasts a tuple."""
    overall, each = _lasting(problem, residual)
    wandering: Real = np.maximum(overall, each) * residual.model.noise
    return wandering


def _lasting(problem: Problem, residual: Residual) -> tuple[float, Real]:
    """The part of the residual that outlasts a tuple beyond chance, over the noise: in all, and along each channel."""
    moments, reader = problem.moments, residual.whitener * residual.model.correction
    if moments.steps is None or moments.count < 20:
        return 0.0, np.zeros(len(moments.mean))
    floor = np.diag(NOISE_FLOOR * problem.scale**2)
    steps, whole = (
        np.sum(residual.leverage.conj() * (reader @ each @ reader.conj().T @ residual.leverage), axis=0).real
        for each in (moments.steps + floor, moments.cov)
    )
    noise = np.maximum(steps if problem.wanders else whole, 1e-150)
    overall = (whole - steps).sum() / noise.sum() - 2 / np.sqrt(len(reader) * moments.count)
    return max(float(overall), 0), (whole - steps) / noise - 3 / np.sqrt(moments.count)


def _persistence(problem: Problem, residual: Residual) -> float:
    """How many tuples are worth one. Errors that last may fade as ρᵏ, or be a slow wander under fresh noise."""
    if problem.wanders:
        return SHARED
    overall, each = _lasting(problem, residual)
    rho = min(overall, 0.999)
    return max((1 + rho) / (1 - rho), 1 + max(rho, float(each.max())) * min(problem.moments.count / 8, WANDER))


def _buses(residual: Residual, direction: Complex) -> Index:
    """Where the current of a whitened direction flows."""
    layout = residual.model.layout
    amperes = np.bincount(layout.bus_of[layout.metered], np.abs(residual.root @ direction), layout.buses)
    order = np.argsort(-amperes)[:3]
    return order[amperes[order] > amperes.max() / 4]
