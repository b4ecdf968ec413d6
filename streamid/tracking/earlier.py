"""What the grid was before each change, for when it comes back.

Admittances are kept as the sensors read them. The sensors' mean error would otherwise count anew at every return.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.cliques import around
from streamid.estimation.refined.knowledge import Knowledge
from streamid.estimation.refined.layout import same_pairs
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.topology import significance

Pair = tuple[int, int]
_KEPT = 100  # changes
_WELL_KNOWN = 0.1  # Beyond this relative error an admittance is far from Gaussian.
_CLEAR = 20  # squared standard deviations
_WEAR = 0.01  # how much a line may differ when it comes back


@dataclass(frozen=True)
class FormerLine:
    """A branch as it was before it opened or changed, with its terms if they were known well."""

    pair: Pair
    series: Complex | None = None
    covariance: Complex | None = None

    @classmethod
    def of(cls, known: Knowledge, branch: int) -> "FormerLine":
        model, k = known.model, known.model.layout.terms
        (a, b), series, weights = model.pairs[branch].tolist(), model.series[branch], _mean_error(known)
        slopes = np.eye(k, len(weights), k * branch) - np.outer(series, weights)
        covariance = slopes @ known.covariance @ slopes.conj().T
        variance = covariance.diagonal().real @ model.layout.active(model.pairs[[branch]])[0]
        if variance > (_WELL_KNOWN * model.reach[branch]) ** 2:
            return cls((a, b))
        return cls((a, b), series / np.exp(weights @ model.parameters), covariance)

    def is_unlike(self, known: Knowledge) -> bool:
        """Whether the branch is clearly another now."""
        if not (found := same_pairs(known.model.pairs, np.array([self.pair]))).any():
            return False
        now = self.of(known, int(found.argmax()))
        if self.series is None or self.covariance is None or now.series is None or now.covariance is None:
            return False
        return bool(significance(now.series - self.series, now.covariance + self.covariance) > _CLEAR)

    def put_into(self, known: Knowledge) -> Knowledge:
        assert self.series is not None
        assert self.covariance is not None
        weights = _mean_error(known)
        series = self.series * np.exp(weights @ known.model.parameters)
        own = self.covariance + (_WEAR * np.abs(series).max()) ** 2 * np.eye(len(series))
        return known.with_branches(np.array([self.pair]), series[None], np.outer(series, weights), own)


@dataclass(frozen=True)
class Earlier:
    """What it takes to undo one change."""

    lines: list[FormerLine]
    absent: list[Pair]

    @classmethod
    def of(cls, before: Knowledge, after: Model, named: Index) -> "Earlier":
        old = before.model
        touched = around(named, old, after)
        touched[tuple(named.T)] = True
        lines = [FormerLine.of(before, int(branch)) for branch in np.flatnonzero(touched[tuple(old.pairs.T)])]
        return cls(lines, [(a, b) for a, b in np.argwhere(np.triu(after.adjacency() & ~old.adjacency())).tolist()])

    @property
    def pairs(self) -> Index:
        return np.array([*(line.pair for line in self.lines), *self.absent], int).reshape(-1, 2)

    def can_follow(self, model: Model) -> bool:
        linked = model.adjacency()
        return all(linked[pair] for pair in self.absent) and all(line.series is not None for line in self.lines)

    def put_into(self, known: Knowledge) -> Knowledge:
        known = known.with_loose_shunts(np.unique(self.pairs), known.model.line_charging)
        known = known.only_branches(same_pairs(known.model.pairs, self.pairs).sum(axis=1) == 0)
        for line in self.lines:
            known = line.put_into(known)
        return known


def remembered(history: Sequence[Earlier], new: Earlier) -> list[Earlier]:
    """The history with `new` last, in place of any that concerns the same branches in the same way."""

    def key(each: Earlier) -> tuple[set[Pair], set[Pair]]:
        return {line.pair for line in each.lines}, set(each.absent)

    return [*(each for each in history if key(each) != key(new)), new][-_KEPT:]


def former_lines(history: Sequence[Earlier]) -> dict[Pair, FormerLine]:
    return {line.pair: line for each in history for line in each.lines}


def _mean_error(known: Knowledge) -> Real:
    """The weights of the parameters in the logarithm of the factor that the sensors' errors put on all of Y."""
    currents, voltages = known.mean_errors[0]
    return currents - voltages
