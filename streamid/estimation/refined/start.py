"""The cold start: a spanning tree of the buses whose voltages answer the currents most alike, and the evident loops."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.least_squares import differences
from streamid.estimation.refined.loops import Pairs, loops_by_inversion, loops_by_rows
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.network import Network, windings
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
        binary = _with_ratios(problem, _binary_tree(problem), np.ones(nodes, complex))
        yield with_first_values(problem, binary), True
    rows, weights, gain = impedance_rows(problem)
    distance = _distances(problem, rows)
    tree = _on_their_sides(problem, _spanning_tree(problem, distance), np.column_stack([gain, rows[:, nodes:]]))

    def guess(loops: Pairs) -> Model:
        lines = [pair for pair in tree if pair[1] not in layout.regulators[:, 1]]
        pairs = np.array([*layout.regulators, *lines, *loops])
        ohms = np.sqrt(np.maximum(distance[tuple(pairs.T)], 1e-30)) / np.linalg.norm(weights)
        ohms[: len(layout.regulators)] = 0
        network = Network.without_sections(layout).with_sections(pairs, ohms[:, None] * (1 + 1j) * (layout.trace == 1))
        return with_first_values(problem, _with_ratios(problem, network, gain))

    long = every = plain = Pairs()
    if problem.moments.count > _TUPLES_FOR_LOOPS * nodes:
        yield guess(()), True
        (long, every), plain = loops_by_rows(problem, tree, gain), loops_by_inversion(problem, tree)
    for loops in dict.fromkeys((long, plain, every, ()) if len(long) > len(plain) else (plain, long, every, ())):
        yield guess(loops), False


def _distances(problem: Problem, rows: Complex) -> Real:
    """(bus, bus): the squared difference of their rows, as the mean over the phases that they share.

    With a transformer, three-phase buses are compared in the positive sequence, which any windings pass.
    """
    layout = problem.layout
    distance, shared = np.zeros((layout.buses,) * 2), layout.phases @ layout.phases.T.astype(int)
    spread = layout.by_phase(rows)
    for each, exists in zip(spread.swapaxes(0, 1), layout.phases.T, strict=True):
        each = each - each[exists.argmax()]
        distance += differences(each @ each.conj().T).real * np.outer(exists, exists) / np.maximum(shared, 1)
    if (layout.base == 1).all():
        return distance
    turns = layout.by_phase(np.exp(-1j * np.angle(problem.moments.mean[layout.nodes :])))
    positive = np.mean(spread * turns[..., None], axis=1)
    return np.where(shared == 3, 3 * differences(positive @ positive.conj().T).real, distance)


def _on_their_sides(problem: Problem, tree: Index, marks: Complex) -> Index:
    """A regulator's two sides have the same rows. `marks` (node, …) tell them apart: the gain, and the taps' moves."""
    layout, tree = problem.layout, tree.copy()
    marks = layout.by_phase(
        np.column_stack([np.abs(marks[:, 0]), 100 * marks[:, 1:] / problem.scale[layout.nodes :, None]])
    )
    for sides in layout.regulators:
        for pair in tree:
            if (
                pair[0] in sides
                and pair[1] not in layout.regulators[:, 1]
                and (layout.phases[sides[1]] >= layout.phases[pair[1]]).all()
            ):
                apart = (marks[sides] - marks[pair[1]])[:, layout.phases[pair[1]]]
                pair[0] = sides[np.linalg.norm(apart, axis=(1, 2)).argmin()]
    return tree


def _with_ratios(problem: Problem, network: Network, gain: Complex) -> Model:
    """What the voltages' gains have in common behind a regulator is its ratio. Windings are known by their angle."""
    layout, ratio = problem.layout, network.ratio.copy()
    volts, unit = layout.by_phase(problem.moments.mean[layout.nodes :]), np.eye(layout.phases.shape[1])
    for section in np.flatnonzero(network.transformers & (network.pairs < layout.buses).all(axis=1)):
        near, far = volts[network.pairs[section]]
        if network.regulators[section]:
            ratio[section] = np.diag((np.abs(far) + 1e-9) / (np.abs(near) + 1e-9) * network.conductors[section])
        elif network.conductors[section].sum() == 3:
            ratio[section] = windings(near, far)
    if len(layout.regulators) or (np.abs(ratio - unit) > 0.2).any():
        group = network.islands(~network.transformers)[layout.bus_of] * len(unit) + layout.phase_of
        same = group[:, None] == group
        gain = gain / (same @ gain / same.sum(axis=1))
    return Model.of(problem.ports, replace(network, ratio=ratio), np.append(np.zeros(layout.nodes), np.log(gain)))


