"""The ratios that an estimate shows between two meters, against the taps on file."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamid.formats.result import Difference, Result
from streamid.planning.differences import is_wrong_ratio, nearest_ratio, wrong_tap
from streamid.planning.model import Element, PlanningModel
from streamid.planning.reduction import Network

_NUDGE = 1.001  # of an element's ratio, to learn its part in the ratio between the meters
_LEAST_PART = 0.05


def with_found_taps(result: Result, model: PlanningModel) -> tuple[list[Element], list[Difference]]:
    """The elements with their taps where the estimate puts them, and the taps that are wrong on file."""
    elements, found, moved = list(model.elements), list[Difference](), set[int]()
    place = dict(zip(result.nodes, model.find(result.nodes), strict=True))
    # A branch around a junction may cross several transformers, and then states the ratio of only one.
    direct = {frozenset((each.from_bus, each.to_bus)) for each in result.sections or result.branches}
    for branch in result.branches:
        if not (branch.ratio and branch.ratio_sd and {branch.from_bus, branch.to_bus} in direct):
            continue
        ends = [place[branch.from_bus], place[branch.to_bus]]
        between = {k: elements[k] for k in _between(model, ends, list(place.values()))}
        if not (on_file := _ratio_without_load(between, ends)):
            continue
        ratio, deviation = nearest_ratio(branch.ratio, branch.ratio_sd, on_file)
        if not is_wrong_ratio(ratio, deviation, on_file):
            continue
        if not (powers := _to_blame(between, ends, on_file)) or moved & powers.keys():
            continue
        moved |= powers.keys()
        for k, power in powers.items():
            elements[k] = _tapped(elements[k], (ratio / on_file) ** power)
        if len(powers) == 1:
            own = abs(elements[k].ratio)
            found.append(wrong_tap(between[k], own, own * deviation / ratio))
        else:
            names = [elements[k].name for k in powers]
            bank = Element(f"the bank of {' and '.join(names)}", "transformer", between[k].ends, 0, True, ratio=on_file)
            found.append(replace(wrong_tap(bank, ratio, deviation), candidates=names))
    return elements, found


def _between(model: PlanningModel, ends: list[int], measured: list[int]) -> list[int]:
    """The closed elements that join two meters directly, or that touch the junctions which do."""
    closed = np.flatnonzero([each.closed for each in model.elements])
    pairs = np.array([model.elements[k].ends for k in closed], np.int32).reshape(-1, 2)
    inner = pairs[~np.isin(pairs, measured).any(axis=1)]
    group = connected_components(coo_array((np.ones(len(inner)), inner.T), (len(model.buses),) * 2), directed=False)[1]
    beside = [group[pairs[(pairs == end).any(axis=1)]] for end in ends]
    shared = np.isin(group[pairs], np.setdiff1d(np.intersect1d(*beside), group[measured]))
    return closed[shared.any(axis=1) | np.isin(pairs, ends).all(axis=1)].tolist()


def _ratio_without_load(elements: dict[int, Element], ends: list[int]) -> float:
    """The first end's voltage over the second's, or 0 if nothing joins them. Parallel transformers share one."""
    buses = {bus: k for k, bus in enumerate(dict.fromkeys([*ends, *(b for e in elements.values() for b in e.ends)]))}
    own = [replace(each, ends=(buses[each.ends[0]], buses[each.ends[1]])) for each in elements.values()]
    y = Network(own, len(buses), [0, 1]).reduce(np.array([each.y for each in own], complex)).y
    return float(abs(y[1, 1] / y[1, 0])) if y[1, 0] else 0


def _to_blame(elements: dict[int, Element], ends: list[int], on_file: float) -> dict[int, float]:
    """The transformers that set the ratio, and the power of its error that each has. Of several in series, none."""
    parts = {}
    for k, each in elements.items():
        if each.kind == "transformer":
            nudged = _ratio_without_load(elements | {k: replace(each, ratio=each.ratio * _NUDGE)}, ends)
            if abs(part := np.log(nudged / on_file) / np.log(_NUDGE)) > _LEAST_PART:
                parts[k] = part
    parts = {k: part for k, part in parts.items() if elements[k].tap} or parts
    total = sum(map(abs, parts.values()))
    return {k: np.sign(part) / total for k, part in parts.items()} if total < 1 + _LEAST_PART else {}


def _tapped(element: Element, factor: float) -> Element:
    if not element.tap:
        return replace(element, ratio=element.ratio * factor)
    step = element.tap.at(abs(element.ratio) * factor)
    return replace(element, ratio=step.ratio, y=step.y)
