"""The networks that are one edit away from a fitted one, and how much better each would fit.

Additions are judged by the score test and removals by the Wald test, so that none needs a fit of its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product
from typing import Literal

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.estimation.refined.least_squares import Derivatives, mahalanobis
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.priors import usual_shape
from streamid.estimation.refined.regression import Regression

_TIES_TRIED = 100  # conductors, which bounds the time of a round
_NEGATIVE = 4  # No section is added whose impedance is negative by more than about three standard deviations.
_TRIANGLE = 12  # Three lines in a ring are far rarer than three that meet at a junction.
_LOOP = 12  # Most feeders are radial, and between few meters a loop can stand in for a tree.
_LONG_FLOOR = 0.005  # of a section between few meters. It is many lines, whose temperatures average out.
_SHORT = 0.2  # of the median impedance. A section much shorter than this costs extra.


@dataclass(frozen=True)
class Edit:
    kind: Literal["split", "slide", "cross", "tie", "merge", "cut", "star"]
    sections: tuple[int, ...]  # that it moves or removes
    vertices: frozenset[int]  # Edits that share none can be made together.
    gain: float  # by which it lowers the price
    apply: Callable[[Network], Network]  # A section that it removes is left open, so that no index changes.
    from_warming: float = 0.0  # the part of the cost that it adds and that the lines' warming could have caused
    impedance: tuple[float, float] = (0.0, 0.0)  # of a split: its size and its variance,
    at: int = -1  # and the vertex that is split


def threshold(network: Network) -> float:
    """The gain in cost that makes a section real: chance offers it to one of all pairs in under one fit in 10,000.

    Chance gains c in one complex parameter with the probability exp(−c), so that takes log(pairs × 10,000). Each
    further term of a three-phase section gains about 3 more at those odds.
    """
    return float(np.log(network.layout.buses**2) + 10 + 3 * (len(network.layout.basis) - 1))


def price(point: Regression) -> float:
    """The cost, with a charge for each section, and more for one that is unlike a line, a triangle or a loop."""
    network = point.model.network
    return (
        point.cost
        + _TRIANGLE * len(_triangles(network))
        + _loop_price(point) * (network.closed.sum() - network.vertices)
        + float(np.sum(threshold(network) + _implausibility(network, *fitted_impedances(point))))
    )


def _loop_price(point: Regression) -> float:
    return _LOOP * bool(point.model.ports.unmetered)


def fitted_impedances(point: Regression) -> tuple[Complex, Complex]:
    """Each section's terms after the pending step, and their covariance."""
    model, span = point.model, point.model.spans.impedances
    z = (model.parameters + point.solution.step)[span].reshape(model.network.z.shape)
    return z, point.section_covariances


def negativity(network: Network, z: Complex, covariance: Complex, phases: Mask | None = None) -> Real:
    """What it would cost to bring R + X, summed over the phases, up to zero.

    It is capped, since a line that is missing elsewhere can make an impedance negative as well.
    """
    layout = network.layout
    trace = layout.trace * layout.terms_of(network.conductors if phases is None else phases)
    summed, variance = np.sum(z * trace, axis=1), np.einsum("et,etu,eu->e", trace, covariance, trace).real
    return np.minimum(np.minimum(summed.real + summed.imag, 0) ** 2 / (variance + 1e-100), 2 * threshold(network))


def _implausibility(network: Network, z: Complex, covariance: Complex, phases: Mask | None = None) -> Real:
    """A line is seldom negative, or much shorter than the others. That decides between networks that fit equally."""
    exists = network.layout.terms_of(network.conductors if phases is None else phases)
    squared = np.max((np.abs(z) ** 2 + np.diagonal(covariance, axis1=1, axis2=2).real) * exists, axis=1) + 1e-30
    return negativity(network, z, covariance, phases) + np.log1p((_SHORT * np.median(network.sizes)) ** 2 / squared)


def edits(point: Regression, with_ties: bool = True) -> list[Edit]:
    """The best first. A network that is remembered stays as it is, since the data that showed it are gone."""
    if point.problem.memory:
        return []
    found = [*_splits(point), *_slides(point), *_crossings(point), *_removals(point), *_stars(point)]
    found += _ties(point) if with_ties else ()
    if point.problem.placed_by_voltage:
        network, wrong = point.model.network, point.problem.out_of_place
        found = [edit for edit in found if len(wrong(edit.apply(network))) <= len(wrong(network))]
    return sorted(found, key=lambda edit: -edit.gain)


def _outwards(network: Network, sections: int | list[int], vertex: int) -> Index:
    """The sign that makes each one's current flow away from the vertex."""
    return 2 * (network.pairs[sections, 0] == vertex) - 1


