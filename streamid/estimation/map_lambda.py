"""MAP_λ: Y's eigenvectors from Σ_V, its eigenvalues by maximum a posteriori (Stanojev et al., section IV)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert

from streamid.arrays import Complex, Real
from streamid.estimation.moments import Moments


@dataclass(frozen=True)
class MapLambda:
    y: Complex
    stationarity_distance: float  # dist_W(Σ_I): 0 where the method's assumption holds, near 1 where it fails


def map_lambda(moments: Moments, noise: float) -> MapLambda:
    """Y = W Λ Wᴴ in siemens. Right only if all lines share one x/r ratio and Σ_I is diagonal in W.

    W diagonalises Σ_V once the common mode is removed from V, so Y has zero row sums. `noise` is the variance of
    the relative noise on a tuple.

    The method weighs errors in V and I equally, so each mode's current is put in the unit that makes the two
    equal. What the mode's voltage does not explain counts as error of the current: were it blamed on V, loads that
    break the assumption would inflate λ many times over.
    """
    n = moments.nodes
    basis = helmert(n).T  # orthonormal, and orthogonal to the common mode
    voltage, w = np.linalg.eigh(basis.T @ moments.cov[n:, n:] @ basis)
    voltage_noise = noise * np.mean(moments.rms[n:] ** 2)
    voltage, w = np.maximum(voltage, 1e-3 * voltage_noise), basis @ w
    currents = w.conj().T @ moments.cov[:n, :n] @ w
    current, cross = currents.diagonal().real, np.sum(w.conj() * (moments.cov[:n, n:] @ w), axis=0)
    unexplained = np.maximum(current - np.abs(cross) ** 2 / voltage, noise * np.mean(moments.rms[:n] ** 2))
    unit = np.sqrt(unexplained / voltage_noise)

    # The prior on λ is as wide as the largest least-squares eigenvalue.
    beta = unexplained / moments.count / (np.abs(cross / voltage).max() ** 2 or 1)
    eigenvalues = unit * solve_eigenvalues(voltage, current / unit**2, cross / unit, beta)
    off_diagonal = np.linalg.norm(currents - np.diag(current)) / (np.linalg.norm(currents) or 1)
    return MapLambda((w * eigenvalues) @ w.conj().T, float(off_diagonal))


def solve_eigenvalues(voltage: Real, current: Real, cross: Complex, beta: Real) -> Complex:
    """For each mode, the λ that minimises the mean of |ṽ − ν|² + |ĩ − λν|², plus β|λ|².

    The arguments are the modes' E|ṽ|², E|ĩ|² and E[ĩ ṽ*]. The answer is the fixed point of the updates
    ν = (ṽ + λ* ĩ) / (1 + |λ|²) and λ = E[ĩ ν*] / (β + E|ν|²). Those crawl when |λ| is large, so ν is eliminated:
    λ has the phase of `cross`, and its size is the one root of the cost's slope, found by bisection.
    """
    size = np.abs(cross)
    low, high = np.full(len(size), 1e-15), np.full(len(size), 1e15)
    for _ in range(64):
        r = np.sqrt(low * high)
        rising = size * (r**2 - 1) + r * (voltage - current) + beta * r * (1 + r**2) ** 2 > 0
        low, high = np.where(rising, low, r), np.where(rising, r, high)
    return low * np.exp(1j * np.angle(cross))
