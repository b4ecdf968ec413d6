"""The error from branches that are real but were not found.

Eliminating an unmetered junction joins all its neighbours, some of them faintly. A grid that shows triangles is
therefore likely to hide more of them, and one that shows none is not.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from streamid.arrays import Complex, Mask, Real
from streamid.estimation.refined.likelihood import Derivatives, Linearisation
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.topology import Candidates, blocks, significance, threshold

_OFF_THE_LINE = 0.1  # the odds that a bus hangs off an unmetered junction, in a grid that shows no triangles

Sizes = Callable[[Complex, Complex], Real]


def unseen(problem: Problem, point: Linearisation, candidates: Candidates, fold: Complex, inflation: float) -> float:
    """The expected squared error of the published Y, which is foldᵀ Y fold."""
    model = point.model
    u = fold.T @ model.layout.incidence(model.elements)

    def sizes(vectors: Complex, influence: Complex) -> Real:
        """‖ΔY‖² of adding w wᵀ for each of the columns w, while the model's terms give way."""
        new, gives = fold.T @ vectors, influence[: u.shape[1]]
        moved = (u.conj().T @ u) ** 2 @ gives - 2 * (u.conj().T @ new) ** 2
        return np.maximum(np.linalg.norm(new, axis=0) ** 4 + np.sum(gives.conj() * moved, axis=0).real, 0)

    linked = model.adjacency().astype(float)
    paths = linked @ linked
    closed = np.sum(paths * linked) / max(np.sum(paths) - np.trace(paths), 1)
    odds = closed / max(1 - closed, 0.1)
    near = ((paths > 0) & ~model.bypasses(problem.junctions))[tuple(candidates.pairs.T)]
    faint = _faint_branches(candidates, near, odds, sizes, inflation) if closed and near.any() else 0
    return faint + (0 if problem.memory else _service_lines(problem, point, max(odds, _OFF_THE_LINE), sizes, inflation))


def _faint_branches(candidates: Candidates, near: Mask, odds: float, sizes: Sizes, inflation: float) -> float:
    layout, k = candidates.layout, candidates.layout.terms
    own = blocks(candidates.information, k)[near]
    statistic = significance(candidates.score.reshape(-1, k)[near], own) / inflation
    # A real branch that was missed has a statistic of up to the threshold: take a quarter of it as typical.
    spread = threshold(layout) / 4 / k
    chance = expit(np.log(odds) + statistic * spread / (1 + spread) - k * np.log1p(spread))
    change = sizes(layout.incidence(candidates.pairs[near]) + 0j, candidates.influence[:, np.repeat(near, k)])
    variance = np.linalg.inv(own).diagonal(axis1=1, axis2=2).real * inflation
    return float(chance @ (np.sum(change.reshape(-1, k) * variance, axis=1) * (1 + statistic / k)))


def _service_lines(problem: Problem, point: Linearisation, odds: float, sizes: Sizes, inflation: float) -> float:
    """A bus may hang off a junction that lies where the model has the bus. Only changes of its load show that.

    It takes a share s of w wᵀ / Y_bb from Y, with w the bus's column, and s anywhere from 0 to 1.
    """
    model, layout, residual = point.model, point.model.layout, point.residual
    y = layout.assemble(model.pairs, model.series)
    nodes = np.flatnonzero((~problem.junctions & (model.adjacency().sum(axis=0) > 1))[layout.bus_of] & layout.metered)
    w = y[:, nodes] / np.sqrt(y[nodes, nodes])
    slopes = Derivatives(-(residual.whitener[:, : layout.nodes] @ w).T, w.T @ residual.denoised[layout.nodes :])
    score, information, influence = point.admit(slopes)
    prior = 0.5**2
    variance = 1 / (np.maximum(information.diagonal().real, 0) / inflation + 1 / prior)
    share = variance * np.abs(score) / inflation
    chance = expit(np.log(odds * variance / prior) + share**2 / variance)
    return float(chance @ (sizes(w, influence) * (variance + share**2)))
