"""What the hypotheses share: shortlists, and the fit of a step in some of the model's parameters."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid.estimation.refined.model import Model
from streamid.tracking.diagnosis import Step
from streamid.tracking.evidence import Evidence, Supposition, Trial

_SHORTLIST = 4  # hypotheses of one kind


@dataclass(frozen=True)
class Stepped:
    """A model after a step."""

    model: Model
    step: Step
    trial: Trial

    def trace(self, terms: Index) -> tuple[complex, float]:
        """The step of the matrix with these terms, summed over the phases, and its variance."""
        weights = self.model.layout.trace
        return complex(self.step.size[terms] @ weights), float(self.step.variance[terms] @ weights)


def shortlist(gains: Real, count: int = _SHORTLIST) -> list[int]:
    """Where the largest gains are, as far as they are above zero."""
    return [k for k in np.argsort(-gains)[:count].tolist() if gains[k] > 0]


def terms(model: Model, span: slice, elements: Index | list[int]) -> Index:
    """Where the terms of these buses' shunts, or of these sections' impedances, stand among the parameters."""
    count = len(model.layout.basis)
    return (span.start + count * np.array(elements, int)[:, None] + np.arange(count)).ravel()


def fit_step(evidence: Evidence, model: Model, free: Index, deviation: Real, first: Complex | None = None) -> Stepped:
    """The step of the parameters `free`, starting at `first`. `deviation` is how large it is expected to be."""
    step, variance = np.zeros(len(model.parameters), complex), np.zeros(len(model.parameters))
    step[free] = 0 if first is None else first
    trial = evidence.trial(Supposition(model.moved(step) if step.any() else model, free, deviation))
    step[free] += trial.step
    variance[free] = trial.covariance.diagonal().real
    return Stepped(model.moved(step), Step(step, variance), trial)


def through_loop(step: Complex, own: Complex, model: Model) -> Complex:
    """The terms of a step that acts as this one does to first order, given the circuit's `own` response (phase, phase).

    A step δ acts as δ (1 − own δ)⁻¹, since it changes the very voltage or current that it multiplies.
    """
    linear = model.layout.matrices(step)
    return model.layout.terms(linear @ np.linalg.inv(np.eye(len(own)) + own @ linear))