def _splits(point: Regression) -> Iterator[Edit]:
    """Some sections leave a vertex together, through a new one that ends at a hidden junction."""
    network = point.model.network
    splits = list(_possible_splits(point))
    if not splits:
        return
    moved = np.zeros((len(splits), max(len(group) for _, group in splits)), int)
    signs = np.zeros(moved.shape)
    for k, (vertex, group) in enumerate(splits):
        moved[k], signs[k, : len(group)] = np.resize(group, moved.shape[1]), _outwards(network, group, vertex)
    phases = network.conductors[moved].max(axis=1)
    new = point.admit(network.vertices + moved, signs, phases, np.full(len(moved), point.largest_impedance))
    floor = _floor(point, network.sizes[moved].mean(axis=1))
    gains = mahalanobis(new.estimate, new.covariance + floor) - threshold(network)
    gains[negativity(network, new.estimate, new.covariance + floor, phases) > _NEGATIVE] = -np.inf
    shape = usual_shape(network.layout, phases) + 0j  # of which a short section would be a multiple
    weighted = np.linalg.solve(new.covariance, shape[..., None])[..., 0].conj()
    variances = 1 / np.sum(weighted * shape, axis=1).real
    sizes = np.abs(np.sum(weighted * new.estimate, axis=1)) * variances
    for k, (vertex, group) in enumerate(splits):
        apply = partial(_split, vertex=vertex, sections=group, z=new.estimate[k])
        ends = frozenset(network.pairs[group].ravel().tolist())
        yield Edit("split", tuple(group), ends, gains[k], apply, impedance=(sizes[k], variances[k]), at=vertex)


def _possible_splits(point: Regression) -> Iterator[tuple[int, list[int]]]:
    """Any two of what meets at a vertex part from the rest. Its load counts as one, and may also be left alone."""
    network = point.model.network
    for vertex, every in enumerate(network.incident):
        at = [section for section in every if not network.regulators[section]]  # One stays where it is, like a load.
        has_load = len(at) < len(every) or (vertex < network.layout.buses and not point.problem.junctions[vertex])
        # Between few meters, the voltage of a bus without a current is too rough to pin it to a junction.
        fewest = 3 if vertex < network.layout.buses and point.model.ports.unmetered else 4
        sizes = {2, len(at) - 1, len(at)} - {-1, 0, 1} if has_load else {2} if len(at) >= fewest else set()
        yield from ((vertex, list(group)) for size in sorted(sizes) for group in combinations(at, size))


def _split(network: Network, vertex: int, sections: list[int], z: Complex) -> Network:
    junction = network.vertices
    network = network.with_junction(network.conductors[sections].max(axis=0), vertex)
    return network.reconnected(sections, vertex, junction).with_sections(np.array([[vertex, junction]]), z[None])


def _slides(point: Regression) -> Iterator[Edit]:
    """A section that ends at one end of a line moves to the other end, or two such sections change places."""
    network = point.model.network
    slides = list(_possible_slides(network))
    if not slides:
        return
    elements = np.array([[line, *(line if each is None else each for each in moved)] for line, *moved in slides])
    signs = np.array(
        [
            [1, 0 if x is None else _outwards(network, x, a), 0 if y is None else -_outwards(network, y, b)]
            for (_, x, y), (a, b) in zip(slides, network.pairs[elements[:, 0]], strict=True)
        ]
    )
    lines, terms = elements[:, 0], network.z.shape[1]
    phases = network.conductors[lines]
    own = point.model.spans.impedances.start + terms * lines[:, None] + np.arange(terms)
    new = point.admit(network.vertices + elements, signs, phases, np.full(len(lines), point.largest_impedance), own)

    # The line carries another current now: its new impedance is admitted, and then its old one is set to zero.
    (z, covariance), gives = fitted_impedances(point), new.yielding
    old = z[lines] - (gives @ new.estimate[..., None])[..., 0]
    old_covariance = covariance[lines] + gives @ new.covariance @ gives.conj().mT
    pull = new.covariance @ gives.conj().mT @ np.linalg.inv(old_covariance)
    estimate = new.estimate + (pull @ old[..., None])[..., 0]
    gains = new.statistic - mahalanobis(old, old_covariance) + _implausibility(network, z, covariance)[lines]
    gains -= _implausibility(network, estimate, new.covariance - pull @ gives @ new.covariance, phases)
    if terms > 1:  # To turn a switch into an unloaded line is plausible, but loses as much with so many terms to fit.
        gains[(np.maximum(mahalanobis(z, covariance)[lines], new.statistic) < threshold(network)) & (gains > 0)] = 0
    for (line, x, y), gain, each in zip(slides, gains, estimate, strict=True):
        sections = [section for section in (line, x, y) if section is not None]
        ends = frozenset(network.pairs[sections].ravel().tolist())
        yield Edit("slide", tuple(sections), ends, gain, partial(_slide, line=line, x=x, y=y, z=each))


