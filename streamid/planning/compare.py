"""Where a planning model differs from an estimate.

The model is Kron-reduced to the measured buses, and its resistances are given the temperatures that fit. A change of
one element changes that matrix by one known pattern, whatever its size, so the elements are tried one at a time
against what is still unexplained. A tree between few meters is compared in by_sections.py instead.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamid.errors import StreamidError, listed, quoted
from streamid.formats.result import Difference, Result
from streamid.planning.by_phases import compare_phases
from streamid.planning.by_sections import compare_sections
from streamid.planning.differences import CLOSE, SIGNIFICANT, Comparison, in_ohms, switched
from streamid.planning.fit import Linearised, Problem, State
from streamid.planning.model import Element, PlanningModel
from streamid.planning.reduction import Network
from streamid.planning.taps import with_found_taps
from streamid.planning.temperature import ON_FILE

# What a free admittance must gain over a switch to be preferred. A line that is not on file could be in many places.
_PRICES = {"line": CLOSE, "transformer": CLOSE, "impedance": CLOSE, "unknown": 2.5 * CLOSE, "switch": np.inf}
_MOST = 200  # differences, beyond which the model is of another grid
_MOST_RETRIED = 20  # differences, up to which each new one has all the earlier ones tried again
_MOST_UNKNOWN = 5000  # places tried for lines that are not on file


@dataclass(frozen=True)
class _Edit:
    element: int
    free: complex  # its admittance, or 0 if it is only switched
    gain: float  # of χ²
    rivals: tuple[int, ...]


def compare(result: Result, model: PlanningModel) -> list[Difference]:
    """The differences, the surest first."""
    return comparison(result, model).differences


def comparison(result: Result, model: PlanningModel) -> Comparison:
    if result.y is None or not result.branches:
        raise StreamidError("the result has no lines to compare")
    model = model.with_names_of(list(result.meters or result.nodes))
    if result.branches[0].phases:
        return compare_phases(result, model)
    if (result.has_unmetered_load or any(each.kind == "regulator" for each in result.sections)) and (
        by_sections := compare_sections(result, model)
    ):
        return by_sections
    if strange := {end for each in result.branches for end in (each.from_bus, each.to_bus)} - set(result.nodes):
        raise StreamidError(f"the result has branches to {listed(map(quoted, strange))}, but no such `nodes`")
    model = model.joined_to(result.nodes)
    measured = model.find(result.nodes)
    elements, taps = with_found_taps(result, model)
    elements += _unknown_lines(result, model.buses, elements, measured)
    network = Network(elements, len(model.buses), measured, model.shunts)
    edits, point = _Search(Problem(result, elements, network, weather=True), elements).run()
    if not point.common.is_plausible:
        edits, point = _Search(Problem(result, elements, network, weather=False), elements).run()
    found = [*taps, *(_describe(edit, point, elements, model.buses) for edit in edits)]
    return Comparison(
        sorted(found, key=lambda each: -each.sigmas), point.common.celsius if point.common.lines else None
    )


class _Search:
    def __init__(self, problem: Problem, elements: list[Element]) -> None:
        self._problem, self._prices = problem, np.array([_PRICES[each.kind] for each in elements])
        self._is_on_file = np.array([each.kind != "unknown" for each in elements])

    def run(self) -> tuple[list[_Edit], Linearised]:
        problem, edits = self._problem, dict[int, _Edit]()
        point = problem.fit(problem.on_file)
        for _ in range(_MOST):
            if not (best := self._best(point, edits)):
                break
            count, edits[best.element] = len(edits), best
            point = problem.fit(self._edited(point, best))
            # An earlier one may have stood in for this one, and this one was chosen at temperatures that it had bent.
            for k in list(edits) if len(edits) < _MOST_RETRIED else [best.element]:
                before = edits.pop(k)
                without = Linearised(problem, self._restored(point, k))
                if again := self._best(without, edits):
                    edits[again.element] = again
                if not again or (again.element, bool(again.free)) != (k, bool(before.free)):
                    point = problem.fit(self._edited(without, again) if again else without.state)
            if len(edits) <= count and best.element not in edits:
                break
        return list(edits.values()), point

    def _edited(self, point: Linearised, edit: _Edit) -> State:
        closed = bool(edit.free) or not point.state.closed[edit.element]
        return point.state.with_element(edit.element, closed, edit.free, point.common.celsius)

    def _restored(self, point: Linearised, k: int) -> State:
        return point.state.with_element(k, self._problem.on_file.closed[k], 0, point.common.celsius)

    def _best(self, point: Linearised, edits: dict[int, _Edit]) -> _Edit | None:
        by_switch, by_fit, fitted = point.gains()
        switches = (by_switch >= by_fit - self._prices) & self._is_on_file
        merit = np.where(switches, by_switch, by_fit - self._prices)
        merit[list(edits)] = -np.inf
        k = int(merit.argmax())
        if (gain := float(merit[k] + CLOSE * ~switches[k])) < SIGNIFICANT:
            return None
        rivals = tuple(int(j) for j in np.flatnonzero(merit > merit[k] - CLOSE) if j != k)
        return _Edit(k, 0 if switches[k] else complex(fitted[k]), gain, rivals)


def _unknown_lines(result: Result, buses: list[str], elements: list[Element], measured: list[int]) -> list[Element]:
    """Wherever the estimate has a line that the model lacks: between its ends, or from one to a junction."""
    assert result.y is not None
    network = Network(elements, len(buses), measured)
    on_file = network.reduce(np.array([each.y * each.closed for each in elements], complex)).y
    lacking = (result.y != 0) & (np.abs(on_file) < 1e-3 * np.abs(result.y))
    pairs = [(measured[a], measured[b]) for a, b in np.argwhere(np.triu(lacking, 1))]
    pairs += [(measured[a], int(b)) for a in np.flatnonzero(lacking.sum(axis=0) > 1) for b in network.hidden]
    return [Element(f"a line {buses[a]}–{buses[b]}", "unknown", (a, b), 0, False) for a, b in pairs[:_MOST_UNKNOWN]]


def _describe(edit: _Edit, point: Linearised, elements: list[Element], buses: list[str]) -> Difference:
    element, y, celsius = elements[edit.element], complex(point.y[edit.element]), round(point.common.celsius)
    names = [elements[j].name for j in (edit.element, *edit.rivals)]
    subject = f"one of {', '.join(names)}" if edit.rivals else element.name
    when = f" at {celsius} °C" if celsius != ON_FILE else ""
    kind: Any
    if not y:
        kind, text = switched(element)
    elif element.kind == "unknown":
        kind, text = "missing", f"is not on file, but there, with {in_ohms(1 / y)}{when}"
    elif not element.closed:
        kind, text = "closed", "is open on file, but closed" + (f", with {in_ohms(1 / y)}{when}" if edit.free else "")
    else:
        kind, expected = "impedance", 1 / element.y + element.ohms_per_kelvin * (celsius - ON_FILE)
        if edit.rivals:
            text = f"is off by {in_ohms(1 / y - expected)}{when}; an unmetered junction hides which"
        else:
            warmed = f", which is {in_ohms(expected)}{when}" if when else ""
            text = f"has {in_ohms(1 / element.y)} on file{warmed}, but {in_ohms(1 / y)} in the grid"
    ends = buses[element.ends[0]], buses[element.ends[1]]
    return Difference(kind, ends, names, round(float(np.sqrt(edit.gain)), 1), f"{subject} {text}")
