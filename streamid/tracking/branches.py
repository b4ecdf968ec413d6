"""A fit's branches as impedances with error bars."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from msgspec.structs import replace

from streamid.arrays import Complex, Real
from streamid.estimation.refined.fit import Refined
from streamid.formats.result import Branch
from streamid.tracking.setup import Setup
from streamid.tracking.watch import ALARM

_WINDOWS = 15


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


def smallest_changes(fit: Refined) -> Real:
    """For each branch, the share by which it must change for 15 windows at the latest load to show it, or NaN."""
    sensitivity = fit.uncertainty.sensitivity
    return np.sqrt(ALARM / _WINDOWS / np.where(sensitivity > 0, sensitivity, np.nan))


def branches(setup: Setup, fit: Refined) -> list[Branch]:
    buses, known, layout, found = setup.config.buses, fit.uncertainty, fit.model.layout, []
    three_phase, smallest = setup.config.phases == "abc", smallest_changes(fit)
    for k, ((a, b), (z, r_sd, x_sd)) in enumerate(zip(known.pairs.tolist(), impedances(fit), strict=True)):
        high, low = sorted(layout.base[[a, b]], key=abs, reverse=True)
        off, off_sd = known.ratios.get((a, b), (1, 0))
        ohms = (abs(low) ** 2 / abs(off) * each for each in (z.real, z.imag, r_sd, x_sd))
        r, x, r_dev, x_dev = (each.tolist() if three_phase else each.item() for each in ohms)
        branch = Branch(buses[a], buses[b], r, x, r_dev, x_dev, bool(known.doubtful[k]))
        if np.isfinite(smallest[k]):
            branch = replace(branch, smallest_change=float(smallest[k]))
        if three_phase:
            branch = replace(branch, phases="".join(compress("abc", layout.phases(known.pairs[[k]])[0])))
        if (a, b) in known.ratios:
            ratio = complex(high / low * off)
            branch = replace(
                branch,
                ratio=abs(ratio),
                ratio_sd=float(abs(high / low) * off_sd),
                shift_deg=float(np.angle(ratio, deg=True)),
            )
        found.append(branch)
    return found
