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
    if problem.ports.unmetered:
        binary = Model.of(problem.ports, _binary_tree(problem), np.zeros(2 * nodes, complex))
        yield with_first_values(problem, binary), True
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
        return with_first_values(problem, Model.of(problem.ports, network, np.append(np.zeros(nodes), np.log(gain))))

    long = every = plain = Pairs()
    if problem.moments.count > _TUPLES_FOR_LOOPS * nodes:
        yield guess(()), True
        (long, every), plain = loops_by_rows(problem, tree, gain), loops_by_inversion(problem, tree)
    for loops in dict.fromkeys((long, plain, every, ()) if len(long) > len(plain) else (plain, long, every, ())):
        yield guess(loops), False


def _binary_tree(problem: Problem) -> Network:
    """Every bus is at an end. Again and again, the two groups that share the longest path meet at a junction."""
    layout, source = problem.layout, problem.ports.source
    shared, weight = problem.metering.shared_paths(problem.ports)
    network, depth = Network.without_sections(layout), shared.diagonal().tolist()
    groups, pairs = {bus: [bus] for bus in range(layout.buses) if bus != source}, []
    while len(groups) > 1:
        member = np.array([np.isin(np.arange(layout.buses), each) for each in groups.values()], float)
        total = member @ weight @ member.T
        mean = member @ (shared * weight) @ member.T / (total + 1e-100)
        length = np.where(np.eye(len(mean), dtype=bool), -np.inf, mean.real + mean.imag)
        a, b = np.unravel_index(length.argmax(), length.shape)
        ends = [list(groups)[each] for each in (a, b)]
        pairs += [(network.vertices, end) for end in ends]
        groups[network.vertices] = groups.pop(ends[0]) + groups.pop(ends[1])
        highest = max(ends, key=np.abs(network.base).__getitem__)
        network = network.with_junction(network.phases[ends].max(axis=0), highest)
        depth.append(mean[a, b])
    pairs.append((source, next(iter(groups))))
    ohms = np.abs([depth[far] - depth[near] for near, far in pairs]) + 1e-3 * np.abs(depth).max()
    return network.with_sections(np.array(pairs), ohms[:, None] * (1 + 1j) / 2 * (layout.trace == 1))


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

    mean, phase = problem.moments.mean, problem.layout.phase_of
    source = np.array([np.flatnonzero(ports.driven & (phase == each))[0] for each in phase])
    others = ports.driven & (source != np.arange(nodes))
    drives = np.where(loads, mean[:nodes], (mean[nodes:] - mean[nodes + source]) * others)
    gain = mean[nodes:] / (mean[nodes + source] + rows @ drives)
    gain = np.ones(nodes, complex) if ports.unmetered else gain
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
