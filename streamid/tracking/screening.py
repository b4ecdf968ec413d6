"""What can be told of tuples before there is a model."""

import numpy as np
from scipy.linalg import solve_triangular

from streamid.arrays import Complex, Index, Mask
from streamid.estimation.moments import Moments
from streamid.estimation.refined.noise import whitener
from streamid.estimation.refined.problem import NOISE_FLOOR, Problem

_MOST_SPIKES = 0.1  # as a share of the tuples; more than that is no spike
_LONELY = 30  # times the median of the tuples' distances from all the others


def spikes(z: Complex, past: Moments) -> Mask:
    """Which of these tuples (channel, tuple) lie far off, on their own."""
    n, count = len(z) // 2, z.shape[1]
    if count < 8:
        return np.zeros(count, bool)
    size = np.abs(z)
    voltages = size[n:] / np.maximum(np.median(size[n:], axis=1, keepdims=True), 1e-30)
    apart = voltages - np.median(voltages, axis=0)
    score = np.max(np.abs(apart) / (10 * np.quantile(np.abs(apart), 0.8, axis=1, keepdims=True) + 1e-3), axis=0)
    power = size[:n] * np.median(size[n:], axis=1, keepdims=True)
    score = np.maximum(score, power.max(axis=0) / (100 * np.quantile(power.max(axis=0), 0.8) + 1e-30))
    found = _worst(score, count)
    while count - found.sum() + past.count > 3 * n + 20 and found.sum() < _MOST_SPIKES * count:
        distance = _distances(z[:, ~found], past)
        if not (more := _worst(distance / (_LONELY * np.median(distance) + 1e-30), count)).any():
            break
        found[~found] = more
    return found


def jumps(z: Complex, problem: Problem) -> Index:
    """Which of these tuples (channel, tuple) do not follow from the one before, by a regression on all other changes.

    Such a jump is a step of the grid, of a capacitor or of a sensor. `problem` holds these tuples and any before them.
    """
    found, root, count = np.zeros(z.shape[1], bool), problem.changes, 2 * problem.moments.count
    if z.shape[1] > 1 and problem.moments.count > 2 * problem.layout.nodes + 20:
        ports, changes = problem.ports, np.diff(z)
        inputs = solve_triangular(
            root.factor[ports.inputs[problem.order]], changes[ports.inputs[problem.order]], lower=True
        )
        errors = whitener(root.unexplained) @ (changes[ports.outputs] - root.factor[ports.outputs] @ inputs)
        own, leverage = (np.linalg.norm(each, axis=0) ** 2 / count for each in (errors, inputs))
        distance = own / np.maximum(1 - leverage - own, 1e-6)
        found[1:] = distance > 2 * _LONELY * np.median(distance)
    return np.flatnonzero(found)


def _worst(score: np.ndarray, count: int) -> Mask:
    found: Mask = score > 1
    return found if found.sum() <= _MOST_SPIKES * count + 1 else np.zeros(len(score), bool)


def _distances(z: Complex, past: Moments) -> np.ndarray:
    """Each tuple's squared Mahalanobis distance from the past and the other tuples."""
    count = z.shape[1] + past.count
    mean = (z.sum(axis=1) + past.count * past.mean) / count
    centred, shift = z - mean[:, None], past.mean - mean
    scatter = centred @ centred.conj().T + past.count * (past.cov + np.outer(shift, shift.conj()))
    scale = np.maximum(np.sqrt(np.abs(mean) ** 2 + scatter.diagonal().real / count), 1e-30)
    centred /= scale[:, None]
    solved = np.linalg.solve(scatter / np.outer(scale, scale) + count * 100 * NOISE_FLOOR * np.eye(len(z)), centred)
    leverage = np.sum(centred.conj() * solved, axis=0).real
    return leverage / np.maximum(1 - 1 / count - leverage, 1e-9)
