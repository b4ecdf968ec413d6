"""Which branches changed, and what they are now.

Under the old Y, a changed branch shows as a current that enters at one of its buses and leaves at the other.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Index, Real
from streamid.estimation.moments import RunningMoments
from streamid.estimation.refined.descent import Diverged, descend, watched
from streamid.estimation.refined.knowledge import Knowledge
from streamid.estimation.refined.likelihood import Derivatives
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.topology import blocks, differences, significance
from streamid.tracking.evidence import Evidence
from streamid.tracking.learner import knowledge_of
from streamid.tracking.setup import Setup
from streamid.tracking.watch import ALARM, chi_square_limit

PRICE = 6  # what one more parameter must gain
MARGIN = 10  # by which an explanation must beat the next
_MOST_PAIRS = 8
_MOST_WIRINGS = 8
_NO_PAIRS = np.zeros((0, 2), int)


@dataclass(frozen=True)
class Change:
    known: Knowledge  # of the grid as it is now
    opened: Index
    closed: Index
    changed: Index


def find_pairs(evidence: Evidence) -> Index | None:
    """The fewest pairs of buses between which extra currents explain the tuples, or None while that is not clear."""
    if evidence.is_quiet:
        return _NO_PAIRS
    pairs = _NO_PAIRS
    existing = evidence.model.adjacency()
    while len(pairs) < min(_MOST_PAIRS, len(evidence.values) - 1):
        pairs = np.vstack([pairs, _best(_scan(evidence, pairs)[1])])
        for k in [*range(len(pairs))] * 2 * (len(pairs) > 1):  # An early pick may have been a mix of two.
            pairs[k] = _best(_scan(evidence, np.delete(pairs, k, axis=0), pairs)[1] + 3 * existing)
        if evidence.is_white(_scan(evidence, pairs)[0], len(pairs) * len(evidence.samples)):
            break
    else:
        return None
    for k, (a, b) in enumerate(pairs):
        gain = _scan(evidence, np.delete(pairs, k, axis=0), pairs)[1] + MARGIN * existing
        group = _groups(pairs, len(gain))
        if (gain[group[:, None] != group] > gain[a, b] - MARGIN).any():
            return None
    return pairs


def settle(setup: Setup, evidence: Evidence, pairs: Index) -> Change | None:
    """Fit each wiring that these pairs allow. Return the best, if it fits and no other comes close."""
    tried = []
    for wiring in _wirings(evidence, pairs):
        with suppress(Diverged), watched():
            if fitted := _fit(setup, evidence, wiring):
                tried.append(fitted)
    tried.sort(key=lambda each: each[0])
    rivals = [cost for cost, change in tried if _names(change) != _names(tried[0][1])]
    return tried[0][1] if tried and min(rivals, default=np.inf) > tried[0][0] + PRICE / 2 else None


def _scan(evidence: Evidence, pairs: Index, touched: Index | None = None) -> tuple[Complex, Real]:
    """The residual with free currents between `pairs`, and (bus, bus) what one more pair would take off its cost.

    The charging of a switched line comes and goes with it, so some current may also leave at the pairs' buses.
    """
    model, layout, n = evidence.model, evidence.model.layout, evidence.model.layout.nodes
    currents = evidence.directions[:, :n]
    charging = model.line_charging * np.linalg.norm(evidence.denoised[n:], axis=1)
    ends = np.isin(layout.bus_of, pairs if touched is None else touched)
    spread = (layout.slots.T[:, None] == np.arange(n)[:, None]).any(axis=2).T * charging[:, None] / layout.buses
    loose = currents @ np.hstack([np.diag(charging)[:, ends], spread[:, : 0 if ends.any() else None]])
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


def _best(gain: Real) -> Index:
    return np.array(np.unravel_index(gain.argmax(), gain.shape))


def _groups(pairs: Index, buses: int) -> Index:
    labels: Index = connected_components(coo_array((np.ones(len(pairs)), tuple(pairs.T)), (buses, buses)))[1]
    return labels


def _wirings(evidence: Evidence, pairs: Index) -> Iterator[Index]:
    """Currents a→b and b→c are also currents a→c and c→b. These are the sets of branches that give the same ones."""
    layout = evidence.model.layout
    group, existing = _groups(pairs, layout.buses), evidence.model.adjacency()
    every = np.argwhere((group[:, None] == group) & layout.possible)
    every = every[np.argsort(~existing[tuple(every.T)], kind="stable")]
    subsets = (every[list(subset)] for subset in islice(combinations(range(len(every)), len(pairs)), 500))
    yield from islice((each for each in subsets if layout.islands(each) == layout.islands(pairs)), _MOST_WIRINGS)
    if len(every) > len(pairs):
        yield every


def _fit(setup: Setup, evidence: Evidence, pairs: Index) -> tuple[float, Change] | None:
    """Free these branches, fit, and take those for open that come out as nothing. The score includes the prices."""
    old, layout, n = evidence.model, evidence.model.layout, evidence.model.layout.nodes
    u = layout.incidence(pairs).T
    voltages = np.where(
        np.isin(np.arange(n, 2 * n), list(evidence.excused))[:, None], evidence.denoised[n:], evidence.readings[n:]
    )
    slopes = Derivatives(u @ _without_sum(evidence).T, u @ voltages)
    curvature = slopes.against(slopes)
    curvature += np.diag(1e-9 * curvature.diagonal() + (curvature.diagonal() == 0))
    series = layout.read_branches(pairs, old.y) + np.linalg.solve(curvature, slopes.gradient(evidence.values)).reshape(
        len(pairs), layout.terms
    )

    freed = np.zeros((layout.buses,) * 2, bool)
    freed[tuple(pairs.T)] = True
    known = (
        replace(evidence.known, model=old).with_loose_shunts(np.unique(pairs)).only_branches(~freed[tuple(old.pairs.T)])
    )
    moments = RunningMoments.empty(2 * n)
    for sample in evidence.samples:
        moments.update(np.where(np.isin(np.arange(2 * n), list(evidence.excused)), 0, sample.z), sample.frames)
    problem = Problem(moments.read(), layout, setup.sensors, known)
    kept = len(known.model.pairs)
    was = old.adjacency()[tuple(pairs.T)]
    before = np.linalg.norm(layout.read_branches(pairs, old.y), axis=1)

    best = None
    for present in (np.linalg.norm(series, axis=1) > 0.1 * before, np.ones(len(pairs), bool)):
        fit = descend(problem, known.model.with_branches(pairs[present], series[present]))
        if fit.converged and len(pairs[present]):
            span = slice(kept * layout.terms, fit.model.series.size)
            real = significance(fit.model.series[kept:], blocks(fit.point.covariance[span, span], layout.terms)) > PRICE
            if not real.all():
                present[np.flatnonzero(present)[~real]] = False
                fit = descend(problem, fit.model.only_branches(np.append(np.ones(kept, bool), real)))
        if fit.converged and fit.point.cost < chi_square_limit(evidence.values.size):
            best = fit
            break
        if present.all():
            break
    if best is None:
        return None
    shift = best.model.series[kept:] - layout.read_branches(pairs[present], old.y)
    moved = np.zeros(len(pairs), bool)
    span = slice(kept * layout.terms, best.model.series.size)
    moved[present] = (len(pairs) == 1) | (
        significance(shift, blocks(best.point.covariance[span, span], layout.terms)) > ALARM / 2
    )
    now = knowledge_of(problem, best.point)
    now = replace(now, model=replace(now.model, noise=evidence.known.model.noise))
    change = Change(now, pairs[was & ~present], pairs[~was & present], pairs[was & moved])
    return best.point.cost + PRICE * (present.sum() + len(change.closed)), change


def _without_sum(evidence: Evidence) -> Complex:
    """The currents' directions, less those in which a change of line charging would dominate."""
    model, layout = evidence.model, evidence.model.layout
    currents = evidence.directions[:, : layout.nodes]
    group = _groups(model.pairs, layout.buses)[layout.bus_of]
    sums = np.column_stack([currents[:, group == label].sum(axis=1) for label in np.unique(group)])
    basis = np.linalg.qr(sums[:, np.linalg.norm(sums, axis=0) > 0])[0][:, :1]
    rest: Complex = currents - basis @ (basis.conj().T @ currents)
    return rest


def _names(change: Change) -> list[list[tuple[int, int]]]:
    return [sorted(map(tuple, pairs.tolist())) for pairs in (change.opened, change.closed, change.changed)]
