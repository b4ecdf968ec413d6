"""The sensors' errors that change with time or with the load."""

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid_sim import profiles
from streamid_sim.conditions import Conditions, Stream
from streamid_sim.operation import Operation
from streamid_sim.outdoors import NOMINAL_HERTZ

_WANDER_TIME = 7200  # seconds
_CLOCK_TIME = 300
_VOLTAGE_TIME = 4 * 3600

_MOST_LOW_LOAD_ERROR = (-0.002, 0.003)  # in ratio, and in radians
_LOW_LOAD_EXPONENT = -0.35
_LOWEST_LOAD = 0.02  # of the peak current; the errors grow no further below it


class Sensors:
    """One pass through a feed, a day after the other."""

    def __init__(self, conditions: Conditions, operation: Operation, measured: Index) -> None:
        self._conditions, self._operation, self._measured = conditions, operation, measured
        self._device = np.unique(operation.grid.bus_of[measured], return_inverse=True)[1]
        self._last: dict[str, Real] = {}

    def read(self, day: int, v: Complex, i: Complex, rng: np.random.Generator) -> tuple[Complex, Complex]:
        """The readings (time, measured node) of a day's load flows (time, node). `rng` serves the wander."""
        c, outdoors, nodes = self._conditions, self._conditions.outdoors, len(self._measured)
        v, i = v[:, self._measured], i[:, self._measured]
        if outdoors.saturation:
            i = i * (1 + outdoors.saturation * self._low_load_errors(i))
        if c.wander:
            of_v, of_i = np.hsplit(self._walk("wander", 4 * nodes, _WANDER_TIME, rng).copy().view(complex), 2)
            v, i = v * (1 + c.wander * of_v), i * (1 + c.wander * of_i)
        if outdoors.voltage_drift:
            ratio = self._walk("ratio", nodes, _VOLTAGE_TIME, c.rng(Stream.VOLTAGE_DRIFT, day))
            v = v * (1 + outdoors.voltage_drift * ratio)
        if outdoors.clock_drift:
            ahead = self._walk("clock", int(self._device.max()) + 1, _CLOCK_TIME, c.rng(Stream.CLOCKS, day))
            turn = np.exp(2j * np.pi * NOMINAL_HERTZ * outdoors.clock_drift * ahead)[:, self._device]
            v, i = v * turn, i * turn
        return v, i

    def _low_load_errors(self, i: Complex) -> Complex:
        """ε ((|I| / peak)^−0.35 − 1) (time, node), where ε (node) holds each current transformer's ratio and phase."""
        draws = self._conditions.rng(Stream.SATURATION).random((len(self._measured), 2))
        peak = np.maximum(self._operation.peak_currents[self._measured], 1e-12)
        growth = np.clip(np.abs(i) / peak, _LOWEST_LOAD, 1) ** _LOW_LOAD_EXPONENT - 1
        return growth * (draws * _MOST_LOW_LOAD_ERROR).view(complex)[:, 0]

    def _walk(self, name: str, columns: int, memory: float, rng: np.random.Generator) -> Real:
        """A day (time, column) of unit variance that goes on from the day before; `memory` is in seconds."""
        walk = profiles.wander(self._operation.steps, columns, self._operation.step / memory, rng, self._last.get(name))
        self._last[name] = walk[-1]
        return walk
