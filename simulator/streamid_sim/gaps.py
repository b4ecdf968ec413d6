"""Random gaps, in which no device sends anything."""

import numpy as np

from streamid.arrays import Mask, Real
from streamid_sim.conditions import Conditions, Stream
from streamid_sim.profiles import DAY

_SHORTEST, _LONGEST = 180, 7200  # seconds


def in_gap(conditions: Conditions, t: Real) -> Mask:
    """Which of these ascending seconds from the start are lost. Gaps are a Poisson process of log-uniform lengths."""
    lost = np.zeros(len(t), bool)
    if conditions.outdoors.gaps:
        for day in range(max(0, int((t[0] - _LONGEST) // DAY)), int(t[-1] // DAY) + 1):
            rng = conditions.rng(Stream.GAPS, day)
            for when, size in rng.random((rng.poisson(conditions.outdoors.gaps), 2)):
                begin = (day + when) * DAY
                lost |= (t >= begin) & (t < begin + _SHORTEST * (_LONGEST / _SHORTEST) ** size)
    return lost
