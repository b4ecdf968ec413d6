"""A result's sections as a tree that hangs from the source."""

from collections.abc import Sequence

import numpy as np

from streamid.formats.result import Branch, Section


def ohms(line: Branch) -> complex:
    """Of a line of the positive sequence."""
    return complex(*np.ravel([line.r_ohm, line.x_ohm]))


def outwards(sections: Sequence[Section], source: str) -> list[tuple[str, str, Section]]:
    """Each with its near and its far end, after the one that feeds it. A section that closes a loop is left out."""
    found, reached = [], [source]
    for near in reached:
        for each in sections:
            ends = each.from_bus, each.to_bus
            if near in ends and (far := ends[ends[0] == near]) not in reached:
                reached.append(far)
                found.append((near, far, each))
    return found
