"""The Wiener filter and its well-conditioned form (Stanojev, Werner, Low and Hug, section V)."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex
from streamid.estimation.moments import Moments


@dataclass(frozen=True)
class Wcwf:
    y: Complex
    rank: int
    noise: float  # variance of the relative noise on a tuple
    truncation_loss: float  # ρ_L, as a share of the trace of the scaled Σ_Z
    condition: float  # κ(X_Vᴴ X_V)
    rel_error: float  # expected from noise alone


def wiener(moments: Moments) -> Complex:
    """Y = Σ_IV Σ_V⁻¹ in siemens: least squares, which noise in V biases towards zero."""
    n, cov = moments.nodes, moments.cov
    return np.linalg.lstsq(cov[n:, n:], cov[n:, :n], rcond=None)[0].conj().T


def wcwf(moments: Moments, rank: int | None = None) -> Wcwf:
    """Y = X_I (X_Vᴴ X_V)⁻¹ X_Vᴴ in siemens, from the `rank` leading eigenvectors X of Σ_Z.

    This is total least squares, so each channel is first divided by its rms value: the units then do not matter,
    and sensors with equal relative noise count equally. The mean of Z joins the eigenvectors. It obeys I = YV too,
    and supplies the common mode of V where a fixed slack voltage leaves that out of Σ_Z.
    """
    n, scale = moments.nodes, moments.rms
    cov, mean = moments.cov / np.outer(scale, scale), moments.mean / scale
    power, vectors = np.linalg.eigh(cov)
    power, vectors = np.maximum(power[::-1], np.finfo(float).eps * power[-1]), vectors[:, ::-1]
    if rank is None:  # No more than n directions carry signal, so the next one marks the top of the noise.
        rank = max(1, int(np.sum(power[:n] > power[n] * (1 + 4 * np.sqrt(n / moments.count)))))
    signal = np.column_stack([vectors[:, :rank] * np.sqrt(power[:rank]), mean])
    x, strength = (part[..., : min(n, rank + 1)] for part in np.linalg.svd(signal, full_matrices=False)[:2])
    inverse = np.linalg.pinv(x[n:])
    y = scale[:n, None] * (x[:n] @ inverse) / scale[n:]

    # To first order E‖ΔY‖² = tr(Ω) tr(S⁻¹) / N, with Ω the residual's covariance and S that of the denoised V.
    spread = np.linalg.norm(inverse / strength[:, None] / scale[n:]) ** 2
    error = np.sqrt(residual_power(moments, y) * spread / max(moments.count - n, 1)) / np.linalg.norm(y)
    return Wcwf(
        y=y,
        rank=rank,
        noise=float(np.median(power[n : max(n + 1, int(moments.count) - 1)])),
        truncation_loss=float(power[rank:].sum() / power.sum()),
        condition=float(np.linalg.cond(vectors[n:, :rank]) ** 2),
        rel_error=float(error) if rank >= n - 1 else np.inf,
    )


def residual_power(moments: Moments, y: Complex) -> float:
    """The mean of ‖I − YV‖² over the tuples, in square amperes."""
    a = np.hstack([np.eye(len(y)), -y])
    return max(float(np.vdot(a, a @ moments.cov).real), 0.0) + float(np.linalg.norm(a @ moments.mean) ** 2)
