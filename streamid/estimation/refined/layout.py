"""How branches between buses become a matrix over nodes."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from streamid.arrays import Complex, Index, Mask, Real


@dataclass(frozen=True)
class Layout:
    """Y = Σ y_t u_t u_tᵀ over *terms* with fixed real vectors u_t, which makes every derivative of Y rank one.

    A branch between single-phase buses is one term, with u = e_a − e_b. With three phases it is six, which
    together span the symmetric 3 × 3 matrices; those of absent phases have u = 0. A shunt is a branch to ground.
    """

    slots: Index  # (bus, phase): the node, or −1
    metered: Mask  # for each node, whether its injection is known
    live: Mask  # for each bus, whether its channels are used: it has a voltage, and is not eliminated
    eliminated: Mask  # the junctions that are left out of Y
    base: Complex  # each bus's nominal voltage over the first's. The data are referred to the first.

    @classmethod
    def single_phase(cls, buses: int) -> Self:
        return cls(
            np.arange(buses)[:, None],
            np.ones(buses, bool),
            np.ones(buses, bool),
            np.zeros(buses, bool),
            np.ones(buses, complex),
        )

    def without(self, dead: Mask | None = None, eliminated: Mask | None = None) -> Self:
        eliminated = self.eliminated if eliminated is None else eliminated
        live = self.live & ~eliminated if dead is None else self.live & ~eliminated & ~dead
        return replace(self, metered=self.metered & live[self.bus_of], live=live, eliminated=eliminated)

    @property
    def buses(self) -> int:
        return len(self.slots)

    @property
    def nodes(self) -> int:
        return len(self.metered)

    @property
    def terms(self) -> int:
        """The number of terms in a branch."""
        return len(self.basis)

    @cached_property
    def basis(self) -> Real:
        """(term, phase): the phases that each term of a branch spans."""
        unit = np.eye(self.slots.shape[1])
        return np.array([*unit, *(p + q for p, q in combinations(unit, 2))])

    @cached_property
    def bus_of(self) -> Index:
        bus = np.empty(self.nodes, int)
        bus[self.slots[self.slots >= 0]] = np.nonzero(self.slots >= 0)[0]
        return bus

    @cached_property
    def bus_of_channel(self) -> Index:
        return np.tile(self.bus_of, 2)

    @cached_property
    def live_channels(self) -> Mask:
        return self.live[self.bus_of_channel]

    @cached_property
    def used_channels(self) -> Mask:
        """The channels of Z = (I, V) that appear in the model."""
        return np.append(self.metered, self.live[self.bus_of])

    @cached_property
    def grounds(self) -> Index:
        """The pairs that stand for the shunts."""
        return np.column_stack([np.arange(self.buses), np.full(self.buses, -1)])

    @cached_property
    def possible(self) -> Mask:
        """(bus, bus), upper triangle: where a branch could be, and would show in a metered current."""
        present = (self.slots >= 0).astype(int)
        seen = np.bincount(self.bus_of, self.metered, self.buses) > 0
        return np.triu((present @ present.T > 0) & (seen[:, None] | seen) & self.live & self.live[:, None], 1)

    def transformers(self, pairs: Index) -> Mask:
        return ~np.isclose(self.base[pairs[:, 0]], self.base[pairs[:, 1]])

    def phases(self, pairs: Index) -> Mask:
        """(pair, phase): the phases that both ends have."""
        return (self.slots[pairs[:, 0]] >= 0) & ((self.slots[pairs[:, 1]] >= 0) | (pairs[:, 1:] < 0))

    def active(self, pairs: Index) -> Mask:
        """(pair, term): the terms that exist."""
        return ~self.phases(pairs) @ self.basis.T == 0

    def uncoupled(self, pairs: Index) -> Mask:
        """(pair, term): the terms that exist and span one phase."""
        return self.active(pairs) & (self.basis.sum(axis=1) == 1)

    def incidence(self, pairs: Index) -> Real:
        """The vectors u as columns, of shape (node, pair × term)."""
        weights = self.basis * self.active(pairs)[:, :, None]
        u = np.zeros((self.nodes + 1, len(pairs) * self.terms))  # the last row is ground, and absent phases
        column = np.arange(u.shape[1]).reshape(len(pairs), self.terms, 1)
        u[self.slots[pairs[:, 0]][:, None], column] = weights
        u[np.where(pairs[:, 1:] < 0, -1, self.slots[pairs[:, 1]])[:, None], column] = -weights
        return u[:-1]

    def assemble(self, pairs: Index, values: Complex) -> Complex:
        """The matrix of branches whose terms have these values, of shape (pair, term)."""
        blocks = self.matrices(values * self.active(pairs))
        near, far = self.slots[pairs[:, 0]], np.where(pairs[:, 1:] < 0, -1, self.slots[pairs[:, 1]])
        y = np.zeros((self.nodes + 1, self.nodes + 1), complex)
        for rows, columns, sign in ((near, near, 1), (far, far, 1), (near, far, -1), (far, near, -1)):
            np.add.at(y, (rows[:, :, None], columns[:, None, :]), sign * blocks)
        return y[:-1, :-1]

    def matrices(self, values: Complex) -> Complex:
        """Terms (pair, term) as admittance matrices (pair, phase, phase)."""
        return np.einsum("et,tp,tq->epq", values, self.basis, self.basis)

    def read_branches(self, pairs: Index, y: Complex) -> Complex:
        """The terms (pair, term) that come nearest to a matrix's blocks between these pairs."""
        return self._read(pairs, y[self.slots[pairs[:, 0]][:, :, None], self.slots[pairs[:, 1]][:, None, :], None])[
            ..., 0
        ]

    def read_rank_ones(self, pairs: Index, u: Complex) -> Complex:
        """(pair, term, column): `read_branches` of u uᵀ, for each column of `u`."""
        return self._read(pairs, u[self.slots[pairs[:, 0]]][:, :, None] * u[self.slots[pairs[:, 1]]][:, None])

    def _read(self, pairs: Index, blocks: Complex) -> Complex:
        shared = self.phases(pairs)
        blocks = blocks * (shared[:, :, None] & shared[:, None, :])[..., None]
        return -self._unmix.T @ blocks.reshape(len(pairs), len(self._unmix), blocks.shape[-1])

    def between_buses(self, values: Real) -> Real:
        """(bus, bus): the mean over shared phases of a (node, node) array."""
        shared = (self.slots >= 0)[:, None] & (self.slots >= 0)
        return (values[self.slots[:, None], self.slots] * shared).sum(axis=2) / np.maximum(shared.sum(axis=2), 1)

    def islands(self, pairs: Index) -> int:
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), (self.buses, self.buses))
        return int(connected_components(graph, directed=False)[0])

    def spanning_tree(self, pairs: Index, length: Real) -> Index:
        """The positions of the pairs in the shortest spanning forest."""
        order = np.argsort(length, kind="stable")
        graph = coo_array((np.arange(1.0, len(pairs) + 1), tuple(pairs[order].T)), (self.buses, self.buses))
        return np.sort(order[minimum_spanning_tree(graph).data.astype(int) - 1])

    @cached_property
    def _unmix(self) -> Real:
        return np.linalg.pinv(np.einsum("tp,tq->tpq", self.basis, self.basis).reshape(self.terms, -1))


def same_pairs(some: Index, others: Index) -> Mask:
    """(one of some, one of the others): whether they are the same pair."""
    same: Mask = (some[:, None] == others).all(axis=2)
    return same
