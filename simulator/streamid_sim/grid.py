"""A network as arrays, and its load flow for many instants at once."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid.errors import StreamidError


@dataclass(frozen=True)
class Grid:
    """Everything is per phase: siemens, volts to neutral and volt-amperes."""

    buses: list[str]
    y: Complex
    slack: Index
    source: Complex  # the slack buses' voltages
    load: Complex  # each bus's nominal demand
    solar: Real  # each bus's peak solar power
    steady: Complex  # what other generators and machines inject

    @property
    def injecting(self) -> Index:
        active = (self.load != 0) | (self.solar != 0) | (self.steady != 0)
        active[self.slack] = True
        return np.flatnonzero(active)

    def solve(self, power: Complex, source: Complex) -> tuple[Complex, Complex]:
        """Voltages and currents (time, bus), for injected powers (time, bus) and slack voltages (time, slack)."""
        rest = np.setdiff1d(np.arange(len(self.y)), self.slack)
        z = np.linalg.inv(self.y[np.ix_(rest, rest)])
        voltage = unloaded = -source @ (z @ self.y[np.ix_(rest, self.slack)]).T
        for _ in range(200):
            current = np.conj(power[:, rest] / voltage)
            previous, voltage = voltage, unloaded + current @ z.T
            if np.abs(voltage / previous - 1).max() < 1e-11:
                break
        else:
            raise StreamidError("the load flow does not converge: the network cannot carry its loads' peaks")
        v, i = np.empty_like(power), np.empty_like(power)
        v[:, self.slack], v[:, rest], i[:, rest] = source, voltage, current
        i[:, self.slack] = v @ self.y[self.slack].T
        return v, i
