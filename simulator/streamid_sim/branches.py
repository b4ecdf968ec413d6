"""A grid's lines as sparse matrices, for impedances that change from one instant to the next."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from streamid.arrays import Complex, Index, Mask, Real


@dataclass(frozen=True)
class Branch:
    """A line of one to three conductors, whose admittance matrix is `coupling / impedance`."""

    buses: tuple[str, str]
    impedance: complex  # ohms, at 20 °C and the nominal frequency
    closed: bool
    near: Index  # each conductor's node at one end
    far: Index
    coupling: Complex | Real

    def stamped(self, y: Complex, sign: int) -> None:
        """Add it to Y, or take it out."""
        ends = np.append(self.near, self.far)
        y[np.ix_(ends, ends)] += np.kron([[1, -1], [-1, 1]], sign * self.closed * self.coupling / self.impedance)


class Branches:
    """Lines with series admittances y (line) add Aᵀ diag(y) C A to Y, in siemens.

    A (conductor, node) is the incidence matrix, and C (conductor, conductor) couples the conductors of each line.
    """

    def __init__(self, lines: Sequence[Branch], nodes: int) -> None:
        self.names = [line.buses for line in lines]
        self.impedance: Complex = np.array([line.impedance for line in lines], complex)
        self.closed: Mask = np.array([line.closed for line in lines], bool)
        self._line_of = np.array([k for k, line in enumerate(lines) for _ in line.near], int)
        count = len(self._line_of)
        ends = np.array([*(n for line in lines for n in line.near), *(n for line in lines for n in line.far)], int)
        self._incidence = csr_array(
            (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends)), (count, nodes)
        )
        coupling = block_diag([csr_array(line.coupling) for line in lines]) if lines else csr_array((0, 0))
        self._coupled = csr_array(coupling @ self._incidence)
        share = 1 / np.bincount(self._line_of)[self._line_of]
        self._average = csr_array((share, (self._line_of, np.arange(count))), (len(lines), count))

    def excess(self, impedance: Complex) -> Complex:
        """The siemens (…, line) that each line gains if it has these ohms (…, line) in place of its rated ones."""
        return np.where(self.closed, 1 / impedance - 1 / self.impedance, 0)

    def stamp(self, series: Complex) -> Complex:
        """Aᵀ diag(y) C A (node, node), for y (line)."""
        return (self._incidence.T @ diags_array(series[self._line_of]) @ self._coupled).toarray()

    def by_conductor(self, series: Complex) -> Complex:
        """Values (time, line) as (conductor, time)."""
        return np.ascontiguousarray(series.T[self._line_of])

    def drawn(self, series: Complex, v: Complex) -> Complex:
        """The amperes Aᵀ diag(y) C A V (node, time), for y (conductor, time) and volts V (node, time)."""
        return self._incidence.T @ (series * (self._coupled @ v))

    def squared_currents(self, v: Complex) -> Real:
        """|I|² in A² (time, line) at the volts (time, node) and rated impedances, as the mean of each line's phases."""
        flows = self.by_conductor((self.closed / self.impedance)[None]) * (self._coupled @ v.T)
        return (self._average @ (flows.real**2 + flows.imag**2)).T
