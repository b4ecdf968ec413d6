"""A result's error bars as the scale on which a change of Y is measured."""

import numpy as np

from streamid.arrays import Complex, Real
from streamid.formats.result import Result

_UNSEEN = 5  # standard deviations of the branches at its ends, which a branch may have and not be found
_UNSEEN_SHARE = 0.1  # of the admittance that joins its ends by other ways, which it may have at most


def whiteners(result: Result) -> Complex:
    """W of shape (2, node, node), in ohms: Re(W ΔY) is in standard deviations, of R in W[0] and of X in W[1].

    A branch has Δz = −z ΔY / Y. An entry of Y without a branch has the same deviation in every direction.
    """
    assert result.y is not None
    place, variance = {node: k for k, node in enumerate(result.nodes)}, np.zeros(result.y.shape)
    found = np.zeros((2, *result.y.shape), complex)
    for branch in result.branches:
        a, b = sorted((place[branch.from_bus], place[branch.to_bus]))
        r, x, r_sd, x_sd = np.array([branch.r_ohm, branch.x_ohm, branch.r_sd, branch.x_sd])
        z = complex(r, x)
        own = np.square([r_sd, x_sd]) / abs(z) ** 2
        ratio = (branch.ratio_sd / branch.ratio) ** 2 if branch.ratio and branch.ratio_sd else 0
        # Y is not linear in z, so the square of the larger error shows in the other direction as well.
        relative = own + own.sum() ** 2 + (ratio + branch.doubtful) / 2 + 1e-30
        found[:, a, b] = np.array([1, -1j]) * z / abs(z) / result.y[a, b] / np.sqrt(relative)
        variance[a, b] = variance[b, a] = relative.sum() * abs(result.y[a, b]) ** 2
    largest = np.sqrt(variance.max(axis=0))
    absent = np.minimum(_UNSEEN * np.sqrt(np.outer(largest, largest)), _UNSEEN_SHARE * _joining(result.y)) + 1e-15
    return np.where(variance > 0, found, np.array([1, -1j])[:, None, None] * np.sqrt(2) / absent)


def _joining(y: Complex) -> Real:
    """(node, node) in siemens: 1 / (Z_aa + Z_bb − 2 Z_ab), with Z the pseudo-inverse of the Laplacian of |Y|."""
    size = np.abs(y - np.diag(y.diagonal()))
    z = np.linalg.pinv(np.diag(size.sum(axis=1)) - size, 1e-12)
    return 1 / np.maximum(z.diagonal() + z.diagonal()[:, None] - 2 * z, 1e-30)
