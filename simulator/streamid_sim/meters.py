"""Where the μPMUs sit, and the current in the line that some of them see."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from streamid.arrays import Complex, Index
from streamid.errors import StreamidError, listed, quoted
from streamid_sim.conditions import Conditions, Placement, Stream
from streamid_sim.grid import Grid


def place(grid: Grid, conditions: Conditions) -> tuple[Index, Index]:
    """The nodes that have a meter, and those of them whose meter sees the through current.

    The source has one, and so have both sides of each regulator.
    """
    names = np.array(grid.names)
    regulated = np.isin(names, grid.regulators.buses if grid.regulators else [])
    if conditions.meters is None and not conditions.through:
        return np.union1d(grid.injecting, np.flatnonzero(regulated | conditions.junctions)), np.zeros(0, int)
    rng, free = conditions.rng(Stream.METERS), ~np.isin(names, names[grid.slack])
    loaded = np.isin(np.arange(len(names)), grid.injecting)

    def chosen(flag: str, wanted: Placement, taken: set[str]) -> set[str]:
        if not isinstance(wanted, int):
            if unknown := [bus for bus in wanted if bus not in names]:
                raise StreamidError(f"{flag}: the network has no bus {listed(map(quoted, unknown))}")
            return set(wanted)
        options = [bus for bus in dict.fromkeys(names[free & loaded].tolist()) if bus not in taken]
        if wanted > len(options):
            raise StreamidError(
                f"{flag}: expected at most {len(options)}, the loaded buses that are left, got {wanted}"
            )
        return set(rng.permutation(options)[:wanted].tolist())

    meters = conditions.meters or 0
    through = chosen("--through", conditions.through, set() if isinstance(meters, int) else set(meters))
    sees_line = np.isin(names, list(through))
    if (sees_line & ~free).any():
        raise StreamidError(f"--through: no current arrives at {quoted(names[sees_line & ~free][0])}, the source")
    measured = ~free | sees_line | np.isin(names, list(chosen("--meters", meters, through)))
    if not (measured & free).any():
        raise StreamidError("--meters: expected at least one meter besides the source's")
    return np.flatnonzero(measured | regulated), np.flatnonzero(sees_line)


def arriving(grid: Grid, nodes: Index, v: Complex, impedance: Complex | None = None) -> Complex:
    """The amperes (time, node) in the line that comes to each node from the source's side. A dead one has none.

    `v` is (time, all nodes), and `impedance` (time, line) that of the lines if it is not their rated one.
    """
    lines, currents = grid.branches, np.zeros((len(v), len(nodes)), complex)
    if not len(nodes):
        return currents
    series = lines.closed / (lines.impedance[None] if impedance is None else impedance)
    names, member = grid.names, np.eye(grid.bus_of.max() + 1)[grid.bus_of]
    parent = breadth_first_order(member.T @ (grid.y != 0) @ member, grid.bus_of[grid.slack[0]], directed=False)[1]
    for column, node in enumerate(nodes):
        if (before := parent[grid.bus_of[node]]) >= 0:
            ends = {names[node], names[int(np.argmax(grid.bus_of == before))]}
            if not (feeds := np.array([set(each) == ends for each in lines.names], bool)).any():
                raise StreamidError(f"--through: {quoted(names[node])} is fed by a transformer, and not by a line")
            currents[:, column] = -lines.drawn(lines.by_conductor(series * feeds), v.T)[node]
    return currents
