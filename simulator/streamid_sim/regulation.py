"""Voltage regulation that nobody reports: the source's tap changer and a capacitor bank."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Mask, Real
from streamid_sim import profiles
from streamid_sim.grid import Grid
from streamid_sim.profiles import DAY

_TAP_INTERVAL = 1200  # seconds in which the tap changer moves once at most
_TAP_MEMORY = 5 * 3600  # seconds
_TAP_SPREAD = 1.5  # positions, as a standard deviation
_BANK_HOURS = (7, 21)  # UTC


@dataclass(frozen=True)
class TapChanger:
    """It steps towards a position that wanders."""

    position: int = 0
    aim: float = 0  # in standard deviations

    def day(self, clock: Real, rng: np.random.Generator) -> tuple[Real, "TapChanger"]:
        """The positions at these seconds since midnight, and the tap changer at the day's end."""
        chances = DAY // _TAP_INTERVAL
        aims = profiles.wander(chances, 1, _TAP_INTERVAL / _TAP_MEMORY, rng, np.array([self.aim]))[:, 0]
        positions = [self.position]
        for wanted in np.round(_TAP_SPREAD * aims):
            positions.append(positions[-1] + int(np.sign(wanted - positions[-1])))
        moments = (np.arange(chances) + rng.random(chances)) * _TAP_INTERVAL
        return np.array(positions, float)[np.searchsorted(moments, clock)], TapChanger(positions[-1], aims[-1])


def bank(grid: Grid, load: Complex, v: Complex) -> Complex:
    """The siemens jQ/|V|² (node) that cancel the largest mean reactive load Q, on every phase of its bus.

    `load` and `v` (time, node) are a day's volt-amperes and volts.
    """
    reactive = np.maximum(load.imag.mean(axis=0), 0)
    reactive[grid.slack] = 0
    there = grid.bus_of == np.bincount(grid.bus_of, reactive).argmax()
    siemens, across = np.zeros(len(reactive), complex), (grid.loads.across @ v.T).T if grid.loads else v
    if reactive[there].any():
        siemens[there] = 1j * reactive[there].mean() / np.abs(across[:, there]).mean() ** 2
    return siemens


def bank_is_on(clock: Real) -> Mask:
    """`clock` is in seconds since midnight."""
    return (clock >= _BANK_HOURS[0] * 3600) & (clock < _BANK_HOURS[1] * 3600)
