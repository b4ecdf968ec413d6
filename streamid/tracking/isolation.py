"""Which hypothesis explains the suspect tuples."""

from contextlib import suppress

import numpy as np

from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.tracking import thresholds
from streamid.tracking.diagnosis import Diagnosis, Hypothesis
from streamid.tracking.evidence import Evidence
from streamid.tracking.hypotheses import propose


def isolate(evidence: Evidence) -> list[Diagnosis]:
    """The best diagnosis that fits, followed by those that come within the margin and blame something else.

    That nothing has happened needs no margin.
    """
    normal = Diagnosis(score=evidence.normal.score, fits=evidence.normal.fits)
    found = sorted((each for each in _diagnoses(evidence, normal) if each.fits), key=lambda each: each.score)
    if found and {"erratic", "clock"} & set(found[0].faults.values()):  # They explain anything, and more cheaply.
        found = [each for each in found if each.blames == "regulator"] or found
    close: dict[object, Diagnosis] = {}
    for each in found:
        if each.score < found[0].score + thresholds.MARGIN:
            close.setdefault(each.blames, each)
    return [normal] if found and found[0] is normal else list(close.values())


def _diagnoses(evidence: Evidence, normal: Diagnosis) -> list[Diagnosis]:
    """Hypotheses are fitted by their promise until none could come close, and then the best one's neighbours."""
    found, tried, gained = [normal], list[Hypothesis](), 0.0 if normal.fits else -np.inf

    def fit(hypothesis: Hypothesis) -> Diagnosis | None:
        tried.append(hypothesis)
        with suppress(Diverged), watched():
            found.append(hypothesis.fit(evidence))
            return found[-1]
        return None

    proposed = sorted(propose(evidence), key=lambda each: -each.promise)
    for hypothesis in proposed[: thresholds.MOST_FITTED // 2]:
        if hypothesis.promise < gained - 3 * thresholds.MARGIN:
            break
        if (diagnosis := fit(hypothesis)) and diagnosis.fits:
            gained = max(gained, min(normal.score - diagnosis.score, hypothesis.promise))
    while len(tried) < thresholds.MOST_FITTED:
        best = min(found, key=lambda each: each.score)
        if not (untried := [each for each in best.neighbours if each not in tried]):
            break
        fit(untried[0])
    return found
