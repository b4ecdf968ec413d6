"""A network as arrays, and its load flow for many instants at once."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Index, Real
from streamid.errors import StreamidError
from streamid_sim.branches import Branch, Branches
from streamid_sim.regulators import Regulators

MOST_SWEEPS = 200
TOLERANCE = 1e-11  # of a voltage's change in one sweep


def no_convergence() -> StreamidError:
    return StreamidError("the load flow does not converge: the network cannot carry its loads' peaks")


@dataclass(frozen=True)
class Line:
    series: complex
    charging: complex  # the shunt at each end that is switched with the line
    closed: bool

    @property
    def stamp(self) -> Complex:
        """What the line adds to Y."""
        return self.closed * (self.series * np.array([[1, -1], [-1, 1]]) + self.charging * np.eye(2))


@dataclass(frozen=True)
class Loads:
    """How each node's load, solar power and capacitor bank are connected."""

    across: csr_array  # (node, node): from the voltages to the one across each node's load
    volts: Real  # the nominal ones,
    exponent: Real  # and the power of them that its own power follows


@dataclass(frozen=True)
class Phasing:
    """What a three-phase grid, whose `buses` are nodes, knows of the buses and lines that they belong to."""

    bus_of: Index
    lines: tuple[Branch, ...]
    loads: Loads | None = None  # unless all are of constant power, from a phase to the neutral
    regulators: Regulators | None = None
    kv: dict[str, float] = field(default_factory=dict)  # each bus's nominal voltage, if they differ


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
    lines: dict[tuple[int, int], Line] = field(default_factory=dict)  # by their buses, the lower first
    phasing: Phasing | None = None

    def with_line(self, pair: tuple[int, int], line: Line) -> "Grid":
        y = self.y.copy()
        y[np.ix_(pair, pair)] += line.stamp - self.lines[pair].stamp
        y[np.abs(y) < 1e-12 * np.abs(y).max()] = 0
        return replace(self, y=y, lines=self.lines | {pair: line})

    def with_change(self, buses: tuple[str, str], closed: bool | None = None, factor: float = 1) -> "Grid | None":
        """With the line between two buses switched, or its impedance multiplied. None if there is no such line."""
        if not self.phasing:
            a, b = sorted(map(self.buses.index, buses))
            if (line := self.lines.get((a, b))) is None:
                return None
            return self.with_line(
                (a, b), Line(line.series / factor, line.charging, line.closed if closed is None else closed)
            )
        y, lines = self.y.copy(), list(self.phasing.lines)
        for k in (found := [k for k, line in enumerate(lines) if set(line.buses) == set(buses)]):
            lines[k].stamped(y, -1)
            lines[k] = replace(
                lines[k], impedance=lines[k].impedance * factor, closed=lines[k].closed if closed is None else closed
            )
            lines[k].stamped(y, 1)
        y[np.abs(y) < 1e-12 * np.abs(self.y)] = 0
        return replace(self, y=y, phasing=replace(self.phasing, lines=tuple(lines))) if found else None

    @property
    def names(self) -> list[str]:
        """For each node, its bus's."""
        return [node.rpartition(".")[0] for node in self.buses] if self.phasing else self.buses

    @property
    def loads(self) -> Loads | None:
        return self.phasing.loads if self.phasing else None

    @property
    def regulators(self) -> Regulators | None:
        return self.phasing.regulators if self.phasing else None

    @property
    def injecting(self) -> Index:
        """All nodes of the buses that do."""
        active = (self.load != 0) | (self.solar != 0) | (self.steady != 0)
        active[self.slack] = True
        return np.flatnonzero(np.isin(self.bus_of, self.bus_of[active]))

    @property
    def supplied(self) -> Index:
        """The buses that a slack bus feeds."""
        island = connected_components(self.y != 0)[1]
        return np.setdiff1d(np.flatnonzero(np.isin(island, island[self.slack])), self.slack)

    @property
    def bus_of(self) -> Index:
        """For each node, the number of its bus."""
        return self.phasing.bus_of if self.phasing else np.arange(len(self.buses))

    @cached_property
    def branches(self) -> Branches:
        """The lines, open ones too. If none is listed and Y has no shunt or ratio, each of its links is a line."""
        if self.phasing:
            return Branches(self.phasing.lines, len(self.y))
        lines = self.lines
        if not lines and np.abs(self.y.sum(axis=1)).max() < 1e-12 * np.abs(self.y).max():
            lines = {(a, b): Line(-self.y[a, b], 0, True) for a, b in np.argwhere(np.triu(self.y, 1)).tolist()}
        single = [
            Branch(
                (self.buses[a], self.buses[b]), 1 / line.series, line.closed, np.array([a]), np.array([b]), np.eye(1)
            )
            for (a, b), line in lines.items()
        ]
        return Branches(single, len(self.y))

    def solve(self, power: Complex, source: Complex) -> tuple[Complex, Complex]:
        """Voltages and currents (time, bus), for injected powers (time, bus) and slack voltages (time, slack)."""
        rest = self.supplied
        z = np.linalg.inv(self.y[np.ix_(rest, rest)])
        voltage = unloaded = -source @ (z @ self.y[np.ix_(rest, self.slack)]).T
        for _ in range(MOST_SWEEPS):
            current = np.conj(power[:, rest] / voltage)
            previous, voltage = voltage, unloaded + current @ z.T
            if np.abs(voltage / previous - 1).max(initial=0) < TOLERANCE:
                break
        else:
            raise no_convergence()
        v, i = np.zeros_like(power), np.zeros_like(power)
        v[:, self.slack], v[:, rest], i[:, rest] = source, voltage, current
        i[:, self.slack] = v @ self.y[self.slack].T
        return v, i
