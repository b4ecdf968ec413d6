"""Between which buses the grid changed.

Under the old Y, a changed branch shows as a current that enters at one of its buses and leaves at the other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.topology import differences
from streamid.tracking.change import NO_PAIRS
from streamid.tracking.evidence import MARGIN, PRICE, Evidence, projections, without

_MOST_PAIRS = 8
_MOST_WIRINGS = 4
_MOST_RIVALS = 3


@dataclass(frozen=True)
class Rewiring:
    """The sets of pairs that explain the tuples about equally well, and how much charging they may bring or take."""

    options: list[Index]
    charging: float  # siemens at each end

    @property
    def size(self) -> int:
        return len(self.options[0])


def find_rewiring(evidence: Evidence, most: int = _MOST_PAIRS) -> Rewiring | None:
    """The fewest pairs of buses between which extra currents explain the tuples."""
    usual = evidence.model.line_charging
    if evidence.is_quiet:
        return Rewiring([NO_PAIRS], usual)
    cable = 10 * usual if usual < 3e-5 * np.median(evidence.model.strength) else None  # among overhead lines
    found = [_search(evidence, charging, most) for charging in (usual, cable) if charging]
    return min(filter(None, found), key=lambda rewiring: rewiring.size, default=None)


def gains_with_a_pair(evidence: Evidence, directions: Complex) -> Real:
    """How much of the cost a free current in each direction explains, with one between the pair that suits it best."""
    currents = evidence.directions[:, : evidence.model.layout.nodes]
    charging = currents.sum(axis=1, keepdims=True)
    currents, values, directions = (without(each, charging) for each in (currents, evidence.values, directions))
    overlap, along = currents.conj().T @ currents, currents.conj().T @ values
    floor, found = 1e-9 * differences(overlap).real + 1e-150, []
    for shared, taken in zip(projections(directions, currents).conj(), projections(directions, values), strict=True):
        rest, size = along - np.outer(shared, taken), differences(overlap - np.outer(shared, shared.conj())).real
        pairs = differences(rest @ rest.conj().T).real / (np.abs(size) + floor)
        found.append(np.vdot(taken, taken).real + pairs[evidence.model.layout.possible].max())
    return np.array(found)


def _search(evidence: Evidence, charging: float, most: int) -> Rewiring | None:
    pairs, existing = NO_PAIRS, evidence.model.adjacency()

    def exchanges(pairs: Index) -> Iterator[tuple[float, Index]]:
        """The sets that differ by one pair, in any of the wirings, with the cost that each leaves."""
        for wiring in islice(_spanning(evidence, pairs), 3):
            for k in range(len(wiring)):
                values, gain = _scan(evidence, others := np.delete(wiring, k, axis=0), charging)
                left = np.vdot(values, values).real - gain - PRICE * (existing + existing[tuple(others.T)].sum())
                for place in np.argsort(left, axis=None)[:_MOST_RIVALS]:
                    yield float(left.flat[place]), np.vstack([others, np.unravel_index(place, left.shape)])

    def explains(pairs: Index) -> bool:
        return evidence.is_white(_scan(evidence, pairs, charging)[0], len(pairs) * len(evidence.samples))

    while len(pairs) < min(most, len(evidence.values) - 1):
        gain = _scan(evidence, pairs, charging)[1]
        pairs = np.vstack([pairs, np.unravel_index(gain.argmax(), gain.shape)])
        for _ in range(len(pairs) + 1):  # An early pick may have been a mix of two.
            ranked = sorted(exchanges(pairs), key=lambda each: each[0])
            if _span(ranked[0][1]) == _span(pairs):
                break
            pairs = ranked[0][1]
        if explains(pairs):
            for k in reversed(range(len(pairs))):
                if len(pairs) > 1 and explains(fewer := np.delete(pairs, k, axis=0)):
                    pairs, ranked = fewer, sorted(exchanges(fewer), key=lambda each: each[0])
            # The last pair's own charging is still in these costs, so their order is that much in doubt.
            limit = ranked[0][0] + 2 * MARGIN + max(ranked[0][0] - evidence.values.size, 0)
            options = {_span(pairs): pairs} | {_span(option): option for cost, option in ranked if cost < limit}
            return Rewiring(list(options.values())[:_MOST_RIVALS], charging)
    return None


def _scan(evidence: Evidence, pairs: Index, siemens: float) -> tuple[Complex, Real]:
    """The residual with free currents between `pairs`, and (bus, bus) what one more pair would take off its cost.

    The charging of a switched line comes and goes with it, so some current may also leave at the pairs' buses.
    """
    layout, n = evidence.model.layout, evidence.model.layout.nodes
    currents = evidence.directions[:, :n]
    charging = siemens * np.linalg.norm(evidence.denoised[n:], axis=1)
    ends = np.isin(layout.bus_of, pairs)
    spread = (layout.slots.T[:, None] == np.arange(n)[:, None]).any(axis=2).T * charging[:, None] / layout.buses
    loose = currents @ np.hstack([np.diag(charging)[:, ends], spread])
    free = currents @ layout.incidence(pairs)[:, layout.uncoupled(pairs).ravel()]
    ridge = np.diag(np.append(np.ones(loose.shape[1]), 1e-9 * np.linalg.norm(free, axis=0)))
    basis = np.linalg.qr(np.vstack([np.hstack([loose, free]), ridge]))[0]

    def rest(columns: Complex) -> Complex:
        left = -basis @ (basis[: len(columns)].conj().T @ columns)
        left[: len(columns)] += columns
        return left

    values, directions = rest(evidence.values), rest(currents)
    along = directions.conj().T @ values
    size = differences(directions.conj().T @ directions).real
    gain = differences(along @ along.conj().T).real / (
        size + 1e-10 * differences(currents.conj().T @ currents).real + 1e-150
    )
    gain = layout.between_buses(gain) * layout.slots.shape[1]
    return values[: len(currents)], np.where(layout.possible, gain, -np.inf)


def _span(pairs: Index) -> frozenset[frozenset[int]]:
    """The groups of buses that the pairs join."""
    group = _groups(pairs, pairs.max() + 1)
    return frozenset(frozenset(np.flatnonzero(group == label).tolist()) for label in group[pairs[:, 0]])


def _groups(pairs: Index, buses: int) -> Index:
    return connected_components(coo_array((np.ones(len(pairs)), tuple(pairs.T)), (buses, buses)))[1]


def _within(evidence: Evidence, pairs: Index) -> Index:
    """Every pair within the groups that these join, the existing branches first."""
    layout = evidence.model.layout
    group = _groups(pairs, layout.buses)
    every = np.argwhere((group[:, None] == group) & layout.possible)
    return every[np.argsort(~evidence.model.adjacency()[tuple(every.T)], kind="stable")]


def _spanning(evidence: Evidence, pairs: Index) -> Iterator[Index]:
    """Currents a→b and b→c are also currents a→c and c→b. These are the sets of pairs that give the same ones."""
    every, islands = _within(evidence, pairs), evidence.model.layout.islands
    yield pairs
    for subset in islice(combinations(range(len(every)), len(pairs)), 200):
        other = every[list(subset)]
        if islands(other) == islands(pairs) and sorted(other.tolist()) != sorted(pairs.tolist()):
            yield other


def wirings(evidence: Evidence, pairs: Index) -> Iterator[Index]:
    yield from islice(_spanning(evidence, pairs), _MOST_WIRINGS)
    if len(np.unique(pairs)) == 2 * len(pairs) == 4:  # Two currents of one size can be paired up in other ways.
        for order in ([0, 2, 1, 3], [0, 3, 1, 2]):
            if evidence.model.layout.possible[tuple((other := np.sort(pairs.ravel()[order].reshape(2, 2))).T)].all():
                yield other
    if len(every := _within(evidence, pairs)) > len(pairs):  # as when a line to an unmetered junction is switched
        yield every
