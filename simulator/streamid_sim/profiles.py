"""Load and solar profiles, a day at a time, as multiples of each bus's nominal power."""

import numpy as np
from scipy.signal import lfilter

from streamid.arrays import Complex, Real

DAY = 86400
_WATTS_PER_HOME = 1300  # a home's share of the evening peak, per phase of a balanced bus
_MOST_HOMES = 150
_STANDBY_KW = 0.12

# Kilowatts, mean minutes of use, uses a day, reactive power relative to the bus's usual, follows the daily rhythm.
_APPLIANCES = (
    (0.12, 18, 30, 1.8, False),  # fridge
    (0.15, 90, 6, 1.2, True),  # lights and screens
    (2.2, 3, 5, 0.3, True),  # kettle
    (2.0, 25, 1.5, 0.4, True),  # cooker
    (1.2, 45, 1, 1.7, True),  # washing machine
    (7.0, 7, 0.8, 0.3, True),  # shower
)


def households(nominal: Complex, steps: int, rng: np.random.Generator) -> Complex:
    """One day's demand (step, bus) of homes whose appliances switch at random, with a peak near `nominal`."""
    hour = np.arange(steps) * 24 / steps
    rhythm = 0.15 + 0.9 * _bump(hour, 7.5, 1.2) + 0.5 * _bump(hour, 13, 3) + 1.4 * _bump(hour, 19, 2.2)
    rhythm /= rhythm.sum()
    homes = np.clip(np.abs(nominal) / _WATTS_PER_HOME, 1, _MOST_HOMES).round()
    change = np.zeros((2, steps + 1, len(nominal)))
    peak, variance = _STANDBY_KW * homes, np.zeros(len(nominal))
    for kw, minutes, uses, reactive, rhythmic in _APPLIANCES:
        bus = np.repeat(np.arange(len(nominal)), rng.poisson(uses * homes))
        on = rng.choice(steps, len(bus), p=rhythm if rhythmic else None)
        length = np.clip(rng.gamma(3, minutes / 3, len(bus)) * steps / 1440, 1, steps - 1).round().astype(int)
        size = kw * rng.uniform(0.7, 1.3, len(bus))
        for part, amount in zip(change, (size, size * reactive), strict=True):
            np.add.at(part, (on, bus), amount)
            np.add.at(part, ((on + length) % steps, bus), -amount)
            np.add.at(part[0], bus, amount * (on + length >= steps))  # runs past midnight
        running = homes * uses * minutes / 1440 * (rhythm.max() * steps if rhythmic else 1)
        peak, variance = peak + kw * running, variance + kw**2 * running
    p, q = (_STANDBY_KW * homes + np.cumsum(change, axis=1)[:, :steps]) / (peak + np.sqrt(variance))
    return nominal.real * p + 1j * nominal.imag * q


def white(nominal: Complex, steps: int, rng: np.random.Generator) -> Complex:
    """Demand that varies independently at every step and bus, by 10 % of `nominal` around 60 % of it."""
    noise = rng.normal(size=(steps, len(nominal), 2)).view(complex)[..., 0]
    return 0.6 * nominal + 0.1 * np.abs(nominal) * noise


def sunshine(buses: int, steps: int, rng: np.random.Generator) -> Real:
    """One day's solar output (step, bus) from 0 to 1, under clouds that are mostly the same for all buses."""
    clear = np.maximum(np.sin(np.pi * (np.arange(steps) * 24 / steps - 6) / 12), 0) ** 1.5
    step = DAY / steps
    clouds = wander(steps, 1, step / 1200, rng) + 0.4 * wander(steps, buses, step / 300, rng) + rng.normal()
    return clear[:, None] * (0.2 + 0.8 / (1 + np.exp(2 * clouds - 1)))


def wander(steps: int, columns: int, pace: float, rng: np.random.Generator, last: Real | None = None) -> Real:
    """A random walk of unit variance that is pulled back to zero; `pace` is a step over its time constant."""
    keep = np.exp(-pace)
    shocks = rng.normal(size=(steps, columns))
    shocks[1:] *= np.sqrt(1 - keep**2)
    if last is not None:  # It goes on from there.
        shocks[0] = keep * last + np.sqrt(1 - keep**2) * shocks[0]
    return lfilter([1], [1, -keep], shocks, axis=0)


def _bump(hour: Real, at: float, width: float) -> Real:
    return np.exp(-0.5 * (((hour - at + 12) % 24 - 12) / width) ** 2)