def _possible_slides(network: Network) -> Iterator[tuple[int, int | None, int | None]]:
    """A line, the section that leaves its first end and the one that leaves its second."""
    linked, at, buses = network.adjacency(), network.incident, network.layout.buses
    fits = (network.conductors @ ~network.conductors.T == 0) & ~network.regulators[:, None]  # (section, line)
    for line in np.flatnonzero(network.closed & ~network.transformers).tolist():
        a, b = network.pairs[line].tolist()
        movable = [
            [None, *(k for k in at[near] if k != line and fits[k, line] and not linked[far, network.far_end(k, near)])]
            for near, far in ((a, b), (b, a))
        ]
        for x, y in product(*movable):
            shift = (y is not None) - (x is not None)
            is_junction_lost = (a >= buses and len(at[a]) + shift < 3) or (b >= buses and len(at[b]) - shift < 3)
            if (x, y) != (None, None) and not is_junction_lost:
                yield line, x, y


def _slide(network: Network, line: int, x: int | None, y: int | None, z: Complex) -> Network:
    a, b = network.pairs[line].tolist()
    network = network.reconnected([] if x is None else [x], a, b).reconnected([] if y is None else [y], b, a)
    return network.with_impedance(line, z)


def _crossings(point: Regression) -> Iterator[Edit]:
    """A section leaves from the other side of a regulator, which puts that one's boost in series with it."""
    network, phases = point.model.network, point.model.layout.phases.shape[1]
    moves = [
        (section, old, new)
        for near, far in network.layout.regulators.tolist()
        for old, new in ((near, far), (far, near))
        for section in network.incident[old]
        if not network.regulators[section]
        and not (network.conductors[section] & ~network.phases[new]).any()
        and np.ptp(network.islands(np.arange(len(network.pairs)) != section)[[near, point.model.ports.source]]) == 0
    ]
    if not moves:
        return
    sections, olds, news = np.transpose(moves)
    signs = np.where(network.pairs[sections, 0] == olds, -1, 1)[:, None, None]
    each_view = (
        (signs * view.left[network.vertices + sections], view.right[news] - view.right[olds]) for view in point.views
    )
    boosts = [Derivatives(np.vstack([*left]), np.vstack([*right])) for left, right in each_view]
    shares = point.solution.admit(boosts, phases, np.full(len(moves), 10.0))
    gains = shares.statistic - mahalanobis(shares.estimate - network.conductors[sections], shares.covariance)
    for (section, old, new), gain in zip(moves, gains, strict=True):
        apply = partial(Network.reconnected, sections=[section], old=old, new=new)
        yield Edit("cross", (section,), frozenset([new, *network.pairs[section].tolist()]), gain, apply)


