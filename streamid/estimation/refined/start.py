"""The cold start: a spanning tree of the buses whose voltages answer the currents most alike, and the evident loops."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.least_squares import differences
from streamid.estimation.refined.loops import Pairs, loops_by_inversion, loops_by_rows
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.topology import with_first_values

_TUPLES_FOR_LOOPS = 4  # for each node. With fewer, most of the loops that the regressions show are noise.


def first_guesses(problem: Problem) -> Iterator[tuple[Model, bool]]:
    """Each with whether it is for a radial search only.

    The tree comes first, since most feeders are radial and a false loop is slow to be rid of. Then it comes with each
    set of loops that the data suggest, and last alone again.

    Two neighbours' rows of the impedance matrix differ only by the line between them.
    """
    layout, nodes = problem.layout, problem.layout.nodes
    rows, weights, gain = _impedance_rows(problem)
    spread = np.zeros((*layout.phases.shape, nodes), complex)
    spread[layout.phases] = rows * weights
    distance, shared = np.zeros((layout.buses,) * 2), layout.phases @ layout.phases.T.astype(int)
    for each, exists in zip(spread.swapaxes(0, 1), layout.phases.T, strict=True):
        each = each - each[exists.argmax()]
        distance += differences(each @ each.conj().T).real * np.outer(exists, exists) / np.maximum(shared, 1)
    tree = _spanning_tree(problem, distance)

    def guess(loops: Pairs) -> Model:
        pairs = np.array([*tree, *loops])
        ohms = np.sqrt(np.maximum(distance[tuple(pairs.T)], 1e-30)) / np.linalg.norm(weights[~problem.ports.driven])
        z = ohms[:, None] * (1 + 1j) * (layout.trace == 1)
        network = Network.without_sections(layout).with_sections(pairs, z)
        return with_first_values(problem, Model(problem.ports, network, np.append(np.zeros(nodes), np.log(gain))))

    long = every = plain = Pairs()
    if problem.moments.count > _TUPLES_FOR_LOOPS * nodes:
        yield guess(()), True
        (long, every), plain = loops_by_rows(problem, tree, gain), loops_by_inversion(problem, tree)
    for loops in dict.fromkeys((long, plain, every, ()) if len(long) > len(plain) else (plain, long, every, ())):
        yield guess(loops), False


def _impedance_rows(problem: Problem) -> tuple[Complex, Real, Complex]:
    """(node, input): each voltage's regression on the inputs; a weight for each input; and each voltage's gain.

    A gain of 0.5 % can outweigh the last line of a feeder, so each row is divided by its own, as the means give it.
    """
    ports, nodes, factor = problem.ports, problem.layout.nodes, problem.regression.factor
    inverse = solve_triangular(factor[ports.inputs[problem.order]], np.eye(nodes), lower=True)
    rows, weights = np.zeros((nodes, nodes), complex), np.zeros(nodes)
    rows[:, problem.order] = factor[nodes:] @ inverse
    weights[problem.order] = 1 / np.linalg.norm(inverse, axis=0)  # the part of each input that no other explains
    loads = ~ports.driven & ~problem.idle
    # Large loads would drown the lines to the small ones.
    weights[~ports.driven] = np.minimum(weights, np.median(weights[loads]))[~ports.driven] * loads[~ports.driven]

    mean, phase = problem.moments.mean, np.nonzero(problem.layout.phases)[1]
    source = np.array([np.flatnonzero(ports.driven & (phase == each))[0] for each in phase])
    others = ports.driven & (source != np.arange(nodes))
    drives = np.where(loads, mean[:nodes], (mean[nodes:] - mean[nodes + source]) * others)
    gain = mean[nodes:] / (mean[nodes + source] + rows @ drives)
    rows[:, np.unique(source)] = 0
    return rows / gain[:, None], weights, gain / gain.mean()


def _spanning_tree(problem: Problem, distance: Real) -> Index:
    """Prim's algorithm from the source. A bus is fed by one that has all its phases."""
    layout = problem.layout
    can_feed = ~layout.phases @ layout.phases.T == 0
    cost = np.where(can_feed, distance, np.inf)
    source = int(np.argmax(np.bincount(layout.bus_of, problem.ports.driven)))
    joined, parent, nearest = np.arange(layout.buses) == source, np.full(layout.buses, source), distance[source] + 1e99
    pairs, last = [], source
    for _ in range(layout.buses - 1):
        parent, nearest = np.where(cost[last] < nearest, last, parent), np.minimum(cost[last], nearest)
        last = int(np.where(joined, np.inf, nearest).argmin())
        joined[last] = True
        pairs.append((parent[last], last))
    return np.array(pairs)
