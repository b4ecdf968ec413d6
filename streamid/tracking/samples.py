"""Tuples on their way into the moments."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Real
from streamid.estimation.moments import RunningMoments


@dataclass(frozen=True)
class Sample:
    """One window's tuple, with NaN for the channels that were silent."""

    t: float  # the window's start
    z: Complex
    frames: int
    magnitude: Real  # of the last frame's readings


def columns(samples: Sequence[Sample]) -> Complex:
    """(channel, sample)."""
    return np.array([sample.z for sample in samples]).T


def weighted(samples: Sequence[Sample]) -> Complex:
    """Columns that all have the noise of one frame."""
    return columns(samples) * np.sqrt([sample.frames for sample in samples])


def extended(moments: RunningMoments, samples: Iterable[Sample]) -> RunningMoments:
    """A copy of `moments` with these samples added."""
    moments = moments.copy()
    for sample in samples:
        moments.update(sample.z, sample.frames, sample.t)
    return moments
