"""Tuples on their way into the moments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Real


@dataclass(frozen=True, slots=True)
class Sample:
    """One window's tuple, with NaN for the channels that were silent."""

    t: float  # the window's start
    z: Complex
    frames: int
    magnitude: Real  # of the last frame's readings
    follows: bool = (
        True  # whether its change from the tuple before obeys the model, as it does not at a capacitor's step
    )

    @property
    def is_complete(self) -> bool:
        return not np.isnan(self.z).any()


def columns(samples: Sequence[Sample]) -> Complex:
    """(channel, sample)."""
    return np.array([sample.z for sample in samples]).T
