"""Lines that end at unmetered junctions.

Y joins all the buses around such junctions to each other, in a clique, and one of the lines changes all its branches.
If the line parts the clique's buses S from the rest, the change is −t w wᵀ / κ, with w = L 1_S and κ = 1_Sᵀ w for the
clique's part L of Y. The line opens at t = 1, and an impedance δ more gives t = δκ / (1 + δκ).
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy  # which loads `cluster` only when it is used
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Index, Mask
from streamid.estimation.refined.knowledge import Knowledge
from streamid.estimation.refined.layout import same_pairs
from streamid.estimation.refined.model import Model


@dataclass(frozen=True)
class HiddenLine:
    """For models of one phase."""

    clique: Index  # the model's branches
    side: Mask  # S, over all buses

    def column(self, model: Model) -> Complex:
        """w, whose product with V is the line's current."""
        u = model.layout.incidence(model.pairs[self.clique])
        return u @ (model.series[self.clique, 0] * (self.side @ u))


def cliques(model: Model) -> list[Index]:
    """The groups of branches that share triangles."""
    linked, count = model.adjacency(), len(model.pairs)
    position = np.zeros(linked.shape, int)
    position[tuple(model.pairs.T)] = position[tuple(model.pairs.T[::-1])] = np.arange(count)
    branch, third = np.nonzero(linked[model.pairs].all(axis=1))
    others = position[model.pairs[branch], third[:, None]]
    graph = coo_array((np.ones(others.size), (np.repeat(branch, 2), others.ravel())), (count, count))
    group = connected_components(graph, directed=False)[1]
    return [np.flatnonzero(group == label) for label in np.unique(group[branch])]


def hidden_lines(model: Model) -> list[HiddenLine]:
    """Those of the tree behind each clique. Z_ab is the impedance shared by the paths from its first bus to a and b."""
    found = []
    for clique in cliques(model) if model.layout.terms == 1 else ():
        buses = np.unique(model.pairs[clique])[1:]
        laplacian = model.layout.assemble(model.pairs[clique], model.series[clique])
        shared = np.abs(np.linalg.inv(laplacian[np.ix_(buses, buses)]))[np.triu_indices(len(buses), 1)]
        sides = list(np.arange(model.layout.buses) == buses[:, None])
        for first, second in scipy.cluster.hierarchy.linkage(shared.max() - shared, "average")[:, :2].astype(int):
            sides.append(sides[first] | sides[second])
        found += [HiddenLine(clique, side) for side in sides]
    return found


def with_change(known: Knowledge, line: HiddenLine, t: complex = 1, doubt: float = 0) -> Knowledge:
    """After the line has changed by `t`, give or take `doubt` times that."""
    model, layout = known.model, known.model.layout
    u, w = layout.incidence(model.pairs[line.clique]), line.column(model)
    buses, kappa, crosses = np.unique(model.pairs[line.clique]), line.side @ w, line.side @ u
    pairs = np.array(list(combinations(buses, 2)))
    (a, b), same = pairs.T, same_pairs(pairs, model.pairs[line.clique])
    step, dw = t * w[a] * w[b] / kappa, u * crosses
    slopes = np.zeros((len(pairs), len(known.covariance)), complex)
    slopes[:, line.clique] = same + (t * (dw[a] * w[b, None] + w[a, None] * dw[b]) - np.outer(step, crosses**2)) / kappa
    faint = 2 * abs(t) * np.sqrt(known.covariance.diagonal()[line.clique].real.min())  # as the branches not found
    own = faint**2 * np.eye(len(pairs)) + doubt**2 * np.outer(step, step.conj())
    keep = (same.any(axis=1) | (np.abs(step) > faint)) & ((line.side[a] == line.side[b]) | (t != 1))
    series = same @ model.series[line.clique] + step[:, None]
    known = known.with_branches(pairs[keep], series[keep], slopes[keep], own[np.ix_(keep, keep)])
    known = known.only_branches(~np.isin(np.arange(len(known.model.pairs)), line.clique))
    return known.with_loose_shunts(buses, model.line_charging) if t == 1 else known


def around(pairs: Index, *models: Model) -> Mask:
    """(bus, bus): the branches that share a clique with one of these pairs, in any of the models."""
    found = np.zeros((models[0].layout.buses,) * 2, bool)
    for model in models:
        for clique in cliques(model):
            found[tuple(model.pairs[clique].T)] |= same_pairs(model.pairs[clique], pairs).any()
    return found
