"""An unmetered capacitor bank or reactor was switched. That is no event, and the lines are what they were."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.evidence import Evidence, Supposition, angle_price
from streamid.tracking.hypotheses.fitting import fit_step, shortlist, terms, through_loop
from streamid.tracking.thresholds import PRICES

_WIDTH = 0.03  # radians, by which its current may differ from a purely reactive one
_OTHER_LOAD = 24  # what it costs at most to be any other steady load


@dataclass(frozen=True)
class Capacitor:
    promise: float
    bus: int
    first: Complex  # the terms of its admittance

    def fit(self, evidence: Evidence) -> Diagnosis:
        model = evidence.model
        free = terms(model, model.spans.shunts, [self.bus])
        deviation = np.full(len(free), np.abs(self.first).max())
        found = fit_step(evidence, model, free, deviation, self.first)
        angle = angle_price(*found.trace(free), 1j, _WIDTH)
        # Its current may be larger than any change that a young model has seen, and show where that model is wrong.
        amperes = np.abs(self.first).max() * evidence.baseline.scale[model.layout.nodes :].max()
        anywhere = amperes**2 * evidence.baseline.ampere_covariance
        elsewhere = evidence.trial(Supposition(found.model, free, deviation, jump_noise=anywhere))
        trial = min(found.trial, elsewhere, key=lambda each: (not each.fits, each.score))
        return Diagnosis(
            score=trial.score + PRICES["capacitor"] + min(angle, _OTHER_LOAD), fits=trial.fits, step=found.step
        )


def propose(evidence: Evidence) -> Iterator[Capacitor]:
    model = evidence.model
    steps = evidence.steps(model.spans.shunts, len(model.layout.basis))
    gains = steps.statistic - PRICES["capacitor"]
    for bus in shortlist(gains, 2):
        yield Capacitor(gains[bus], bus, through_loop(steps.estimate[bus], model.circuit.own[bus, :, bus], model))
