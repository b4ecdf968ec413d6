"""Meters whose phases are labelled in another order than the others'. Their voltages' angles show it at once."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.layout import Layout
from streamid.tracking import thresholds

_WINDINGS = np.exp(1j * np.pi / 6 * np.array(sorted(range(-5, 7), key=abs)))  # the turns that a transformer can give


@dataclass
class Labels:
    """Nodes are counted as the configuration has them. A meter's current is taken to be labelled like its voltage."""

    layout: Layout  # as labelled
    phases: Index  # that each node is truly on
    since: Real  # when that was found
    _last: Complex | None = field(default=None, compare=False)  # the angles that were looked at, to save time

    @classmethod
    def trusted(cls, layout: Layout) -> Self:
        return cls(layout, layout.phase_of.copy(), np.zeros(layout.nodes))

    @property
    def wrong(self) -> Mask:
        return self.phases != self.layout.phase_of

    @property
    def present(self) -> Mask:
        """(bus, phase): those that it truly has."""
        return self._present(self.phases)

    @property
    def order(self) -> Index:
        """The channels of a tuple, by their true phases."""
        nodes = np.lexsort((self.phases, self.layout.bus_of))
        return np.append(nodes, len(nodes) + nodes)

    def update(self, volts: Complex, t: float, faulty: Index, may_move: bool) -> list[int]:
        """Returns the nodes that are on another phase now. `faulty` buses stay as they are.

        Unless buses `may_move` to phases that they did not have, each can only change its order.
        """
        layout, size = self.layout, np.nan_to_num(np.abs(volts))
        angles = np.divide(volts, size, out=np.zeros_like(volts), where=size > thresholds.DEAD * size.max())
        if self._last is not None and np.abs(angles - self._last).max() < thresholds.PHASE_ANGLE:
            return []
        nearness = (angles[:, None] * _references(layout, angles).conj()).real
        found, is_near = nearness.argmax(axis=1), nearness.max(axis=1) > np.cos(thresholds.PHASE_ANGLE)
        is_clear = (np.bincount(layout.bus_of, ~is_near) == 0) & ~np.isin(np.arange(layout.buses), faulty)
        is_clear &= self._present(found).sum(axis=1) == layout.phases.sum(axis=1)
        is_clear &= may_move | (self._present(found) == self.present).all(axis=1)
        changed = np.flatnonzero(is_clear[layout.bus_of] & (found != self.phases))
        self.phases[changed], self.since[changed] = found[changed], t
        self._last = angles if is_clear.all() else None
        return [int(node) for node in changed]

    def _present(self, phases: Index) -> Mask:
        present = np.zeros_like(self.layout.phases)
        present[self.layout.bus_of, phases] = True
        return present


def _references(layout: Layout, angles: Complex) -> Complex:
    """(node, phase): each phase's angle at that node's voltage level, by the majority. A tie goes to the first bus."""
    level, agree = layout.base[layout.bus_of], np.cos(thresholds.PHASE_ANGLE)
    is_main = level == level[np.sum(level[:, None] == level, axis=1).argmax()]
    phases = np.zeros(3, complex)
    for phase in range(3):
        if len(own := angles[is_main & (layout.phase_of == phase) & (angles != 0)]):
            phases[phase] = own[np.sum(np.outer(own, own.conj()).real > agree, axis=1).argmax()]
    for phase in np.flatnonzero(phases == 0).tolist():
        others = phases[[phase - 1, phase - 2]]
        phases[phase] = -others.sum() if others.all() else others @ np.exp(2j * np.pi / 3 * np.array([-1, 1]))
    references = np.tile(phases * (abs(phases.sum()) < 1), (layout.nodes, 1))
    for each in np.unique(level[~is_main]):
        turns = (angles * phases[layout.phase_of].conj())[level == each]
        references[level == each] *= _WINDINGS[
            np.sum(np.outer(turns, _WINDINGS.conj()).real > np.cos(np.pi / 12), axis=0).argmax()
        ]
    return references
