"""Each channel's noise, learned from the residual."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Real
from streamid.estimation.refined.likelihood import Residual
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import NOISE_FLOOR, Problem

# The prior on the logarithm of relative variance, as standard deviations. The currents' noise barely shows in the
# residual, so it is mostly taken from the other currents'.
_AMONG_CHANNELS, _AMONG_KINDS = 1.5, 4.0


def initial_noise(problem: Problem, relative_variance: float) -> Real:
    learned = np.where(problem.idle, 1, max(relative_variance, NOISE_FLOOR)) * problem.scale**2
    return _with_configured(problem, learned)


def update_noise(problem: Problem, residual: Residual, pooled: bool) -> tuple[Model, float]:
    """One Fisher scoring step on log det Ω + tr(Ω⁻¹ S), and the largest relative change that it made to Ω.

    `pooled` allows one level for the currents and one for the voltages, so that a wrong topology cannot hide
    as one channel's noise.
    """
    model, count, n = residual.model, problem.freedom, problem.layout.nodes
    leverage, values = residual.leverage, residual.values[:, :-1]
    overlap = leverage.conj().T @ leverage
    share = overlap.diagonal().real
    free = np.isnan(problem.sensors.noise) & ~problem.idle & problem.layout.used_channels
    noise = np.where(problem.idle & problem.layout.used_channels, problem.scale**2, model.noise)
    if free.any():
        # Scoring is slow from far away, so the common level is set first.
        level = float(np.vdot(values, values).real) / count / len(values) if free[n:].any() else 1.0
        gradient = (np.linalg.norm(leverage.conj().T @ values, axis=1) ** 2 / level - count * share)[free]
        information = count * np.abs(overlap[np.ix_(free, free)]) ** 2
        kinds = np.column_stack([np.flatnonzero(free) < n, np.flatnonzero(free) >= n]).astype(float)
        means = kinds / np.maximum(kinds.sum(axis=0), 1)
        contrast = (means[:, 0] - means[:, 1]) * kinds.any(axis=0).all()
        precision = (np.eye(len(kinds)) - kinds @ means.T) / _AMONG_CHANNELS**2
        precision += np.outer(contrast, contrast) / _AMONG_KINDS**2
        gradient -= precision @ np.log(noise / problem.scale**2)[free]
        basis = kinds if pooled else np.eye(len(kinds))
        curvature = basis.T @ (information + precision) @ basis + 0.01 * np.eye(basis.shape[1])
        step = basis @ np.linalg.solve(curvature, basis.T @ gradient)
        noise[free] *= level * np.clip(1 + step, 0.2, 100)
    noise = _with_configured(problem, np.maximum(noise, NOISE_FLOOR * problem.scale**2))
    return replace(model, noise=noise), float(np.max(share * np.abs(np.log(noise / model.noise))))


def frame_deviation(problem: Problem, model: Model) -> Real:
    """Each channel's noise as it is configured: the relative standard deviation of a frame's magnitude."""
    return np.sqrt(model.noise * problem.frames / 2) / problem.scale


def _with_configured(problem: Problem, learned: Real) -> Real:
    configured = (2 * problem.sensors.noise**2 / problem.frames + NOISE_FLOOR) * problem.scale**2
    return np.where(np.isnan(configured) | problem.idle | ~problem.layout.used_channels, learned, configured)
