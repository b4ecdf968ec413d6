"""Which hypothesis explains the suspect tuples."""

from collections import defaultdict
from contextlib import suppress
from itertools import zip_longest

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
    return found[:1] if found and found[0].is_normal else list(close.values())


def _diagnoses(evidence: Evidence, normal: Diagnosis) -> list[Diagnosis]:
    """The kinds take turns with their most promising hypotheses. Then the best one's neighbours are fitted.

    A hypothesis is passed over if it could not come close, or if the first few of its kind did far worse than one
    that blames nothing, such as a capacitor's.
    """
    found, tried, gained = [normal], list[Hypothesis](), 0.0 if normal.fits else -np.inf

    def fit(hypothesis: Hypothesis) -> Diagnosis | None:
        tried.append(hypothesis)
        with suppress(Diverged), watched():
            found.append(hypothesis.fit(evidence))
            return found[-1]
        return None

    kinds: dict[type, list[Hypothesis]] = defaultdict(list)
    for each in sorted(propose(evidence), key=lambda each: -each.promise)[: thresholds.MOST_FITTED // 2]:
        kinds[type(each)].append(each)
    best_of = dict.fromkeys(kinds, np.inf)  # the least score of each
    for turn, hypotheses in enumerate(zip_longest(*kinds.values())):
        for hypothesis in filter(None, hypotheses):
            kind, harmless = type(hypothesis), [each.score for each in found[1:] if each.fits and not each.blames]
            is_beaten = (
                turn >= thresholds.TRIES and best_of[kind] > min(harmless, default=np.inf) + 3 * thresholds.MARGIN
            )
            if is_beaten or hypothesis.promise < gained - 3 * thresholds.MARGIN:
                continue
            if diagnosis := fit(hypothesis):
                best_of[kind] = min(best_of[kind], diagnosis.score)
                if diagnosis.fits:
                    gained = max(gained, min(normal.score - diagnosis.score, hypothesis.promise))
    while len(tried) < thresholds.MOST_FITTED:
        best = min(found, key=lambda each: each.score)
        if not (untried := [each for each in best.neighbours if each not in tried]):
            break
        fit(untried[0])
    return found