def _ties(point: Regression) -> Iterator[Edit]:
    """A new line closes a loop. A loop of three is left to a split, since a star and a delta cannot be told apart."""
    model, network, view = point.model, point.model.network, point.views[0]
    linked = network.adjacency()
    two_apart = linked @ linked.astype(float)
    scores = np.triu(view.tie_scores(view.residual) * ~linked * (two_apart == 0), 1)
    # The lines of a short loop make up for most of a tie, which its plain score does not allow for.
    short = two_apart @ linked > 0
    pairs = np.vstack([_largest(scores * kind, _TIES_TRIED // network.phases.shape[1]) for kind in (short, ~short)])
    if not len(pairs):
        return
    phases = network.phases[pairs[:, 0]] & network.phases[pairs[:, 1]]
    thevenin = np.array([thevenin_impedance(model.circuit.own, a, b) for a, b in pairs])
    loop = np.abs(thevenin).max(axis=(1, 2)) + 1e-9 * point.largest_impedance
    new = point.admit(pairs, np.array([1, -1]), phases, 1 / loop)
    # The current that moving taps add looks like a faint admittance across the regulator.
    faint = point.problem.metering.tap_deviations[:, 0].sum() / point.largest_impedance
    floor = _floor(point, 1 / loop) + faint**2 * np.eye(network.z.shape[1])
    gains = mahalanobis(new.estimate, new.covariance + floor) - threshold(network)
    gains -= _loop_price(point)
    gains[negativity(network, new.estimate.conj(), new.covariance, phases) > _NEGATIVE] = -np.inf
    for pair, gain, admittance, around in zip(pairs, gains, new.estimate, thevenin, strict=True):
        yield Edit("tie", (), frozenset(pair.tolist()), gain, partial(with_tie, pair=pair, y=admittance, around=around))


def _largest(scores: Real, count: int) -> Index:
    """The rows and columns of the largest entries above zero."""
    best = np.argsort(-scores, axis=None)[: min(np.count_nonzero(scores), count)]
    return np.column_stack(np.unravel_index(best, scores.shape))


def thevenin_impedance(own: Complex, a: int, b: int) -> Complex:
    """(phase, phase): between two vertices, from a circuit's `own`."""
    return own[a, :, b] + own[b, :, a] - own[a, :, a] - own[b, :, b]


def with_tie(network: Network, pair: Index, y: Complex, around: Complex) -> Network:
    """With the line that, in series with the Thevenin impedance `around`, has the admittance with the terms `y`."""
    layout, phases = network.layout, network.phases[pair].all(axis=0)
    z = (np.linalg.pinv(layout.matrices(y) * np.outer(phases, phases)) - around) * np.outer(phases, phases)
    if np.trace(z).real + np.trace(z).imag < 0:
        z = 0.1 * around * np.outer(phases, phases)
    return network.with_sections(pair[None], layout.terms(z)[None])


def _removals(point: Regression) -> Iterator[Edit]:
    """A hidden junction merges with its neighbour, or a section in a loop is cut."""
    network, layout = point.model.network, point.model.layout
    z, covariance = fitted_impedances(point)
    limit, negative = threshold(network), negativity(network, z, covariance)
    linked, sizes = network.adjacency().astype(int), network.sizes
    for section in np.flatnonzero(network.closed).tolist():
        low, high = sorted(network.pairs[section].tolist())
        ends = frozenset(np.flatnonzero(linked[low] + linked[high]).tolist())
        can_stand_in = not network.transformers[section] and (network.phases[low] >= network.phases[high]).all()
        if high >= layout.buses and can_stand_in and not linked[low] @ linked[high]:
            others = [each for each in network.incident[high] if each != section]
            floor = _floor(point, sizes[others or [section]].mean(keepdims=True))[0]
            raw, loss = mahalanobis(z[section], covariance[section] + np.array([0 * floor, floor]))
            apply = partial(_merge, section=section, keep=low, junction=high)
            # The first guess between few meters has many junctions too many, and neighbours can go in one round.
            touched = frozenset((low, high)) if point.model.ports.unmetered else ends
            yield Edit("merge", (section,), touched, limit - loss + negative[section], apply, raw - loss)
        loop = point.loop_admittances[section]
        if np.abs(loop).max() * sizes[section] > 0.01 and not network.is_bridge(section):
            opening = layout.terms(
                np.linalg.pinv(loop)
            )  # the step of impedance that, to first order, stops its current
            floor = _floor(point, sizes[[section]])[0]
            raw, loss = mahalanobis(opening, covariance[section] + np.array([0 * floor, floor]))
            apply = partial(Network.switched, sections=[section])
            yield Edit(
                "cut", (section,), ends, limit + _loop_price(point) - loss + negative[section], apply, raw - loss
            )


def _merge(network: Network, section: int, keep: int, junction: int) -> Network:
    others = [each for each in np.flatnonzero((network.pairs == junction).any(axis=1)).tolist() if each != section]
    return network.switched([section]).reconnected(others, junction, keep)


def _triangles(network: Network) -> list[tuple[int, int, int]]:
    linked = network.adjacency()
    lines = np.sort(network.pairs[network.closed & ~network.transformers]).tolist()
    return [(a, b, c) for a, b in lines for c in np.flatnonzero(linked[a] & linked[b]).tolist() if c > b]


def _stars(point: Regression) -> Iterator[Edit]:
    """The delta-star transformation, which changes no prediction."""
    network = point.model.network
    for corners in _triangles(network):
        sides = [
            int(np.flatnonzero((np.sort(network.pairs) == pair).all(axis=1))[0]) for pair in combinations(corners, 2)
        ]
        if not network.transformers[sides].any():
            apply = partial(_star, corners=corners, sides=sides)
            yield Edit("star", tuple(sides), frozenset(corners), _TRIANGLE, apply)


def _star(network: Network, corners: tuple[int, int, int], sides: list[int]) -> Network:
    z, junction = network.impedances[sides], network.vertices
    arms = np.array([z[j] @ np.linalg.pinv(z.sum(axis=0)) @ z[k] for j, k in combinations(range(3), 2)])
    network = network.switched(sides).with_junction(network.conductors[sides].max(axis=0), corners[0])
    return network.with_sections(np.array([[each, junction] for each in corners]), network.layout.terms(arms))


def _floor(point: Regression, sizes: Real) -> Complex:
    """(element, term, term): the variance that warming leaves in elements of these sizes, whatever the data."""
    share = _LONG_FLOOR if point.model.ports.unmetered else np.median(point.own_errors)
    return ((share * sizes) ** 2)[:, None, None] * np.eye(point.model.network.z.shape[1]) + 0j
