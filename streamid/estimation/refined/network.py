"""A network as a graph: sections between buses and hidden junctions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.layout import Layout


@dataclass(frozen=True)
class Network:
    """The vertices are the layout's buses, followed by the hidden junctions, which have no meter and no load.

    A section from a to b that carries the current f obeys α V_a − V_b = z f, and draws βᵀ f from a. The ratios α and β
    are matrices over the phases, so that they hold any connection of windings. They differ from 1 only for a
    transformer, whose high-voltage side is a, and for a regulator, whose input is a. The layout's regulators are the
    first sections. Values are referred to the first bus.
    """

    layout: Layout
    phases: Mask  # (vertex, phase)
    base: Complex  # of each vertex, as in the layout
    shunt: Complex  # (bus, term), in siemens
    pairs: Index  # (section, 2)
    z: Complex  # (section, term), in ohms
    ratio: Complex  # (section, 2, phase, phase): α and β
    closed: Mask  # A section that has opened stays, for when it closes again.

    @classmethod
    def without_sections(cls, layout: Layout) -> Self:
        terms, phases = layout.basis.shape
        shunt, z = np.zeros((layout.buses, terms), complex), np.zeros((0, terms), complex)
        pairs, ratio = np.zeros((0, 2), int), np.ones((0, 2, phases, phases), complex)
        return cls(layout, layout.phases, layout.base, shunt, pairs, z, ratio, np.zeros(0, bool))

    @property
    def vertices(self) -> int:
        return len(self.phases)

    @cached_property
    def conductors(self) -> Mask:
        """(section, phase): the phases that both ends have."""
        return self.phases[self.pairs[:, 0]] & self.phases[self.pairs[:, 1]]

    @cached_property
    def regulators(self) -> Mask:
        return np.arange(len(self.pairs)) < len(self.layout.regulators)

    @cached_property
    def transformers(self) -> Mask:
        """The sections that have a ratio, regulators included."""
        return self.regulators | (np.abs(self.base[self.pairs[:, 0]] / self.base[self.pairs[:, 1]] - 1) > 1e-6)

    @cached_property
    def impedances(self) -> Complex:
        """(section, phase, phase), in ohms."""
        return self.layout.matrices(self.z * self.layout.terms_of(self.conductors))

    @cached_property
    def sizes(self) -> Real:
        """The size of each section's impedance in ohms, as the mean over its phases."""
        return np.abs(np.trace(self.impedances, axis1=1, axis2=2)) / np.maximum(self.conductors.sum(axis=1), 1)

    @cached_property
    def incident(self) -> list[list[int]]:
        """For each vertex, the closed sections that end there."""
        at: list[list[int]] = [[] for _ in range(self.vertices)]
        for section in np.flatnonzero(self.closed).tolist():
            for end in self.pairs[section]:
                at[end].append(section)
        return at

    def far_end(self, section: int, near: int) -> int:
        return int(self.pairs[section].sum() - near)

    def adjacency(self) -> Mask:
        linked = np.zeros((self.vertices,) * 2, bool)
        linked[tuple(self.pairs[self.closed].T)] = True
        return linked | linked.T

    def islands(self, among: Mask | None = None) -> Index:
        """Each vertex's connected component, by the closed sections `among` these."""
        island = np.arange(self.vertices)  # SciPy's search takes ten times as long at the usual sizes.
        for a, b in self.pairs[self.closed if among is None else self.closed & among].tolist():
            island[island == island[b]] = island[a]
        return island

    def is_bridge(self, section: int) -> bool:
        """Whether nothing else joins its ends."""
        first, second = self.islands(np.arange(len(self.pairs)) != section)[self.pairs[section]]
        return bool(first != second)

    def dead_ends(self, idle: Mask) -> Mask:
        """The vertices that no current passes, given the buses that inject none."""
        linked, ends = self.adjacency(), np.zeros(self.vertices, bool)
        idle = np.append(idle, np.ones(self.vertices - len(idle), bool))
        while (more := idle & ~ends & (linked[:, ~ends].sum(axis=1) <= 1)).any():
            ends |= more
        return ends

    def behind(self, bus: int, source: int) -> Mask:
        """The other vertices that the source reaches only through this bus."""
        island = self.islands((self.pairs != bus).all(axis=1))
        return (island != island[source]) & (np.arange(self.vertices) != bus)

    def meter_before(self, vertex: int, source: int) -> int | None:
        """The nearest bus with a through meter on the path from the source to this vertex, which may be itself."""
        parent = breadth_first_order(self.adjacency(), source, directed=False)[1]
        while vertex >= 0 and vertex not in self.layout.bus_of[self.layout.through]:
            vertex = int(parent[vertex])
        return vertex if vertex >= 0 else None

    def with_sections(self, pairs: Index, z: Complex, closed: bool = True) -> Self:
        rising = np.abs(self.base[pairs[:, 0]]) < np.abs(self.base[pairs[:, 1]])
        return replace(
            self,
            pairs=np.vstack([self.pairs, np.where(rising[:, None], pairs[:, ::-1], pairs)]),
            z=np.vstack([self.z, z]),
            ratio=np.vstack([self.ratio, np.tile(np.eye(self.phases.shape[1]), (len(pairs), 2, 1, 1))]),
            closed=np.append(self.closed, np.full(len(pairs), closed)),
        )

    def with_junction(self, phases: Mask, beside: int) -> Self:
        """With one more vertex, at the voltage level of the vertex `beside`."""
        return replace(self, phases=np.vstack([self.phases, phases]), base=np.append(self.base, self.base[beside]))

    def with_impedance(self, section: int, z: Complex) -> Self:
        return replace(self, z=np.where((np.arange(len(self.z)) == section)[:, None], z, self.z))

    def switched(self, sections: Index | list[int]) -> Self:
        """With these sections open if they were closed, and closed if they were open."""
        return replace(self, closed=self.closed ^ np.isin(np.arange(len(self.pairs)), sections))

    def reconnected(self, sections: list[int], old: int, new: int) -> Self:
        """With the ends that these sections have at the vertex `old` moved to `new`."""
        pairs = self.pairs.copy()
        pairs[sections] = np.where(pairs[sections] == old, new, pairs[sections])
        return replace(self, pairs=pairs)

    def only_sections(self, keep: Mask) -> Self:
        """Junctions that no section reaches any more are dropped."""
        used = np.isin(np.arange(self.vertices), self.pairs[keep]) | (np.arange(self.vertices) < self.layout.buses)
        pairs = (np.cumsum(used) - 1)[self.pairs[keep]]
        sections = pairs, self.z[keep], self.ratio[keep], self.closed[keep]
        return type(self)(self.layout, self.phases[used], self.base[used], self.shunt, *sections)


def windings(near: Complex, far: Complex) -> Real:
    """(3, 3): the ratio of the usual windings that turn these three voltages into those, by a multiple of 30°.

    They turn the negative sequence the other way. One in delta, which any odd multiple takes, blocks the zero sequence.
    """
    hour = round(np.angle(np.vdot(near, far)) / (np.pi / 6))
    turn = np.pi / 6 * hour + 2 * np.pi / 3 * np.round(np.angle(np.outer(near, near.conj())) / (2 * np.pi / 3))
    return (2 * np.cos(turn) + (hour % 4 == 0) - (hour % 4 == 2)) / 3