def _binary_tree(problem: Problem) -> Network:
    """Every bus is at an end. Again and again, the two groups that share the longest path meet at a junction.

    What a regulator feeds is such a tree of its own, which then goes with the regulator's input.
    """
    layout, ports = problem.layout, problem.ports
    (shared, weight), behind = problem.zones.shared_paths, problem.zones.behind_regulators
    network, depth = Network.without_sections(layout), shared.diagonal().tolist()
    left, pairs = {bus: [bus] for bus in range(layout.buses) if bus != ports.source}, layout.regulators.tolist()
    left = {bus: each for bus, each in left.items() if bus not in layout.regulators[:, 1]}
    for k in [*np.argsort(behind.sum(axis=0)).tolist(), None]:
        near, root = (ports.source,) * 2 if k is None else layout.regulators[k].tolist()
        groups = {bus: left.pop(bus) for bus in list(left) if k is None or (behind[bus, k] and bus != near)}
        if near in left:
            left[near] += [root, *chain(*groups.values())]
        for bus, meter in problem.placed_by_voltage.items():
            if bus in groups and meter in groups:
                groups[meter] += groups.pop(bus)
                pairs.append((meter, bus))
        while len(groups) > 1:
            member = np.array([np.isin(np.arange(layout.buses), each) for each in groups.values()], float)
            mean = member @ (shared * weight) @ member.T / (member @ weight @ member.T + 1e-100)
            length = np.where(np.eye(len(mean), dtype=bool), -np.inf, mean.real + mean.imag)
            a, b = np.unravel_index(length.argmax(), length.shape)
            ends = [list(groups)[each] for each in (a, b)]
            pairs += [(network.vertices, end) for end in ends]
            groups[network.vertices] = groups.pop(ends[0]) + groups.pop(ends[1])
            highest = max(ends, key=np.abs(network.base).__getitem__)
            network = network.with_junction(network.phases[ends].max(axis=0), highest)
            depth.append(mean[a, b])
        pairs += [(root, end) for end in groups]
    ohms = np.abs([depth[far] - depth[near] for near, far in pairs]) + 1e-3 * np.abs(depth).max()
    ohms[: len(layout.regulators)] = 0
    return network.with_sections(np.array(pairs), ohms[:, None] * (1 + 1j) / 2 * (layout.trace == 1))


def impedance_rows(problem: Problem) -> tuple[Complex, Real, Complex]:
    """(node, input): each voltage's regression on the inputs, weighted; the currents' weights; and each voltage's gain.

    A gain of 0.5 % can outweigh the last line of a feeder, so each row is divided by its own, as the means give it.
    The last columns hold what the regulators' taps add.
    """
    ports, nodes, factor = problem.ports, problem.layout.nodes, problem.regression.factor
    currents, driven = problem.current_directions, np.eye(nodes)[ports.driven]
    regressors = np.vstack([currents @ factor[:nodes, :nodes], driven @ factor[nodes:, :nodes]])
    sizes = np.linalg.norm(regressors, axis=1)
    inverse = np.linalg.pinv(regressors / sizes[:, None]) / sizes
    slopes, weights = factor[nodes:, :nodes] @ inverse, 1 / np.linalg.norm(inverse, axis=0)  # what no other explains
    # Large loads would drown the lines to the small ones.
    weights[: len(currents)] = np.minimum(weights, np.median(weights[: len(currents)]))[: len(currents)]
    rows, weighted = (each @ np.vstack([currents, driven]) for each in (slopes, slopes * weights))
    loads = ~ports.driven & ~problem.idle
    mean, phase = problem.moments.mean, problem.layout.phase_of
    source = np.array([np.flatnonzero(ports.driven & (phase == each))[0] for each in phase])
    others = ports.driven & (source != np.arange(nodes))
    drives = np.where(loads, mean[:nodes], (mean[nodes:] - mean[nodes + source]) * others)
    gain = mean[nodes:] / (mean[nodes + source] + rows @ drives)
    gain = np.ones(nodes, complex) if ports.unmetered else gain
    weighted[:, np.unique(source)] = 0
    size = np.where(np.abs(np.angle(gain)) < np.pi / 12, gain, np.abs(gain))  # More is a transformer's windings.
    scaled = (np.hstack([weighted, factor[nodes:, nodes:]]) / size[:, None]).astype(complex)
    return scaled, weights[: len(currents)], gain / gain.mean()


def _spanning_tree(problem: Problem, distance: Real) -> Index:
    """Prim's algorithm from the source. A bus is fed by one that has all its phases, and if it can be, its voltage."""
    layout = problem.layout
    can_feed = ~layout.phases @ layout.phases.T == 0
    is_up = np.abs(layout.base[:, None]) < np.abs(layout.base)  # An unloaded secondary has its primary's rows.
    cost = np.where(can_feed, distance + is_up * distance.max(), np.inf)
    cost[:, layout.regulators[:, 1]] = np.inf
    cost[tuple(layout.regulators.T)] = 0
    source = int(np.argmax(np.bincount(layout.bus_of, problem.ports.driven)))
    joined, parent, nearest = np.arange(layout.buses) == source, np.full(layout.buses, source), distance[source] + 1e99
    pairs, last = [], source
    for _ in range(layout.buses - 1):
        parent, nearest = np.where(cost[last] < nearest, last, parent), np.minimum(cost[last], nearest)
        last = int(np.where(joined, np.inf, nearest).argmin())
        joined[last] = True
        pairs.append((parent[last], last))
    return np.array(pairs)
