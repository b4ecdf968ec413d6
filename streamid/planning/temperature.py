"""Conductor temperature: R(θ) = R₂₀ (1 + α (θ − 20 °C)), while X stays as it is.

The lines share the weather, and each departs from their common temperature by its own load and laying.
"""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Real

ON_FILE = 20.0  # °C, at which a model gives its resistances
ALPHA = 0.004  # per kelvin, for copper and aluminium alike

# Standard deviations about the common temperature, in kelvin. A difference takes about six of them. That lets a line
# be 38 K off, as a loaded cable among overhead lines in a frost is, and the next conductor size is 55 K or more.
LINE_SPREAD = 6.0
WINDING_SPREAD = 15.0  # windings run up to 65 K above the air, and their losses may be on file for 75 °C

_PLAUSIBLE = -25.0, 70.0  # °C: conductors from −20 to 60 °C, with a margin for errors and for the load's heat
_CLIMATE = 25.0  # K, the standard deviation about 20 °C of the common temperature before any line is seen
_AGREES = 3  # standard deviations, within which a line counts towards the common temperature
_TRIED = np.arange(-130.0, 271.0)  # °C: resistances from 0.4 to 2 times those on file


@dataclass(frozen=True)
class Common:
    """The temperature that most lines agree on."""

    celsius: float = ON_FILE
    lines: float = 0  # that agree, each counted by its weight

    @property
    def is_plausible(self) -> bool:
        margin = _AGREES * LINE_SPREAD / np.sqrt(self.lines) if self.lines else -np.inf
        return bool(_PLAUSIBLE[0] - margin <= self.celsius <= _PLAUSIBLE[1] + margin)


def common_temperature(celsius: Real, weight: Real) -> Common:
    """The skipped mean: the T that minimises Σ min(w (θ − T)² / σ², 3²) + (T − 20 °C)² / (25 K)².

    Each line has a temperature θ by its resistance alone, and a weight w from 0 to 1, which is the share of the
    spread σ² in the variance of θ. A wrong line costs the same however wrong it is, so it does not pull.
    """
    squares = weight * ((celsius - _TRIED[:, None]) / LINE_SPREAD) ** 2
    cost = np.minimum(squares, _AGREES**2).sum(axis=1) + ((_TRIED - ON_FILE) / _CLIMATE) ** 2
    weight = weight * (squares[cost.argmin()] < _AGREES**2)
    lines = float(weight.sum())
    return Common(ON_FILE + float(weight @ (celsius - ON_FILE)) / (lines + (LINE_SPREAD / _CLIMATE) ** 2), lines)
