"""Where a planning model differs from a tree between few meters.

There the branches of Y are far from independent, so the sections are compared. First the switches are tried, and what
they leave unexplained is put down to the sections' impedances.
"""

from collections.abc import Iterator

import numpy as np

from streamid.arrays import Mask, Real
from streamid.errors import listed
from streamid.formats.result import Difference, Result
from streamid.planning.differences import (
    CLOSE,
    SIGNIFICANT,
    Comparison,
    in_ohms,
    sigmas_of,
    switch_positions,
    tap_of_section,
)
from streamid.planning.model import PlanningModel
from streamid.planning.model_sections import ModelSections, Reduced
from streamid.planning.temperature import ON_FILE
from streamid.planning.tree import outwards

_CARRIES = 0.05  # of a current, for an element to be part of its path
_MOST_SWITCHINGS = 4
_UNEXPLAINED = "and no switch on file explains it"


def compare_sections(result: Result, model: PlanningModel) -> Comparison | None:
    """None unless the sections are a tree."""
    if not result.source or not 0 < len(outwards(result.sections, result.source)) == len(result.sections):
        return None
    tree, found = ModelSections(result, result.source, model), list[Difference]()
    now = tree.reduced(np.array([each.closed for each in model.elements], bool))
    for _ in range(_MOST_SWITCHINGS):
        if not (rivals := _best_switchings(tree, now)):
            break
        gain = _squares(now).sum() - _squares(rivals[0]).sum()
        found, now = [*found, *switch_positions(model, now.closed, [each.closed for each in rivals], gain)], rivals[0]
    found += [*_wrong_sections(tree, now), *_wrong_vertices(tree, now), *_wrong_taps(tree, now)]
    return Comparison(sorted(found, key=lambda each: -each.sigmas), now.common.celsius if now.common.lines else None)


def _best_switchings(tree: ModelSections, now: Reduced) -> list[Reduced]:
    """The best first. It must put two differences right, since some switching would match a single one by chance."""
    if _count(now) < 2:
        return []
    tried = map(tree.reduced, _switchings(tree, now.closed))
    better = [each for each in tried if _count(each) <= _count(now) - 2 and _cost(each) < _cost(now) - SIGNIFICANT]
    better.sort(key=_cost)
    return [each for each in better if _cost(each) < _cost(better[0]) + CLOSE]


def _squares(reduced: Reduced) -> Real:
    return np.append(reduced.of_sections, reduced.of_vertices)


def _count(reduced: Reduced) -> int:
    return int(np.sum(_squares(reduced) > SIGNIFICANT))


def _cost(reduced: Reduced) -> float:
    """Like χ² where that is small. A large difference costs little more for being larger."""
    return float(SIGNIFICANT * np.log1p(_squares(reduced) / SIGNIFICANT).sum())


def _switchings(tree: ModelSections, closed: Mask) -> Iterator[Mask]:
    """The states with one element in a loop opened, one closed, or one closed and one in its loop opened."""
    every, flows = np.arange(len(closed)), np.abs(tree.flows(closed)[0])
    for k in np.flatnonzero((np.abs(flows - np.round(flows)) > _CARRIES).any(axis=1)):
        yield closed ^ (every == k)
    for k in np.flatnonzero(~closed):
        yield closed ^ (every == k)
        flows = tree.flows(closed, list(tree.model.elements[k].ends))[0]
        for other in np.flatnonzero(np.abs(flows[:, 0] - flows[:, 1]) > _CARRIES):
            yield closed ^ np.isin(every, (k, other))


def _wrong_sections(tree: ModelSections, now: Reduced) -> Iterator[Difference]:
    celsius = round(now.common.celsius)
    for k in np.flatnonzero(now.of_sections > SIGNIFICANT).tolist():
        ends, sigmas = (tree.vertices[tree.parent[k]], tree.vertices[k]), sigmas_of(now.of_sections[k])
        subject, found = f"the section {'–'.join(ends)}", f"{in_ohms(tree.z[k])} in the grid"
        if names := _names(tree, now.shares[k]):
            warmed = f", which is {in_ohms(now.expected[k])} at {celsius} °C" if celsius != ON_FILE else ""
            text = f"{subject} has {in_ohms(now.on_file[k])} on file{warmed}, but {found}; on file it is "
            yield Difference("impedance", ends, names, sigmas, text + ", ".join(names))
        else:
            yield Difference("missing", ends, [], sigmas, f"{subject} has {found}, but is not on file, {_UNEXPLAINED}")


def _wrong_vertices(tree: ModelSections, now: Reduced) -> Iterator[Difference]:
    for k in np.flatnonzero(now.of_vertices > SIGNIFICANT).tolist():
        meters = listed(tree.meters[each] for each in np.flatnonzero(tree.pairs[k].any(axis=0)))
        names = _names(tree, now.shares[tree.parent == k].max(axis=0))
        text = f"the paths to {meters} part at {tree.vertices[k]} in the grid, but elsewhere on file, {_UNEXPLAINED}"
        yield Difference("missing", None, names, sigmas_of(now.of_vertices[k]), text)


def _wrong_taps(tree: ModelSections, now: Reduced) -> Iterator[Difference]:
    for section, shares in zip(tree.sections, now.shares, strict=True):
        inside = [tree.model.elements[k] for k in np.flatnonzero(shares > _CARRIES)]
        yield from tap_of_section(section, [each for each in inside if each.kind == "transformer"])


def _names(tree: ModelSections, shares: Real) -> list[str]:
    """Of the elements that have these shares in a section, the largest part first."""
    parts = shares / np.abs([each.y for each in tree.model.elements])
    inside = (shares > _CARRIES) | (parts > _CARRIES * parts.sum() + 1e-9)
    return [tree.model.elements[k].name for k in np.argsort(-parts) if inside[k]]
