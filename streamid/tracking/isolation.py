"""Which hypothesis explains the suspect tuples."""

from contextlib import suppress

import numpy as np

from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.tracking import thresholds
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.evidence import Evidence
from streamid.tracking.hypotheses import KINDS



def isolate(evidence: Evidence) -> list[Diagnosis]:
    """The best diagnosis that fits, followed by those that come within the margin and blame something else.

    That nothing has happened needs no margin. Hypotheses are fitted in the order of their promise, until none that is left could come close.
    """
    found, normal, gained = [], evidence.normal, 0.0 if evidence.normal.fits else -np.inf
    if normal.fits:
        found.append(Diagnosis(score=normal.score, fits=True))
    hypotheses = sorted((each for propose in KINDS for each in propose(evidence)), key=lambda each: -each.promise)
    for hypothesis in hypotheses[: thresholds.MOST_FITTED]:
        if hypothesis.promise < gained - 3 * thresholds.MARGIN:
            break
        with suppress(Diverged), watched():
            if (diagnosis := hypothesis.fit(evidence)).fits:
                found.append(diagnosis)
                gained = max(gained, min(normal.score - diagnosis.score, hypothesis.promise))
    found.sort(key=lambda each: each.score)
    close: dict[object, Diagnosis] = {}
    for each in found:
        if each.score < found[0].score + thresholds.MARGIN:
            close.setdefault(each.blames, each)
    return found[:1] if found and found[0].score == normal.score else list(close.values())
