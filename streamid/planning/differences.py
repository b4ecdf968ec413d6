"""What both ways of comparing share: when a difference counts, and how it is worded."""

from dataclasses import dataclass
from typing import Literal

from streamid.formats.result import Difference
from streamid.planning.model_file import Element

SIGNIFICANT = 40  # of χ² with two degrees of freedom, which chance gives an element once in 5e8 times
CLOSE = 20  # an explanation that leaves no more than this above the best is a candidate too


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


def wrong_tap(element: Element, ratio: float, deviation: float) -> Difference:
    text = f"{element.name} has the ratio {abs(element.ratio):.4g} on file, but {ratio:.4g} ± {deviation:.2g}"
    if element.tap:
        position, step = element.tap
        text += f": its tap is near {position + (ratio / abs(element.ratio) - 1) / step:.1f}, not {position:g}"
    return Difference("tap", None, [element.name], round(abs(ratio - abs(element.ratio)) / deviation, 1), text)


def in_ohms(z: complex) -> str:
    return f"{z.real:.4g} {'−' if z.imag < 0 else '+'} j{abs(z.imag):.4g} Ω"
