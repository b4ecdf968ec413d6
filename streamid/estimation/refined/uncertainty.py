"""How far a fit may be from the truth, if its model holds."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.likelihood import Linearisation
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.topology import Candidates, blocks, significance, threshold
from streamid.estimation.refined.unnoticed import unnoticed
from streamid.estimation.refined.unseen import unseen


@dataclass(frozen=True)
class Uncertainty:
    """The part of a fit that can be published, and its errors.

    A junction whose lines the data cannot tell, such as one at the end of a line, is eliminated by Kron reduction.
    """

    nodes: Index
    y: Complex
    rel_error: float
    pairs: Index  # the branches of `y`
    series: Complex  # (branch, term)
    covariance: Complex  # (branch, term, term): E[ΔyΔyᴴ]
    pseudo_covariance: Complex  # E[ΔyΔyᵀ], which is not zero because ratio and phase have different limits
    ratios: dict[tuple[int, int], tuple[complex, float]]  # of transformers, over the nominal, and their deviations
    doubtful: Mask  # the branches that are barely significant, or that another could replace
    unsure: Index  # the pairs of those doubtful branches that hold the grid together
    shifting: Index  # the pairs of the branches that have more likely than not changed of late, by over 1 %
    sensitivity: Real  # of each branch: 1 / the variance of its relative change, as one tuple shows it; 0 if unknown
    correction: Real  # (channel, 2): the standard deviations of ratio and of phase


def uncertainty(problem: Problem, point: Linearisation, candidates: Candidates, inflation: float) -> Uncertainty:
    """`inflation` is how much more the residual follows the data than noise would; it widens all that noise causes."""
    model, layout = point.model, point.model.layout
    k, gains = layout.terms, model.correction_span
    ratio, phase = problem.sensors.error_variances
    # The transformers' true errors reach the parameters through `pull`. The rest of the covariance is noise.
    pull = point.covariance[:, gains] / (ratio + phase)
    if problem.memory:  # It may have been eased beyond the class.
        relative = point.covariance[gains, gains] / np.sqrt(np.outer(ratio + phase, ratio + phase))
        pull /= np.sqrt(max(np.linalg.eigvalsh(relative)[-1], 1))
    cov = inflation * point.covariance - (inflation - 1) * (pull * (ratio + phase)) @ pull.conj().T
    terms, series = slice(gains.start), np.arange(model.series.size)
    cov[series, series] += np.abs(problem.model_error * model.series.ravel()) ** 2

    doubtful = _doubtful(problem, point, candidates, blocks(cov[terms, terms], k)[: len(model.pairs)], inflation)
    shifts = unnoticed(problem, point, inflation)
    cov[: len(series), : len(series)] += shifts.covariance
    hidden = problem.junctions & np.isin(np.arange(layout.buses), model.pairs[doubtful & model.backbone])
    doubtful &= ~hidden[model.pairs].any(axis=1)
    shown, gone = (~layout.eliminated & ~hidden)[layout.bus_of], hidden[layout.bus_of]
    fold = np.diag(shown).astype(complex)  # V = fold V, once the hidden nodes' voltages follow from the others'
    fold[np.ix_(gone, shown)] = -np.linalg.solve(model.y[np.ix_(gone, gone)], model.y[np.ix_(gone, shown)])
    y, u = fold.T @ model.y @ fold, fold.T @ layout.incidence(model.elements)
    siemens = 1 / np.abs(layout.base)[layout.bus_of]  # The error is that of Y as it is published.
    weights = np.prod(1 / np.abs(layout.base)[model.pairs], axis=1) ** 2
    overlap = ((u.conj().T * siemens**2) @ u) ** 2  # ‖ΔY‖² = Δyᴴ overlap Δy
    squared = np.vdot(overlap, cov[terms, terms]).real + unseen(problem, point, candidates, fold * siemens, inflation)
    squared += _skewed(model, cov.diagonal()[series].real, gone) @ overlap.diagonal()[series].real
    squared += 8 * model.strength[doubtful] ** 2 @ weights[doubtful]  # four entries lost, and four gained

    linked = np.triu(model.adjacency() | model.bypasses(hidden), 1) & ~hidden & ~hidden[:, None]
    pairs, marked = np.argwhere(linked), model.only_branches(doubtful).adjacency()
    sensitivity = np.zeros(linked.shape)
    sensitivity[tuple(model.pairs.T)] = shifts.information
    slopes = layout.read_rank_ones(pairs, u)
    pulled = slopes @ pull[terms]
    variance, skew = cov.diagonal()[gains].real, (pull[gains] ** 2 @ (ratio - phase)).real
    return Uncertainty(
        nodes=np.flatnonzero(shown),
        y=np.where((linked | linked.T | np.eye(layout.buses, dtype=bool))[layout.bus_of][:, layout.bus_of], y, 0)[
            shown
        ][:, shown],
        rel_error=float(np.sqrt(squared) / np.linalg.norm(y * siemens * siemens[:, None])),
        pairs=pairs,
        series=layout.read_branches(pairs, y),
        covariance=(slopes.reshape(-1, u.shape[1]) @ cov[terms, terms]).reshape(slopes.shape) @ slopes.conj().mT,
        pseudo_covariance=(pulled * (ratio - phase + 0j)) @ pulled.mT,
        ratios=_ratios(model, cov, pull * np.sqrt(ratio - phase + 0j)),
        doubtful=marked[linked],
        unsure=model.pairs[doubtful & model.backbone],
        shifting=model.pairs[shifts.likely],
        sensitivity=sensitivity[linked],
        correction=np.sqrt(np.maximum(np.column_stack([variance + skew, variance - skew]), 0) / 2),
    )


def _ratios(model: Model, cov: Complex, pseudo_root: Complex) -> dict[tuple[int, int], tuple[complex, float]]:
    """τ = 1 + shunt / y at the low-voltage end, or 1/τ at the other if that end is unmetered or shared."""
    layout, ratios = model.layout, {}
    chosen = np.flatnonzero(layout.transformers(model.pairs))
    shared = np.bincount(model.pairs[chosen].ravel(), minlength=layout.buses) > 1
    for branch in chosen:
        high, low = sorted(model.pairs[branch], key=lambda bus: -abs(layout.base[bus]))
        bus = low if layout.metered[layout.bus_of == low].all() and (shared[high] or not shared[low]) else high
        weights = layout.uncoupled(model.pairs[[branch]])[0] * 1.0
        y, shunt = model.series[branch] @ weights, model.shunt[bus] @ weights
        slope = np.zeros(len(cov), complex)  # of log τ
        slope[branch * layout.terms + np.arange(layout.terms)] = -weights * shunt / y / (y + shunt)
        slope[model.series.size + bus * layout.terms + np.arange(layout.terms)] = weights / (y + shunt)
        variance = (slope @ cov @ slope.conj() + np.sum((slope @ pseudo_root) ** 2)).real / 2
        ratio = complex(1 + shunt / y) ** (1 if bus == low else -1)
        ratios[tuple(model.pairs[branch].tolist())] = ratio, float(abs(ratio) * np.sqrt(np.maximum(variance, 0)))
    return ratios


def _skewed(model: Model, variance: Real, gone: Mask) -> Real:
    """What to add to each term's variance because its admittance may be far larger than it seems.

    The errors are Gaussian in Z. A branch whose impedance could be near zero has no upper limit on its admittance.
    At a node that is `gone` from the published Y, the other branches there set one.
    """
    layout = model.layout
    u, y = layout.incidence(model.pairs), model.grounded
    across, behind = (
        np.abs(np.sum(ends * np.linalg.solve(part, ends), axis=0))
        for part, ends in ((y, u), (y[np.ix_(gone, gone)], u[gone]))
    )
    variance = variance * layout.uncoupled(model.pairs).ravel()
    larger = 2 * np.sqrt(variance) / np.maximum(1 - 2 * np.sqrt(variance) * across, 0.1)
    return np.maximum((larger / (1 + larger * behind) / 2) ** 2 - variance, 0)


def _doubtful(
    problem: Problem, point: Linearisation, candidates: Candidates, series: Complex, inflation: float
) -> Mask:
    """The branches that are backwards, or barely significant, alone or once any one candidate is let in."""
    model, k = point.model, point.model.layout.terms
    limit = threshold(model.layout) / 2
    doubtful = (significance(model.series, series) < limit) | model.backwards
    # No data can tell a line around a junction from the lines through it, unless those are remembered.
    rivals = ~model.bypasses(problem.junctions & (problem.memory is None))[tuple(candidates.pairs.T)]
    variance = np.linalg.inv(blocks(candidates.information, k)[rivals])
    value = variance @ candidates.score.reshape(-1, k, 1)[rivals]
    influence = candidates.influence[: model.series.size].reshape(len(model.pairs), k, len(rivals), k)
    for branch in np.flatnonzero(~doubtful) if rivals.any() else ():
        gives = influence[branch].swapaxes(0, 1)[rivals]
        widened = series[branch] + inflation * gives @ variance @ gives.conj().mT
        doubtful[branch] = significance(model.series[branch] - (gives @ value)[..., 0], widened).min() < limit
    return doubtful
