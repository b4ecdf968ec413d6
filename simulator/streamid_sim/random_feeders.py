"""Random distribution feeders of any size."""

from typing import Any

import numpy as np
import pandapower

# Kilovolts, the range of a line's kilometres, and for each conductor its Ω/km, Ω/km and nF/km.
_KINDS = {
    "overhead": (20, (0.3, 2.5), ((0.31, 0.35, 10), (0.59, 0.37, 9.5), (0.83, 0.38, 9))),
    "cable": (20, (0.3, 2.0), ((0.12, 0.11, 300), (0.21, 0.12, 250), (0.31, 0.13, 216))),
    "lv": (0.4, (0.02, 0.1), ((0.21, 0.08, 260), (0.32, 0.08, 250), (0.64, 0.083, 210))),
}
KINDS = tuple(_KINDS)
_PEAK_DROP = 0.05
_FEEDER_BUSES = 70


def random_feeder(
    buses: int, seed: int = 0, kind: str = "overhead", loops: int = 0, junctions: float = 0, ties: int = 3
) -> Any:
    """A tree with `loops` more lines in service and `ties` out of service. `junctions` is the share without load."""
    rng = np.random.default_rng([seed, buses])
    kv, lengths, conductors = _KINDS[kind]
    parent = np.zeros(buses - 1, int)
    for k in range(1, buses):  # A large network is several feeders from one busbar.
        head = k - (k - 1) % _FEEDER_BUSES
        parent[k - 1] = 0 if k == head > 1 else k - 1 if rng.random() < 0.7 else rng.integers(head * (head > 1), k)
    pairs = [(int(a), b) for b, a in enumerate(parent, 1)]
    far = [(a, b) for b in range(buses) for a in range(1, b) if not {a, parent[a - 1]} & {b, parent[b - 1]}]
    far = [(a, b) for a, b in far if a != parent[parent[b - 1] - 1]]
    pairs += [far[k] for k in rng.permutation(len(far))[: loops + ties]]
    km = rng.uniform(*lengths, len(pairs))
    r, x, c = np.array(conductors)[rng.integers(3, size=len(pairs))].T

    size = rng.lognormal(0, 0.6, buses)
    size[0] = 0
    size[np.isin(np.arange(buses), parent) & (rng.random(buses) < junctions)] = 0
    flow, drop = size.copy(), np.zeros(buses)
    for b in range(buses - 1, 0, -1):
        flow[parent[b - 1]] += flow[b]
    for b in range(1, buses):
        drop[b] = drop[parent[b - 1]] + flow[b] * km[b - 1] * (r[b - 1] + 0.35 * x[b - 1]) / kv**2
    mw = size * min(_PEAK_DROP / drop.max(), kv / 25)
    loaded = np.flatnonzero(mw)

    net = pandapower.create_empty_network()
    pandapower.create_buses(net, buses, kv)
    pandapower.create_ext_grid(net, 0)
    near, other = np.array(pairs).T
    in_service = np.arange(len(pairs)) < buses - 1 + loops
    pandapower.create_lines_from_parameters(net, near, other, km, r, x, c, 0.3, in_service=in_service)
    pandapower.create_loads(net, loaded, mw[loaded], mw[loaded] * rng.uniform(0.2, 0.5, len(loaded)))
    return net
