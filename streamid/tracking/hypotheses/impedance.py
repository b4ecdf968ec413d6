"""One section has another impedance, as after a repair, or when one of two parallel circuits is switched."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.evidence import Evidence, angle_price
from streamid.tracking.hypotheses.fitting import fit_step, shortlist, terms, through_loop
from streamid.tracking.thresholds import PRICES, SWING

_WIDTH = 0.3  # radians, by which the step may differ in angle from the impedance itself
_LARGEST = 10  # times the old impedance. More is an opening, or a sensor's error.


@dataclass(frozen=True)
class Impedance:
    promise: float
    section: int
    first: Complex  # the terms of the step

    def fit(self, evidence: Evidence) -> Diagnosis:
        model = evidence.model
        free = terms(model, model.spans.impedances, [self.section])
        found = fit_step(evidence, model, free, np.full(len(free), np.abs(self.first).max()), self.first)
        old, (step, variance) = complex(np.sum(model.parameters[free] * model.layout.trace)), found.trace(free)
        is_a_line = abs(step) < _LARGEST * abs(old) and (1 + step / old).real > -3 * np.sqrt(variance) / abs(old)
        return Diagnosis(
            score=found.trial.score + PRICES["impedance"] + angle_price(step, variance, old, _WIDTH),
            fits=found.trial.fits and is_a_line,
            blames=("impedance", self.section),
            model=found.model,
            is_event=bool(abs(step) > SWING * abs(old)),
            step=found.step,
        )


def propose(evidence: Evidence) -> Iterator[Impedance]:
    model = evidence.model
    steps = evidence.steps(model.spans.impedances, len(model.layout.basis))
    gains = steps.statistic - PRICES["impedance"]
    for section in shortlist(gains):
        element = model.network.vertices + section
        first = through_loop(steps.estimate[section], model.circuit.own[element, :, element], model)
        yield Impedance(gains[section], section, first)
