"""The directions in which currents change of themselves. A regression on any other would follow errors."""

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real

CANCELLED = 0.01  # of the changes of some currents, which their sensors' errors can leave of a sum that is zero


def excited(cov: Complex, floor: Real, among: Mask, bus_of: Index) -> Complex:
    """(direction, node), orthonormal: those in which each bus's currents vary by more than `floor`, in amperes.

    `cov` is the currents' covariance (node, node), and only the nodes `among` these count. A load between phases
    draws currents that sum to zero, so its bus has a direction fewer than it has phases.
    """
    kept = among & (cov.diagonal().real > floor**2)
    directions = np.eye(len(kept), dtype=complex)
    for bus in np.flatnonzero(np.bincount(bus_of, kept) > 1):
        block = np.ix_(own := np.flatnonzero(kept & (bus_of == bus)), own)
        rank = np.sum(np.linalg.eigvalsh(cov[block] / np.outer(floor[own], floor[own])) > 1)
        if rank < len(own):
            directions[block], kept[own[rank:]] = np.linalg.eigh(cov[block])[1][:, ::-1].conj().T, False
    return directions[kept]
