"""Where a planning model differs from an estimate.

The model is Kron-reduced to the measured buses. A change of one element changes that matrix by one known pattern,
whatever its size, so the elements are tried one at a time against what is still unexplained.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex, Real
from streamid.errors import StreamidError
from streamid.formats.result import Branch, Difference, Result
from streamid.planning.model_file import Element, PlanningModel

_SIGNIFICANT = 20  # squared standard deviations, which chance gives an element once in 1e8 times
_CLOSE = 10  # an explanation that leaves no more than this above the best is a candidate too
_MOST = 200


@dataclass(frozen=True)
class _Edit:
    y: complex  # what the element's admittance really is
    gain: float
    rivals: tuple[int, ...]


def compare(result: Result, model: PlanningModel) -> list[Difference]:
    """The differences, the surest first."""
    if result.y is None or not result.branches:
        raise StreamidError("the result has no lines to compare")
    if result.branches[0].phases:
        raise StreamidError("a three-phase result cannot be compared with a balanced model")
    measured = model.find(result.nodes)
    elements, taps = list(model.elements), []
    place = dict(zip(result.nodes, measured, strict=True))
    for branch in result.branches:
        ends = {place[branch.from_bus], place[branch.to_bus]}
        for k in (
            k
            for k, each in enumerate(elements)
            if each.kind == "transformer" and each.closed and set(each.ends) == ends
        ):
            if branch.ratio and branch.ratio_sd and abs(branch.ratio - abs(elements[k].ratio)) > 4 * branch.ratio_sd:
                taps.append(_wrong_tap(elements[k], branch.ratio, branch.ratio_sd))
                elements[k] = _tapped(elements[k], branch.ratio)
    search = _Search(result, model, elements, measured)
    found = [*taps, *(search.describe(k, edit) for k, edit in search.run().items())]
    return sorted(found, key=lambda each: -each.sigmas)


class _Search:
    def __init__(self, result: Result, model: PlanningModel, elements: list[Element], measured: list[int]) -> None:
        assert result.y is not None
        self._y, self._weights, self._measured = result.y, _weights(result), measured
        self._hidden = np.setdiff1d(np.arange(len(model.buses)), measured)
        self._buses, self._elements = model.buses, elements
        self._add_unknown_lines()
        self._on_file, self._kinds = np.array([each.y for each in elements]), np.array([each.kind for each in elements])

    def run(self) -> dict[int, _Edit]:
        edits: dict[int, _Edit] = {}
        while len(edits) < _MOST and (best := self._best(edits)):
            edits[best[0]] = best[1]
            for k in list(edits) if len(edits) < 20 else ():  # An earlier one may have stood in for this one.
                others = {j: edit for j, edit in edits.items() if j != k}
                again = self._best(others)
                edits = others | dict([again] if again else [])
            if best[0] not in edits:
                break
        return edits

    def describe(self, k: int, edit: _Edit) -> Difference:
        element, sigmas = self._elements[k], round(float(np.sqrt(2 * edit.gain)), 1)
        names = [self._elements[j].name for j in (k, *edit.rivals)]
        subject = f"one of {', '.join(names)}" if edit.rivals else element.name
        ends = self._buses[element.ends[0]], self._buses[element.ends[1]]
        if not edit.y:
            kind, text = (
                ("open", "is closed on file, but open")
                if element.has_switch
                else ("extra", "is on file, but open or not there")
            )
        elif element.kind == "unknown":
            kind, text = "missing", f"is not on file, but there, with {_ohms(1 / edit.y)}"
        elif not element.closed:
            kind, text = (
                "closed",
                "is open on file, but closed" + ("" if edit.y == element.y else f", with {_ohms(1 / edit.y)}"),
            )
        elif edit.rivals:
            kind, text = (
                "impedance",
                f"is off by {_ohms(1 / edit.y - 1 / element.y)}; an unmetered junction hides which",
            )
        else:
            kind, text = "impedance", f"has {_ohms(1 / element.y)} on file, but {_ohms(1 / edit.y)}"
        return Difference(kind, ends, names, sigmas, f"{subject} {text}")  # type: ignore[arg-type]

    def _add_unknown_lines(self) -> None:
        """Wherever the estimate has a line that the model lacks: between its ends, or from one to a junction."""
        lacking = (self._y != 0) & (np.abs(self._reduce({})[0]) < 1e-3 * np.abs(self._y))
        pairs = [(self._measured[a], self._measured[b]) for a, b in np.argwhere(np.triu(lacking, 1))]
        pairs += [(self._measured[a], int(b)) for a in np.flatnonzero(lacking.sum(axis=0) > 1) for b in self._hidden]
        for a, b in pairs[:5000]:
            self._elements.append(Element(f"a line {self._buses[a]}–{self._buses[b]}", "unknown", (a, b), 0, False))

    def _reduce(self, edits: dict[int, _Edit]) -> tuple[Complex, Complex, Complex, Complex, Complex]:
        """The reduced Y, and each element's admittance, its pattern's two sides, and the impedance around it."""
        count, keep, gone = len(self._elements), np.array(self._measured), self._hidden
        ends = np.array([each.ends for each in self._elements]).reshape(count, 2)
        right = np.zeros((len(self._buses), count), complex)
        right[ends[:, 0], range(count)] = [1 / each.ratio for each in self._elements]
        right[ends[:, 1], range(count)] = -1
        left = right.conj()
        now = np.array(
            [edits[k].y if k in edits else each.y * each.closed for k, each in enumerate(self._elements)], complex
        )
        y = (left * now) @ right.T
        inside = np.linalg.inv(y[np.ix_(gone, gone)] + 1e-9 * np.eye(len(gone)))  # a part of the model may be cut off
        into, out_of = y[np.ix_(keep, gone)] @ inside, inside @ y[np.ix_(gone, keep)]
        around = np.sum(right[gone] * (inside @ left[gone]), axis=0)
        reduced = y[np.ix_(keep, keep)] - into @ y[np.ix_(gone, keep)]
        return reduced, now, left[keep] - into @ left[gone], right[keep] - out_of.T @ right[gone], around

    def _best(self, edits: dict[int, _Edit]) -> tuple[int, _Edit] | None:
        reduced, now, left, right, around = self._reduce(edits)
        pull = np.sum(left.conj() * ((self._weights * (self._y - reduced)) @ right.conj()), axis=0)
        size = np.sum(np.abs(left) ** 2 * (self._weights @ np.abs(right) ** 2), axis=0) + 1e-100
        on_file, kinds = self._on_file, self._kinds
        with np.errstate(all="ignore"):
            fitted, toggled = now + pull / (size - pull * around), np.where(now == 0, on_file, 0)
            effect = (toggled - now) / (1 + (toggled - now) * around)
            by_toggle = np.nan_to_num(2 * (effect.conj() * pull).real - np.abs(effect) ** 2 * size, nan=-np.inf)
            by_fit = np.abs(pull) ** 2 / size - _CLOSE * (1 + 1.5 * (kinds == "unknown"))
            # Between measured buses the estimate stands as it is. Behind a junction, a line cannot be negative.
            possible = (kinds != "switch") & ((around == 0) | (np.abs(np.angle(fitted) + np.pi / 4) < 1.2))
        by_fit = np.where(possible, by_fit, -np.inf)
        toggles = (by_toggle >= by_fit) & (kinds != "unknown")
        gain = np.where(toggles, by_toggle, by_fit)
        gain[list(edits)] = -np.inf
        if not len(gain) or gain[k := int(gain.argmax())] + _CLOSE * ~toggles[k] < _SIGNIFICANT:
            return None
        rivals = tuple(int(j) for j in np.flatnonzero(gain > gain[k] - _CLOSE) if j != k)
        return k, _Edit(complex(toggled[k] if toggles[k] else fitted[k]), float(gain[k] + _CLOSE * ~toggles[k]), rivals)


def _weights(result: Result) -> Real:
    """One over the variance of each entry above the diagonal. An absent line could be a few of their deviations."""
    assert result.y is not None
    place, variance = {node: k for k, node in enumerate(result.nodes)}, np.zeros(result.y.shape)
    for branch, relative in zip(result.branches, _relative_variances(result.branches), strict=True):
        a, b = sorted((place[branch.from_bus], place[branch.to_bus]))
        variance[a, b] = (relative + branch.doubtful) * abs(result.y[a, b]) ** 2
    largest = np.maximum(variance.max(axis=0), variance.max(axis=1))
    return np.triu(1 / np.where(variance > 0, variance, 25 * np.sqrt(np.outer(largest, largest)) + 1e-30), 1)


def _relative_variances(branches: list[Branch]) -> Iterator[float]:
    for each in branches:
        own = float((np.square(each.r_sd) + np.square(each.x_sd)) / (np.square(each.r_ohm) + np.square(each.x_ohm)))
        yield own + ((each.ratio_sd / each.ratio) ** 2 if each.ratio and each.ratio_sd else 0)


def _tapped(element: Element, ratio: float) -> Element:
    change = ratio / abs(element.ratio)
    on_low_side = element.tap is not None and element.tap[1] < 0  # which the impedance is referred to
    return replace(element, ratio=element.ratio * change, y=element.y * (change**2 if on_low_side else 1))


def _wrong_tap(element: Element, ratio: float, deviation: float) -> Difference:
    text = f"{element.name} has the ratio {abs(element.ratio):.4g} on file, but {ratio:.4g} ± {deviation:.2g}"
    if element.tap:
        position, step = element.tap
        text += f": its tap is near {position + (ratio / abs(element.ratio) - 1) / step:.1f}, not {position:g}"
    return Difference("tap", None, [element.name], round(abs(ratio - abs(element.ratio)) / deviation, 1), text)


def _ohms(z: complex) -> str:
    return f"{z.real:.4g} {'−' if z.imag < 0 else '+'} j{abs(z.imag):.4g} Ω"
