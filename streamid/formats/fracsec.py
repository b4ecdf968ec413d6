"""C37.118's FRACSEC in a table, which does not say how many counts make a second."""

import numpy as np

from streamid.arrays import Real

FRACSEC_RANGE = 1 << 24  # The byte above it is the time quality.
_TIME_BASES = (1_000, 10_000, 100_000, 1_000_000, 1 << 20, 10_000_000, FRACSEC_RANGE, 1_000_000_000)


def find_time_base(whole: Real, counts: Real) -> int | None:
    """The one with which the step from one second to the next is like those within a second."""
    known = np.isfinite(whole + counts)
    if not (counts[known] % FRACSEC_RANGE >= 1).any():
        return 1  # They are fractions already, or all zero.
    for base in _TIME_BASES:
        fractions = fraction(counts[known], base)
        t = np.unique(whole[known] - whole[known][0] + fractions)
        steps, crosses = np.diff(t), np.diff(t // 1) > 0
        if (fractions < 1).all() and crosses.any() and not crosses.all():
            usual = np.median(steps[~crosses])
            if (np.abs(steps[crosses] - usual) < 0.02 * usual + 1.1 / base).mean() >= 0.5:
                return base
    return None


def fraction(counts: Real, base: float) -> Real:
    with np.errstate(invalid="ignore"):
        return (counts % FRACSEC_RANGE if base <= FRACSEC_RANGE else counts) / base
