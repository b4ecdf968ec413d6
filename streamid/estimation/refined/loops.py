"""The loops that a spanning tree lacks, from two regressions that need no fit of the network.

Either gives the entries of Y. That joins all the buses around a junction, so not every entry is a line.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.problem import Problem

Pairs = tuple[tuple[int, int], ...]
_EVIDENT, _LIKELY = 25, 6  # squared standard deviations of an entry of Y
_FAINTEST = 0.02  # of a line's drop. Less may come from the errors of the voltages' gains.


def loops_by_inversion(problem: Problem, tree: Index) -> Pairs:
    """From the whole of Y, the largest entries first. This needs little noise, and then sees the faint entries too."""
    size, significance = _admittances(problem)
    evident = np.argwhere(np.triu(significance > _EVIDENT, 1))
    likely, ranked = significance > _LIKELY, evident[np.argsort(-size[tuple(evident.T)])]
    return _unexplained(problem, tree, ranked, likely[ranked].min(axis=1))


def loops_by_rows(problem: Problem, tree: Index, gain: Complex) -> tuple[Pairs, Pairs]:
    """By stepwise regression of each row of Y, which bears more noise. Returns the long loops, and all of them."""
    joined, found = _adjacency(tree), list[tuple[int, int]]()
    parent = dict(tree[:, ::-1].tolist()) | {int(tree[0, 0]): int(tree[0, 1])}
    scores = np.array([_neighbour_scores(problem, gain, joined, bus, parent[bus]) for bus in range(len(joined))])
    while len(found) < len(joined) and (mutual := scores * scores.T * (np.minimum(scores, scores.T) > _EVIDENT)).any():
        a, b = map(int, np.unravel_index(mutual.argmax(), mutual.shape))
        found.append((a, b))
        joined[a, b] = joined[b, a] = True
        scores[[a, b]] = [_neighbour_scores(problem, gain, joined, bus, parent[bus]) for bus in (a, b)]
    pairs = np.array(found, int).reshape(-1, 2)
    return _unexplained(problem, tree, pairs, joined[pairs].max(axis=1)), tuple(found)


def _adjacency(tree: Index) -> Mask:
    linked = np.zeros((len(tree) + 1,) * 2, bool)
    linked[tuple(tree.T)] = linked[tuple(tree.T[::-1])] = True
    return linked


def _unexplained(problem: Problem, tree: Index, pairs: Index, around: Mask) -> Pairs:
    """The pairs that no path joins through junctions and the buses (pair, bus) that may lie `around` the same one."""
    linked, loops = _adjacency(tree), []
    for (a, b), beside in zip(pairs.tolist(), around, strict=True):
        if not linked[a, b]:
            between = problem.junctions | beside | np.isin(np.arange(len(linked)), (a, b))
            island = connected_components(linked & between & between[:, None], directed=False)[1]
            if island[a] != island[b]:
                linked[a, b] = True
                loops.append((a, b))
    return tuple(loops)


def _admittances(problem: Problem) -> tuple[Real, Real]:
    """(bus, bus): the size of the regression's Y = F_I F_V⁻¹, and its square over its variance. Junctions have none."""
    layout, ports, root = problem.layout, problem.ports, problem.regression
    nodes, injects = layout.nodes, ~problem.idle | ports.driven
    factor = np.column_stack(
        [root.factor[:, np.flatnonzero(injects[problem.order[:nodes]])], 1e-2 * problem.moments.mean]
    )
    inverse = np.linalg.pinv(factor[nodes:][injects]) @ np.eye(nodes)[injects]
    y = factor[:nodes] @ inverse
    spread = np.hstack([np.eye(nodes), -y])[:, ports.outputs]
    noise = np.sum(spread @ (root.unexplained + problem.noise_prior.changes / 100) * spread.conj(), axis=1).real
    variance = np.outer(noise, np.linalg.norm(inverse, axis=0) ** 2) / max(problem.moments.count - nodes, 1)
    significance = np.abs(y) ** 2 / (variance + 1e-200) * injects[:, None]
    significance = np.where(layout.metered[:, None], significance, significance.T)
    found = np.zeros((2, layout.buses, layout.buses))
    for into, each in zip(found, (np.abs(y + y.T), np.minimum(significance, significance.T)), strict=True):
        np.maximum.at(into, (layout.bus_of[:, None], layout.bus_of), each)
    return found[0], found[1]


def _neighbour_scores(problem: Problem, gain: Complex, joined: Mask, bus: int, parent: int) -> Real:
    """For each other bus, how much it would add as one more neighbour in this bus's row of I = YV.

    The drop to the parent is regressed on the bus's current and the drops to its other neighbours. Unlike a fit of the
    whole network, this is not misled by lines that are missing elsewhere.
    """
    layout, factor, nodes = problem.layout, problem.regression.factor[:, : problem.layout.nodes], problem.layout.nodes
    own, phase = layout.bus_of == bus, layout.phase_of
    if not layout.metered[own].all():
        return np.where(joined[bus] | (np.arange(layout.buses) == bus), 0, 2.0 * _EVIDENT)
    # The last columns say how each quantity is made of the voltages at these buses, and so which noise it shares.
    noise = problem.voltage_noise * problem.scale[nodes:].mean() ** 2 / problem.moments.count
    voltages = np.hstack([factor[nodes:] / gain[:, None], np.eye(nodes)[:, own | joined[bus, layout.bus_of]]])
    currents = np.pad(factor[:nodes][own & ~problem.idle], ((0, 0), (0, voltages.shape[1] - nodes)))
    shared, same_phase = layout.phases[bus, phase], np.maximum(np.cumsum(layout.phases[bus]) - 1, 0)[phase]
    drops = (voltages - voltages[own][same_phase]) * shared[:, None]
    targets = drops[shared & (layout.bus_of == parent)]
    floor = np.linalg.norm(_FAINTEST * targets[:, :nodes], axis=1) ** 2 / _EVIDENT
    others = drops[shared & joined[bus, layout.bus_of] & (layout.bus_of != parent)]
    regressors = np.vstack([others, currents, voltages[own]])
    inverse = np.linalg.pinv(regressors[:, :nodes])
    targets, drops = (each - each[:, :nodes] @ inverse @ regressors for each in (targets, drops))
    signal, made_of = drops[:, :nodes], drops[:, nodes:]
    cross = signal @ targets[:, :nodes].conj().T - noise * nodes * made_of @ targets[:, nodes:].conj().T
    # Noise in the drops biases the regression, which can leave as much unexplained as there is noise in all columns.
    level = floor + noise * (1 + nodes / _EVIDENT) * np.linalg.norm(targets[:, nodes:], axis=1) ** 2
    explained = np.abs(cross) ** 2 / level / (np.linalg.norm(signal, axis=1)[:, None] ** 2 + noise * nodes)
    scores = np.zeros(layout.buses)
    np.maximum.at(scores, layout.bus_of, explained.max(axis=1))
    return scores * ~joined[bus]
