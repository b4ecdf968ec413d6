"""A balanced grid as an unbalanced one: untransposed lines, and laterals with one or two phases."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from streamid.errors import StreamidError
from streamid_sim.branches import Branch
from streamid_sim.grid import Grid, Phasing

# A line's impedance matrix over its positive-sequence impedance: the outer phases couple less than the neighbouring.
_COUPLING = np.array([[1.5, 0.56, 0.42], [0.56, 1.5, 0.52], [0.42, 0.52, 1.5]])
_LATERAL_BUSES = 4  # at most


def unbalanced(grid: Grid, laterals: float, seed: int) -> Grid:
    """Nodes are named BUS.a and so on. Of the lines that feed only a few buses, the share `laterals` loses a phase."""
    lines = {pair: line for pair, line in grid.lines.items() if line.closed}
    if any(tuple(pair) not in lines for pair in np.argwhere(np.triu(grid.y, 1)).tolist()):
        raise StreamidError("--phases abc: the network must consist of lines alone, without transformers")
    rng, count = np.random.default_rng([seed, 4]), len(grid.buses)
    order, parent = breadth_first_order(grid.y != 0, grid.slack[0], directed=False)
    fed = np.ones(count, int)
    for bus in order[:0:-1]:
        fed[parent[bus]] += fed[bus]
    has = np.ones((count, 3), bool)
    for bus in order[1:] if len(lines) < count else ():  # a mesh keeps all its phases
        has[bus] = has[parent[bus]]
        if fed[bus] <= _LATERAL_BUSES and has[bus].sum() > 1 and rng.random() < laterals:
            has[bus, rng.choice(np.flatnonzero(has[bus]))] = False

    node, (bus_of, phase_of) = np.cumsum(has).reshape(count, 3) - 1, np.nonzero(has)
    y = np.diag(grid.y.sum(axis=1)[bus_of])
    branches = []
    for (a, b), line in (lines | grid.lines).items():
        if not (shared := has[a] & has[b]).any():
            continue
        ends = np.append(node[a, shared], node[b, shared])
        coupling = np.linalg.inv(_COUPLING[np.ix_(shared, shared)])
        y[np.ix_(ends, ends)] += np.kron([[1, -1], [-1, 1]], line.closed * line.series * coupling)
        buses = grid.buses[a], grid.buses[b]
        branches.append(Branch(buses, 1 / line.series, line.closed, node[a, shared], node[b, shared], coupling))
    slack, share = np.flatnonzero(np.isin(bus_of, grid.slack)), rng.uniform(0.7, 1.3, len(y))
    source = np.repeat(grid.source, 3) * np.exp(-2j * np.pi / 3 * phase_of[slack])
    names = [f"{grid.buses[bus]}.{'abc'[phase]}" for bus, phase in zip(bus_of, phase_of, strict=True)]
    load, solar = grid.load[bus_of] * share, grid.solar[bus_of] * share
    return Grid(names, y, slack, source, load, solar, grid.steady[bus_of], phasing=Phasing(bus_of, tuple(branches)))
