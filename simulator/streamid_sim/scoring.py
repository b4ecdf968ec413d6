"""A result's sections held against the lines of the feed that it came from."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Real
from streamid.formats.result import Result, Section
from streamid_sim.feed import Feed

Pair = tuple[str, str]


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
