"""What the configuration says of the buses and their sensors."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real

# What IEC 61869 allows for each percent of accuracy class: ratio, and phase in radians for currents and for voltages.
_RATIO_LIMIT = 0.01
_PHASE_LIMIT = np.radians([60 / 60, 40 / 60])


@dataclass(frozen=True)
class Layout:
    """A node is one phase of a bus. A tuple Z = (I, V) has one channel of each kind for each node.

    A symmetric matrix over the phases is written as Σ x_t u_t u_tᵀ with fixed real vectors u_t. Its *terms* x_t are the
    parameters, one for a single phase and six for three, and the derivative by each has rank one.
    """

    phases: Mask  # (bus, phase): those that exist
    metered: Mask  # for each node, whether its current is known
    base: Complex  # each bus's nominal voltage over the first's. The data are referred to the first.
    accuracy_class: Real  # of each channel, in percent
    noise: Real  # of each channel: the relative standard deviation of a frame's magnitude, or NaN if it is learned
    through: Mask  # for each node, whether its current is not its own injection, but that of all that lies behind it
    regulators: Index = field(default_factory=lambda: np.zeros((0, 2), int))  # each one's input and output bus

    @classmethod
    def single_phase(cls, buses: int, accuracy_class: float = 0.5) -> Self:
        every = np.ones(buses, bool)
        sensors = np.full(2 * buses, accuracy_class), np.full(2 * buses, np.nan)
        return cls(every[:, None], every, every + 0j, *sensors, ~every)

    @property
    def buses(self) -> int:
        return len(self.phases)

    @property
    def nodes(self) -> int:
        return len(self.metered)

    @cached_property
    def bus_of(self) -> Index:
        return np.nonzero(self.phases)[0]

    @cached_property
    def phase_of(self) -> Index:
        return np.nonzero(self.phases)[1]

    @cached_property
    def regulated(self) -> Mask:
        """The nodes at the regulators' outputs."""
        return np.isin(self.bus_of, self.regulators[:, 1])

    @cached_property
    def bus_of_channel(self) -> Index:
        return np.tile(self.bus_of, 2)

    @cached_property
    def basis(self) -> Real:
        """(term, phase): the vectors u_t."""
        unit = np.eye(self.phases.shape[1])
        return np.array([*unit, *(p + q for p, q in combinations(unit, 2))])

    @cached_property
    def trace(self) -> Real:
        """(term,): the trace of u_t u_tᵀ, so that a matrix's trace is its terms times this."""
        return self.basis.sum(axis=1)

    @property
    def error_variances(self) -> tuple[Real, Real]:
        """Of each channel's ratio and of its phase, for errors spread evenly within the class."""
        size = np.maximum(self.accuracy_class, 1e-4)
        return (size * _RATIO_LIMIT) ** 2 / 3, (size * np.repeat(_PHASE_LIMIT, self.nodes)) ** 2 / 3

    @cached_property
    def node_at(self) -> Index:
        """(bus, phase): the node, where there is one."""
        return np.cumsum(self.phases).reshape(self.phases.shape) - 1

    def by_phase(self, values: Complex) -> Complex:
        """(node, …) to (bus, phase, …), with zeros for the phases that a bus lacks."""
        spread = np.zeros((*self.phases.shape, *values.shape[1:]), complex)
        spread[self.phases] = values
        return spread

    def terms_of(self, phases: Mask) -> Mask:
        """(element, term): those that exist, given (element, phase)."""
        return ~phases @ self.basis.T == 0

    def matrices(self, terms: Complex) -> Complex:
        """(…, term) to (…, phase, phase)."""
        return np.einsum("...t,tp,tq->...pq", terms, self.basis, self.basis)

    def terms(self, matrices: Complex) -> Complex:
        """(…, phase, phase) to (…, term), for the nearest symmetric matrices."""
        return matrices.reshape(*matrices.shape[:-2], len(self._unmix)) @ self._unmix

    @cached_property
    def _unmix(self) -> Complex:
        return np.linalg.pinv(self.matrices(np.eye(len(self.basis)) + 0j).reshape(len(self.basis), -1))
