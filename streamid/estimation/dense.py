"""The estimates that fit every entry of Y: Wiener, WCWF and MAP_λ, with their health figures."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Index
from streamid.estimation.map_lambda import map_lambda
from streamid.estimation.moments import Moments
from streamid.estimation.structure import nearest_laplacian, postfilter
from streamid.estimation.wiener import Wcwf, wcwf, wiener

_JUNCTION_SHARE = 1e-5  # of the largest bus's apparent power
_NOISY_JUNCTION_SHARE = 1e-3  # the same, for a current that averages to zero

# The rms error of Y that class 0.5 voltage and current transformers cause, whatever the amount of data.
_TRANSFORMER_ERROR = 0.007


@dataclass(frozen=True)
class DenseEstimates:
    wcwf: Complex
    map_lambda: Complex
    wiener: Complex
    raw: Wcwf  # before the post-filter
    rel_error: float  # of `wcwf`
    stationarity_distance: float
    voltage_condition: float
    current_condition: float


def injecting_nodes(moments: Moments) -> Index:
    """The nodes that carry current. With the others in it, the dense problem is singular."""
    power = np.prod(np.split(moments.rms, 2), axis=0)
    n = moments.nodes
    noise_alone = np.abs(moments.mean[:n]) ** 2 * moments.count < 15 * moments.cov.diagonal().real[:n]
    return np.flatnonzero(power > np.where(noise_alone, _NOISY_JUNCTION_SHARE, _JUNCTION_SHARE) * power.max())


def estimate_dense(moments: Moments, rank: int | None = None, postfiltering: str = "auto") -> DenseEstimates:
    """All three estimates, for moments in which every node injects."""
    n = moments.nodes
    raw = wcwf(moments, rank and min(rank, n))
    spectral = map_lambda(moments, raw.noise)
    error = float(np.hypot(raw.rel_error, _TRANSFORMER_ERROR))
    y = raw.y if postfiltering == "never" else postfilter(raw.y, np.inf if postfiltering == "always" else error)
    imposed = np.linalg.norm(y - raw.y) / np.linalg.norm(raw.y)
    return DenseEstimates(
        wcwf=y,
        map_lambda=spectral.y if postfiltering == "never" else nearest_laplacian(spectral.y),
        wiener=wiener(moments),
        raw=raw,
        rel_error=max(error, float(imposed)),
        stationarity_distance=spectral.stationarity_distance,
        voltage_condition=float(np.linalg.cond(moments.cov[n:, n:])),
        current_condition=float(np.linalg.cond(moments.cov[:n, :n])),
    )
