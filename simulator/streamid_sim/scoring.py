"""A result's sections held against the lines of the feed that it came from."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Real
from streamid.formats.result import Result, Section
from streamid_sim.feed import Feed

Pair = tuple[str, str]

_SWITCH_OHMS = 2e-3


@dataclass(frozen=True)
class Score:
    errors: Real  # of each true section's impedance, relative; 1 for one that was missed
    deviations: Real  # (section, 2): the errors of R and of X, in their stated standard deviations
    false: list[Section]
    missed: int


def score(result: Result, feed: Feed) -> Score:
    """Against the lines' mean impedances over the result's period. The feed must be balanced, and without transformers.

    Where every bus has a meter, a section is known by its ends. Elsewhere the grid must be radial, and a section is
    known by the meters behind it, so that lines in series count as one.
    """
    assert result.period
    lines = feed.mean_impedances(*(t - feed.conditions.start for t in (result.period.start, result.period.end - 1)))
    found = {(each.from_bus, each.to_bus): each for each in result.sections}
    source = feed.grid.buses[feed.grid.slack[0]]
    true_groups, groups = (
        {frozenset(pair): [pair] for pair in pairs}
        if feed.conditions.junctions and len(feed.buses) == len(feed.grid.buses)
        else by_meters(pairs, source, feed.buses)
        for pairs in (lines, found)
    )
    errors, deviations = [], []
    for key, pairs in true_groups.items():
        truth, sections = sum(lines[pair] for pair in pairs), [found[pair] for pair in groups.get(key, ())]
        r, x, r_sd, x_sd = np.array([(s.r_ohm, s.x_ohm, s.r_sd, s.x_sd) for s in sections], float).reshape(-1, 4).T
        errors.append(abs(complex(r.sum(), x.sum()) / truth - 1))
        if sections:
            deviations.append(
                [(r.sum() - truth.real) / np.linalg.norm(r_sd), (x.sum() - truth.imag) / np.linalg.norm(x_sd)]
            )
    right = {pair for key in true_groups for pair in groups.get(key, ())}
    false = [section for pair, section in found.items() if pair not in right]
    return Score(np.array(errors), np.array(deviations).reshape(-1, 2), false, len(true_groups.keys() - groups.keys()))


def by_meters(pairs: Iterable[Pair], source: str, meters: list[str]) -> dict[frozenset[str], list[Pair]]:
    """A section that closes a loop is in no group."""
    at, groups, seen = defaultdict(list), defaultdict(list), {source}
    for a, b in pairs:
        at[a].append((b, (a, b)))
        at[b].append((a, (a, b)))

    def behind(bus: str) -> frozenset[str]:
        buses = frozenset([bus] if bus in meters else [])
        for far, pair in at[bus]:
            if far not in seen:
                seen.add(far)
                if more := behind(far):
                    groups[more].append(pair)
                    buses |= more
        return buses

    behind(source)
    return dict(groups)


def score_phases(result: Result, feed: Feed) -> Score:
    """As `score`, for the lines of a radial three-phase feed. An error is that of the self impedances that are known.

    Buses that a switch or an unloaded line joins are one place, since no data tell where a line ends among them.
    """
    assert result.period and result.source
    grid, (start, end) = feed.grid, (t - feed.conditions.start for t in (result.period.start, result.period.end - 1))
    lines, names = feed.mean_matrices(start, end), np.array(grid.names)
    phases = {bus: "".join(node[-1] for node in np.array(grid.buses)[names == bus]) for bus in grid.names}
    of_lines = {frozenset(pair) for pair in grid.branches.names}
    others = {(str(names[a]), str(names[b])) for a, b in np.argwhere(grid.y) if names[a] < names[b]}
    others = {pair for pair in others if frozenset(pair) not in of_lines} | set(
        grid.regulators.buses if grid.regulators else ()
    )
    ratios = {frozenset(pair) for pair in others}
    loaded = [bus for bus in result.meters if bus in names[grid.injecting] or result.meters[bus] == "through"]
    loaded += [bus for pair in (grid.regulators.buses if grid.regulators else ()) for bus in pair]
    found = {(each.from_bus, each.to_bus): each for each in result.sections}
    true_groups, groups = (by_meters(pairs, result.source, loaded) for pairs in ([*lines, *others], found))
    errors, deviations = [], []
    for key, pairs in true_groups.items():
        sections = [each for pair in groups.get(key, ()) if (each := found[pair]).kind == "line"]
        pairs = [pair for pair in pairs if pair in lines and frozenset(pair) not in ratios]
        has_transformer = any(found[pair].kind == "transformer" for pair in groups.get(key, ()))
        if has_transformer or not pairs or max(np.abs(lines[pair]).max() for pair in pairs) < _SWITCH_OHMS:
            continue
        if not sections:
            errors.append(1.0)
            continue
        of_pair = {pair: "".join(sorted(set(phases[pair[0]]) & set(phases[pair[1]]))) for pair in pairs}
        own = sorted(set.intersection(*map(set, [*of_pair.values(), *(each.phases or "" for each in sections)])))
        truth = np.sum([_part(lines[pair], of_pair[pair], own) for pair in pairs], axis=0)
        parts = [
            [_part(np.array(m), s.phases or "", own) for m in (s.r_ohm, s.x_ohm, s.r_sd, s.x_sd)] for s in sections
        ]
        (r, x), (r_sd, x_sd) = np.sum(parts, axis=0)[:2], np.linalg.norm(parts, axis=0)[2:]
        off, upper = r + 1j * x - truth, np.triu_indices(len(own))
        if not any(each.partly_unknown for each in sections):
            errors.append(float(np.linalg.norm(off.diagonal()) / np.linalg.norm(truth.diagonal())))
        deviations += np.column_stack([(off.real / r_sd)[upper], (off.imag / x_sd)[upper]]).tolist()
    false = [found[pair] for key, pairs in groups.items() if key not in true_groups for pair in pairs]
    false = [each for each in false if each.kind != "switch"]
    return Score(np.array(errors), np.array(deviations).reshape(-1, 2), false, sum(each == 1 for each in errors))


def _part(matrix: Complex, phases: str, wanted: list[str]) -> Complex:
    return matrix[np.ix_(*[[phases.index(each) for each in wanted]] * 2)]
