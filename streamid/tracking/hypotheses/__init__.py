"""The kinds of cause. Each module's `propose` gives the few hypotheses of its kind that are worth fitting."""

from collections.abc import Iterator

from streamid.tracking.diagnosis import Hypothesis
from streamid.tracking.evidence import Evidence
from streamid.tracking.hypotheses import (
    capacitor,
    clock,
    erratic,
    impedance,
    outage,
    ratio,
    reconfiguration,
    regulator,
    switching,
    tap,
)


def propose(evidence: Evidence) -> Iterator[Hypothesis]:
    """Beside unmetered load a capacitor's step is normal, and a change of the lines cannot be placed from its jump."""
    of_the_grid = (reconfiguration,) if evidence.model.ports.unmetered else (capacitor, impedance, regulator, switching)
    for kind in (*of_the_grid, clock, erratic, outage, ratio, tap):
        yield from kind.propose(evidence)
