"""What the configuration may lack, where the data fit no network: a regulator, or a current's true phase.

Both come from regressions that need no network.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from streamid.arrays import Mask, Real
from streamid.estimation.refined.least_squares import differences
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.start import impedance_rows

_SAWTOOTH = 1e-3  # of the voltage: taps that move leave 1.8e-3 that no regression on the load explains
_RATIO = 0.015  # by which neighbours' voltages may differ beyond their drop, from their sensors and from capacitors


def undeclared_regulators(problem: Problem) -> list[tuple[int, int]]:
    """The input and the output bus of each. With every load metered, only a ratio parts two neighbours' voltages so.

    The output is the stiffest bus of those behind it. The input is the bus whose voltage answers their currents most.
    """
    layout, ports, nodes = problem.layout, problem.ports, problem.layout.nodes
    if ports.unmetered or not problem.currents_factor.size or problem.moments.count < 2 * nodes:
        return []
    rows, _, gain = impedance_rows(problem)
    unexplained, kept = np.zeros((nodes, nodes), complex), ports.rows[ports.volts]
    unexplained[np.ix_(kept, kept)] = problem.levels.unexplained[np.ix_(ports.volts, ports.volts)]
    apart = np.abs(differences(unexplained)) / (_SAWTOOTH * problem.scale[nodes:].mean()) ** 2
    is_level = layout.base[layout.bus_of] == layout.base[layout.bus_of, None]
    apart += (np.abs(gain)[:, None] - np.abs(gain)) ** 2 / _RATIO**2 * is_level
    distance = np.zeros((layout.buses,) * 2)
    np.maximum.at(distance, (layout.bus_of[:, None], layout.bus_of), apart * (layout.phase_of[:, None] == layout.phase_of))
    has_all = ~layout.phases @ layout.phases.T == 0
    distance = (distance + 1e-9) * (has_all | has_all.T)
    distance[tuple(layout.regulators.T)] = distance[tuple(layout.regulators.T[::-1])] = 1e-9
    tree = minimum_spanning_tree(distance).toarray()
    island = connected_components((tree > 0) & (tree < 1), directed=False)[1]
    order, parent = breadth_first_order(tree, ports.source, directed=False)
    ohms = (rows[:, :nodes] * (1 - 1j)).real * (layout.phase_of[:, None] == layout.phase_of) * ~ports.driven
    found = []
    for bus in (bus for bus in order[1:] if island[bus] != island[parent[bus]]):
        behind, before = island == island[bus], island == island[parent[bus]]
        phases = layout.phases[behind].any(axis=0)
        own = _by_bus(problem, ohms @ behind[layout.bus_of], phases)
        every = _by_bus(problem, ohms.sum(axis=1), phases)
        if not np.isnan(own[behind]).all() and not np.isnan(own[before]).all() and layout.base[bus] == layout.base[parent[bus]]:
            near = np.nanargmax(np.where(before, own - every * 1e-2 * behind.mean(), np.nan))
            found.append((int(near), int(np.nanargmin(np.where(behind, every, np.nan)))))
    return found


def _by_bus(problem: Problem, values: Real, phases: Mask) -> Real:
    """The sum over these phases, or NaN for a bus that lacks one."""
    layout = problem.layout
    return np.where(layout.phases[:, phases].all(axis=1), layout.by_phase(values + 0j).real @ phases, np.nan)


def crossed_currents(problem: Problem) -> Iterator[tuple[int, int]]:
    """Each node whose current shows at the source in another phase than its voltage has, and that phase."""
    layout, ports, nodes = problem.layout, problem.ports, problem.layout.nodes
    sources = np.flatnonzero((layout.bus_of == ports.source) & layout.metered & ~problem.idle)
    is_level = layout.base[layout.bus_of] == layout.base[ports.source]
    loads = np.flatnonzero(~problem.idle & ~ports.driven & is_level)
    for bus in np.unique(layout.bus_of[loads]) if len(sources) > 1 and problem.moments.count > 2 * nodes else ():
        own, others = loads[layout.bus_of[loads] == bus], loads[(layout.bus_of[loads] != bus) & ~layout.through[loads]]
        slopes, variances, _ = problem.metering.regression(sources, np.append(own, others))
        for node, shares, variance in zip(own, -slopes.real.T, variances.T, strict=False):
            phase = layout.phase_of[sources[shares.argmax()]]
            if phase != layout.phase_of[node] and np.sort(shares)[-2] < 0.3 < 0.7 < shares.max() and variance.max() < 0.01:
                yield int(node), int(phase)
