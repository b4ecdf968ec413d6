"""A fit's branches as impedances with error bars."""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Complex, Real
from streamid.estimation.refined.fit import Refined
from streamid.formats.result import Branch
from streamid.tracking.setup import Setup


def impedances(fit: Refined) -> Iterator[tuple[Complex, Real, Real]]:
    """For each branch, Z over its phases, and the standard deviations of R and of X. ΔZ = −Z ΔY Z."""
    known, layout = fit.uncertainty, fit.model.layout
    for k, (y, phases) in enumerate(zip(layout.matrices(known.series), layout.phases(known.pairs), strict=True)):
        z = np.linalg.inv(y[np.ix_(phases, phases)])
        spans = z @ layout.basis[:, phases].T
        slopes = spans[:, None] * spans * layout.active(known.pairs[[k]])
        variance = np.sum((slopes @ known.covariance[k]) * slopes.conj(), axis=2).real
        skew = np.sum((slopes @ known.pseudo_covariance[k]) * slopes, axis=2).real
        yield z, np.sqrt(np.maximum(variance + skew, 0) / 2), np.sqrt(np.maximum(variance - skew, 0) / 2)


def branches(setup: Setup, fit: Refined) -> list[Branch]:
    buses, known = setup.config.buses, fit.uncertainty
    return [
        Branch(buses[a], buses[b], z.real.item(), z.imag.item(), r_sd.item(), x_sd.item(), bool(doubtful))
        for (a, b), (z, r_sd, x_sd), doubtful in zip(known.pairs, impedances(fit), known.doubtful, strict=True)
    ]
