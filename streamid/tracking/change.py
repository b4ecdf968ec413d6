"""A change of the grid: what is known afterwards, and which branches to name."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

from streamid.arrays import Complex, Index, Mask
from streamid.estimation.refined.cliques import around
from streamid.estimation.refined.knowledge import Knowledge
from streamid.estimation.refined.model import Model

Named = tuple[Index, Index, Index]  # the pairs that opened, closed and changed
NO_PAIRS = np.zeros((0, 2), int)
_WORTH_NAMING = 0.1  # of the largest change in a clique


@dataclass(frozen=True)
class Change:
    model: Model  # the grid as it is now
    memory: Knowledge  # what is still known from before
    opened: Index
    closed: Index
    changed: Index
    _: KW_ONLY
    unsettled: int | None = None  # the branch that has changed, unless it is the voltage sensor at its end

    @classmethod
    def by(cls, known: Knowledge, steps: Complex) -> Self:
        """Each branch's terms have moved by about their steps, which are known no better than their own size."""
        old, model = known.model, replace(known.model, series=known.model.series + steps)
        memory = replace(known, model=model).loosened(replace(old, series=steps).strength / model.strength)
        return cls(model, memory, *named(old, model)).with_loose_cliques(old)

    @property
    def pairs(self) -> Index:
        return np.vstack([self.opened, self.closed, self.changed])

    def with_loose_cliques(self, old: Model) -> Self:
        """A change that was found branch by branch may have moved the rest of a clique as much, unseen so far."""
        was, now = (old.layout.read_branches(self.pairs, each.y) for each in (old, self.model))
        moved, *sizes = (np.linalg.norm(each, axis=1) for each in (now - was, was, now))
        loose = around(self.pairs, old, self.model)[tuple(self.memory.model.pairs.T)]
        return replace(self, memory=self.memory.loosened(loose * np.max(moved / np.maximum(*sizes), initial=0)))


def named(old: Model, new: Model, moved: Mask | None = None) -> Named:
    """Given (bus, bus) which pairs moved. Of a clique, only what moved most."""
    size = old.layout.between_buses(np.abs(new.y - old.y))
    before, after = np.triu(old.adjacency()), np.triu(new.adjacency())
    moved = ((size > 0 if moved is None else moved) & before) | (before != after)
    grouped = around(np.argwhere(moved), old, new)
    moved &= ~grouped | (size >= _WORTH_NAMING * size[grouped].max(initial=0))
    return np.argwhere(moved & ~after), np.argwhere(moved & ~before), np.argwhere(moved & before & after)


def differences(old: Knowledge, new: Knowledge) -> Named:
    """`named`, between two separate fits, as far as the errors of both let one tell."""
    layout, variance = old.model.layout, np.zeros((old.model.layout.buses,) * 2)
    for each in (old, new):
        terms = each.covariance.diagonal()[: each.model.series.size].real.reshape(each.model.series.shape)
        variance[tuple(each.model.pairs.T)] += np.sum(terms * layout.uncoupled(each.model.pairs), axis=1)
    return named(old.model, new.model, layout.between_buses(np.abs(new.model.y - old.model.y)) ** 2 > 16 * variance)
