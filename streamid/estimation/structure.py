"""The structure of an admittance matrix: the Laplacian post-filter and Kron reduction."""

import numpy as np

from streamid.arrays import Complex, Index, Mask


def nearest_laplacian(y: Complex) -> Complex:
    """The symmetric matrix with zero row sums that is nearest to `y`: P (Y + Yᵀ)/2 P, with P = I − 11ᵀ/n."""
    symmetric = (y + y.T) / 2
    rows = symmetric.mean(axis=1)
    return symmetric - (rows[:, None] + rows) + rows.mean()


def postfilter(y: Complex, rel_error: float) -> Complex:
    """Impose as much structure as the data allow: a step is taken only if the error of `y` can explain it."""
    allowed = 2 * rel_error * np.linalg.norm(y)
    return next((near for near in (nearest_laplacian(y), (y + y.T) / 2) if np.linalg.norm(near - y) <= allowed), y)


def kron_reduce(y: Complex, keep: Index) -> Complex:
    """The matrix that the nodes in `keep` see when the others inject nothing."""
    gone = np.setdiff1d(np.arange(len(y)), keep)
    through = np.linalg.solve(y[np.ix_(gone, gone)], y[np.ix_(gone, keep)])
    return y[np.ix_(keep, keep)] - y[np.ix_(keep, gone)] @ through


def positive_sequence(z: Complex, phases: Mask) -> Complex:
    """Of matrices (…, phase, phase): the mean self less the mean mutual entry over these phases."""
    own, count = z[..., phases, :][..., phases], phases.sum()
    diagonal = np.trace(own, axis1=-2, axis2=-1)
    return diagonal / count - (own.sum(axis=(-2, -1)) - diagonal) / max(count * (count - 1), 1)
