"""What the configuration may lack, where the data fit no network: a regulator, or a current's true phase.

Both come from regressions that need no network.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from streamid.arrays import Mask, Real
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.start import impedance_rows
from streamid.estimation.refined.undeclared import BUSY_TAPS, apart, has_busy_taps


def is_enough(problem: Problem) -> bool:
    """Whether there is anything to fit."""
    moments, n = problem.moments, problem.layout.nodes
    return moments.count >= n + 2 and bool((moments.cov.diagonal().real > (1e-12 * moments.rms) ** 2)[:n].any())


def undeclared_regulators(problem: Problem) -> list[tuple[int, int]]:
    """The input and the output bus of each one whose taps move often. Its voltages step together, against the others.

    The output is the stiffest bus of those behind it. The input is the bus whose voltage answers their currents most.
    """
    layout, ports, nodes = problem.layout, problem.ports, problem.layout.nodes
    if not has_busy_taps(problem):
        return []
    rows, distance = impedance_rows(problem)[0], apart(problem, problem.changes) / BUSY_TAPS**2
    tree = minimum_spanning_tree(distance + 1e-6 * (distance > 0)).toarray()
    island = connected_components((tree > 0) & (tree < 1), directed=False)[1]
    order, parent = breadth_first_order(tree, ports.source, directed=False)
    ohms = (rows[:, :nodes] * (1 - 1j)).real * (layout.phase_of[:, None] == layout.phase_of) * ~ports.driven
    firsts, found = [bus for bus in order[1:] if island[bus] != island[parent[bus]]], []
    for bus in firsts:
        behind = island == island[bus]
        level = layout.base == layout.base[behind][np.abs(layout.base[behind]).argmax()]
        own, every = (
            _by_bus(problem, ohms @ loads, layout.phases[behind].any(axis=0))
            for loads in (behind[layout.bus_of], ~ports.driven)
        )
        usable = level & ~np.isnan(own)
        # The path to it runs through the islands in which the answer to its currents grows from bus to bus.
        growth = {
            k: np.ptp(own[usable & (island == k)])
            for k in island[[ports.source, *firsts]]
            if (usable & (island == k)).any()
        }
        passed = [k for k, each in growth.items() if k != island[bus] and each > growth.get(island[bus], np.inf) / 5]
        before = usable & (island == (passed[-1] if passed else island[parent[bus]]))
        if before.any() and (behind & usable).any():
            near = np.where(before, own - every * 1e-2 * behind.mean(), -np.inf).argmax()
            found.append((int(near), int(np.where(behind & usable, every, np.inf).argmin())))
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
            if (
                phase != layout.phase_of[node]
                and np.sort(shares)[-2] < 0.3 < 0.7 < shares.max()
                and variance.max() < 0.01
            ):
                yield int(node), int(phase)
