"""The lines' temperature, and the impedance that follows from it and from the frequency."""

import numpy as np
from scipy.signal import lfilter

from streamid.arrays import Complex, Real
from streamid_sim.outdoors import NOMINAL_HERTZ, Outdoors
from streamid_sim.profiles import DAY

_PER_KELVIN = 0.004  # of the resistance at 20 °C
_THERMAL_LAG = 720  # seconds
_MOST_LOADING = 4  # an overload heats like twice the peak current, at most
_YEAR = 365.2425 * DAY
_COLDEST_HOUR = 3 * 3600  # UTC
_COLDEST_DAY = 14 * DAY  # 15 January


def ambient(outdoors: Outdoors, epoch: Real) -> Real:
    """The air's kelvins above 20 °C at these seconds since 1970."""
    daily = outdoors.daily_swing * np.cos(2 * np.pi * (epoch - _COLDEST_HOUR) / DAY)
    seasonal = outdoors.seasonal_swing * np.cos(2 * np.pi * (epoch - _COLDEST_DAY) / _YEAR)
    return outdoors.warmer - daily - seasonal


def rise(at_peak: float, loading: Real, step: float, last: Real | None) -> Real:
    """The kelvins θ (time, line) above the air that solve τ dθ/dt + θ = at_peak · loading.

    `loading` (time, line) is |I|² over its peak, every `step` seconds. `last` (line) is θ one step before the first.
    """
    steady, keep = at_peak * np.minimum(loading, _MOST_LOADING), np.exp(-step / _THERMAL_LAG)
    before = steady[0] if last is None else last
    return lfilter([1 - keep], [1, -keep], steady, axis=0, zi=keep * before[None])[0]


def impedance(rated: Complex, kelvins: Real, hertz: Real) -> Complex:
    """R (1 + α ΔT) + jX (1 + Δf / f₀) in ohms (time, line), for ΔT (time, line) and Δf (time)."""
    return rated.real * (1 + _PER_KELVIN * kelvins) + 1j * (rated.imag * (1 + hertz[:, None] / NOMINAL_HERTZ))
