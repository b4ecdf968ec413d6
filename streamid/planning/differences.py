"""What both ways of comparing share: when a difference counts, and how it is worded."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from streamid.arrays import Mask
from streamid.formats.result import Difference, Section
from streamid.planning.model import Element, PlanningModel

SIGNIFICANT = 40  # of χ² with two degrees of freedom, which chance gives an element once in 5e8 times
CLOSE = 20  # an explanation that leaves no more than this above the best is a candidate too
_RATIO_SIGMAS = 4


@dataclass(frozen=True)
class Comparison:
    differences: list[Difference]  # the surest first
    celsius: float | None  # the lines' mean temperature; None if no plausible one fits, and they were taken at 20 °C


def switched(element: Element) -> tuple[Literal["open", "closed", "extra"], str]:
    """The kind and the words for an element that is not in the position on file."""
    if not element.closed:
        return "closed", "is open on file, but closed"
    if element.has_switch:
        return "open", "is closed on file, but open"
    return "extra", "is on file, but open or not there"


def switch_positions(model: PlanningModel, before: Mask, rivals: list[Mask], gain: float) -> Iterator[Difference]:
    """What the first of these states has closed and opened. An element with a switch is the likelier to be open."""
    for was_closed in (False, True):
        toggled = np.array([(each != before) & (before == was_closed) for each in rivals])
        if toggled[0].any():
            elements = [model.elements[k] for k in dict.fromkeys(np.nonzero(toggled)[1].tolist())]
            elements.sort(key=lambda each: not each.has_switch)
            names, (kind, text) = [each.name for each in elements], switched(replace(elements[0], closed=was_closed))
            subject = f"one of {', '.join(names)}" if len(names) > 1 else names[0]
            a, b = (model.buses[end] for end in elements[0].ends)
            text = f"{subject} {text}, which explains the tree between the meters"
            yield Difference(kind, (a, b), names, sigmas_of(max(gain, SIGNIFICANT)), text)


def sigmas_of(chi_square: float) -> float:
    return round(float(np.sqrt(chi_square)), 1)


def nearest_ratio(ratio: float, deviation: float, on_file: float) -> tuple[float, float]:
    """A result's ratio is high over low, and a transformer on file may face the other way."""
    return (ratio, deviation) if (ratio - 1) * (on_file - 1) >= 0 else (1 / ratio, deviation / ratio**2)


def is_wrong_ratio(ratio: float, deviation: float, on_file: float) -> bool:
    return abs(ratio - on_file) > _RATIO_SIGMAS * deviation


def tap_of_section(section: Section, transformers: list[Element]) -> Iterator[Difference]:
    """The difference, if the section has just one transformer on file, and that has another ratio."""
    if section.kind != "regulator" and len(transformers) == 1 and section.ratio and section.ratio_sd:
        ratio, deviation = nearest_ratio(section.ratio, section.ratio_sd, on_file := abs(transformers[0].ratio))
        if is_wrong_ratio(ratio, deviation, on_file):
            yield wrong_tap(transformers[0], ratio, deviation)


def wrong_tap(element: Element, ratio: float, deviation: float) -> Difference:
    text = f"{element.name} has the ratio {abs(element.ratio):.4g} on file, but {ratio:.4g} ± {deviation:.2g}"
    if element.tap:
        text += f": its tap is near {element.tap.at(ratio).position:z.1f}, not {element.tap.position:g}"
    return Difference("tap", None, [element.name], round(abs(ratio - abs(element.ratio)) / deviation, 1), text)


def in_ohms(z: complex) -> str:
    return f"{z.real:.4g} {'−' if z.imag < 0 else '+'} j{abs(z.imag):.4g} Ω"
