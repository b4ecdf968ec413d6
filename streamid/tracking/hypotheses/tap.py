"""The tap changer of a transformer within the measured area has moved."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Index
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.evidence import Evidence, angle_price
from streamid.tracking.hypotheses.fitting import fit_step, terms
from streamid.tracking.thresholds import PRICES

_WIDTH = 0.05  # radians, by which the step may differ from a real one
_STEP = 0.03  # of the ratio, and of the impedance


@dataclass(frozen=True)
class Tap:
    promise: float
    section: int
    ratios: Index  # where its α and β stand among the parameters

    def fit(self, evidence: Evidence) -> Diagnosis:
        model, entries = evidence.model, len(self.ratios) // 2
        free = np.append(self.ratios, terms(model, model.spans.impedances, [self.section]))
        ratio = model.parameters[self.ratios]
        deviation = _STEP * np.append(
            np.abs(ratio) + 1e-9, np.full(len(free) - 2 * entries, model.network.sizes[self.section])
        )
        first = fit_step(evidence, model, free, deviation).step.size[free]
        first[entries : 2 * entries] = first[:entries]
        found = fit_step(evidence, model, free, deviation, first)
        along = ratio[:entries].conj() / np.linalg.norm(ratio[:entries]) ** 2
        step, variance = (
            found.step.size[free[:entries]] @ along,
            found.step.variance[free[:entries]] @ np.abs(along) ** 2,
        )
        return Diagnosis(
            score=found.trial.score + PRICES["return"] + angle_price(step, variance, 1, _WIDTH),
            fits=found.trial.fits,
            blames=("impedance", self.section),
            model=found.model,
            is_event=True,
            step=found.step,
        )


def propose(evidence: Evidence) -> Iterator[Tap]:
    model = evidence.model
    if model.network.transformers.any():
        sections = np.flatnonzero(model.network.transformers).tolist()
        ratios = np.arange(len(model.parameters))[model.spans.ratios].reshape(len(sections), -1)
        gains = evidence.steps(model.spans.ratios, ratios.shape[1]).statistic - PRICES["return"]
        gains[: len(model.layout.regulators)] = 0  # Their taps may stand anywhere.
        yield from (Tap(*each) for each in zip(gains, sections, ratios, strict=True) if each[0] > 0)
