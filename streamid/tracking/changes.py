"""A change of the grid in the terms of its event: the branches of Y that opened, closed and changed."""

from dataclasses import replace

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.circuit import Circuit
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.ports import Ports
from streamid.tracking import thresholds
from streamid.tracking.baseline import Baseline

Named = tuple[Index, Index, Index]  # the pairs of buses that opened, closed and changed
_WORTH_NAMING = 0.1  # of the largest change around a hidden junction, where one line is many branches of Y


def named(old: Model, new: Model, noise: Real | None = None) -> Named:
    """`noise` (bus, bus) is by how much each branch may differ, as a share of itself, without having changed."""
    layout, sizes = old.layout, np.zeros((3, old.layout.buses, old.layout.buses))
    was, now = _y(old, old), _y(new, old)
    for into, each in zip(sizes, (was, now, now - was), strict=True):
        np.maximum.at(into, (layout.bus_of[:, None], layout.bus_of), np.abs(each))
    sizes[:, *np.tril_indices(layout.buses)] = 0
    before, after = sizes[:2] > 1e-9 * np.median(sizes[0][sizes[0] > 0])
    moved = (before | after) & (sizes[2] > (1e-3 if noise is None else noise) * np.minimum(*sizes[:2]))
    direct = (
        old.network.adjacency()[: layout.buses, : layout.buses]
        | new.network.adjacency()[: layout.buses, : layout.buses]
    )
    moved &= direct | (sizes[2] >= _WORTH_NAMING * sizes[2][moved & ~direct].max(initial=0))
    return np.argwhere(moved & ~after), np.argwhere(moved & ~before), np.argwhere(moved & before & after)


def _y(model: Model, old: Model) -> Complex:
    """A regulator stands in it as a line of the usual size, whatever its taps do."""
    network, layout = model.network, model.layout
    z, ratio = network.z.copy(), network.ratio.copy()
    z[network.regulators] = old.network.sizes.max() * (layout.trace == 1)
    ratio[network.regulators] = np.eye(layout.phases.shape[1])
    return Circuit(replace(network, z=z, ratio=ratio), Ports.of_y(layout, np.ones(layout.nodes, bool))).hybrid


def differences(old: Baseline, new: Baseline) -> Named:
    """`named`, between two separate fits, as far as the weather and the errors of both let one tell."""
    variance = np.zeros((max(each.model.network.vertices for each in (old, new)),) * 2)
    for each in (old, new):
        network = each.model.network
        own = each.variance[each.model.spans.impedances].reshape(network.z.shape) * each.model.layout.terms_of(
            network.conductors
        )
        variance[tuple(np.sort(network.pairs).T)] += own.max(axis=1) / (network.sizes**2 + 1e-60)
    buses = old.model.layout.buses
    return named(old.model, new.model, thresholds.SWING + 4 * np.sqrt(variance[:buses, :buses]))


def new_path(model: Model, bus: int) -> Named:
    """All that is known at first between few meters: the path from the source to this bus has changed."""
    none = np.zeros((0, 2), int)
    return none, none, np.sort([[model.ports.source, bus]])
