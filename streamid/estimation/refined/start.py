"""Cold starts.

From a topology that lacks a line, the likelihood shorts others to make up for it, and often stays there. From a
superset of the right one it does not, so the first start has more branches than there can be.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.likelihood import Derivatives
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.noise import initial_noise
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.rows import regress_rows
from streamid.estimation.refined.topology import differences

_PULL = 1e-4  # towards the typical value
_NEAREST = 3  # neighbours that each bus starts with, by voltage and again by the hint


def first_guesses(problem: Problem, relative_noise: float, hint: Real, noisy: bool) -> Iterator[Model]:
    """The superset, its strongest tree, and the tree of the nearest voltages. `hint` is large where a branch is likely.

    Where the data are `noisy`, the superset's values are too poor to start from, and its tree comes first.
    """
    layout, n = problem.layout, problem.layout.nodes
    distance, noise = _voltage_distance(problem), initial_noise(problem, relative_noise)
    pairs = np.argwhere(layout.possible)
    pairs = pairs[layout.spanning_tree(pairs, distance[layout.possible])]
    amperes = np.sqrt(np.mean(problem.fitted.cov.diagonal().real[:n]))
    size = amperes / np.sqrt(distance[tuple(pairs.T)]) * np.exp(-0.25j * np.pi)
    shunt = np.zeros((layout.buses, layout.terms), complex)
    tree = Model(layout, pairs, size[:, None] * layout.uncoupled(pairs), shunt, np.ones(2 * n, complex), noise)

    injecting = ~problem.junctions & layout.live
    near = _largest(injecting / distance) | _largest(hint)
    rows = regress_rows(problem, near, noise)
    weights = layout.between_buses(np.abs(rows))
    found, beside = _unfold(problem, weights)
    pairs = np.argwhere((found | found.T) & layout.possible)
    model = _passive(replace(tree, pairs=pairs, series=_solve_branches(problem, pairs, rows)))
    joining = tree.pairs[~model.adjacency()[tuple(tree.pairs.T)]]
    if layout.islands(model.pairs) > layout.islands(tree.pairs):
        every = np.vstack([model.pairs, joining])
        joined = layout.spanning_tree(every, np.arange(len(every), dtype=float))
        joining = every[joined[joined >= len(model.pairs)]]
        model = model.with_branches(joining, np.median(size.real) * (1 - 1j) * layout.uncoupled(joining))
    spare = (near | near.T) & ~beside & injecting & injecting[:, None]
    superset = model.with_branches(np.argwhere((spare | found | found.T) & layout.possible & ~model.adjacency()))
    backbone = model.only_branches(model.backbone)
    yield from (backbone, superset) if noisy else (superset, backbone)
    yield tree


def _passive(model: Model) -> Model:
    """Without the branches that noise has turned far from the others in angle. With those, Z = Y⁻¹ can be anything."""
    return model.only_branches(np.abs(np.angle(model.summed * model.summed.sum().conj())) < 1)


def _unfold(problem: Problem, weights: Real) -> tuple[Mask, Mask]:
    """The branches that the rows imply, and the pairs that only seem to be joined because junctions lie between.

    A junction's voltage is a weighted mean of those around its cluster of junctions. A bus's weight falls with every
    line away from it, so it is joined to the junction in which it weighs most.
    """
    junctions, buses = np.flatnonzero(problem.junctions), problem.layout.buses
    found, beside = np.zeros((2, buses, buses), bool)
    share = weights[junctions] / weights[junctions].sum(axis=1, keepdims=True)
    around = share > 0
    common = share @ around.T  # the junctions of one cluster have the same buses around them
    count, cluster = connected_components((np.minimum(common, common.T) > 0.85) & (around * 1 @ around.T > 1))
    for members in (np.flatnonzero(cluster == k) for k in range(count)):
        rim = np.flatnonzero(share[members].max(axis=0) > 0.02)
        beside[np.ix_(rim, rim)] = True
        found[rim, junctions[members[share[np.ix_(members, rim)].argmax(axis=0)]]] = True
        inner = members[np.transpose(np.triu_indices(len(members), 1))]
        apart = np.abs(share[inner[:, 0]] - share[inner[:, 1]]).sum(axis=1)
        found[tuple(junctions[inner[problem.layout.spanning_tree(junctions[inner], apart)]].T)] = True
    return found | (weights > 0) & ~problem.junctions[:, None] & ~beside, beside


def _solve_branches(problem: Problem, pairs: Index, rows: Complex) -> Complex:
    """The branches that best give these rows. One that carries no current gets a typical value."""
    layout, idle = problem.layout, problem.idle[: problem.layout.nodes]
    voltages = np.where(idle[:, None], rows, np.eye(len(rows)))
    u = layout.incidence(pairs).T.astype(complex)
    derivatives = Derivatives(u * layout.metered, u @ voltages)
    typical = np.median(rows.diagonal()[layout.metered & ~idle]) / 2 * layout.uncoupled(pairs).ravel()
    curvature = derivatives.against(derivatives) + _PULL * np.eye(len(u))
    solved = np.linalg.solve(curvature, derivatives.gradient(rows * ~idle[:, None]) + _PULL * typical)
    return solved.reshape(len(pairs), -1)


def _voltage_distance(problem: Problem) -> Real:
    """(bus, bus): the variance of the voltage difference.

    Most of the common mode is taken out first, since the transformers' errors turn it into differences.
    """
    layout = problem.layout
    v = problem.factor[layout.nodes :, :-1] / np.sqrt(problem.moments.count)
    basis = np.linalg.qr(np.transpose([v[phase[phase >= 0]].sum(axis=0) for phase in layout.slots.T]))[0]
    v = v - 0.9 * (v @ basis.conj()) @ basis.T
    return np.maximum(layout.between_buses(differences(v @ v.conj().T).real), 1e-30)


def _largest(merit: Real) -> Mask:
    merit = merit * (1 - np.eye(len(merit)))
    return (merit >= np.sort(merit, axis=1)[:, -min(_NEAREST, len(merit)), None]) & (merit > 0)
