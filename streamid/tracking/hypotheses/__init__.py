"""The kinds of cause. Each module's `propose` gives the few hypotheses of its kind that are worth fitting."""

from collections.abc import Callable, Iterable

from streamid.tracking.diagnosis import Hypothesis
from streamid.tracking.evidence import Evidence
from streamid.tracking.hypotheses import capacitor, clock, erratic, impedance, outage, ratio, switching, tap

KINDS: tuple[Callable[[Evidence], Iterable[Hypothesis]], ...] = tuple(
    kind.propose for kind in (capacitor, clock, erratic, impedance, outage, ratio, switching, tap)
)
