"""A step regulator that the configuration does not name has moved its taps. No sensor is to blame, and no line."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.evidence import Evidence, Supposition
from streamid.tracking.hypotheses.fitting import shortlist
from streamid.tracking.thresholds import PRICES

_STEP = 0.00625  # of the ratio, as is usual
_ROUGH = 0.01  # of a step, in each voltage; twenty times that in the current
_MOST_STEPS = 4  # at once


@dataclass(frozen=True)
class Regulator:
    promise: float
    section: int
    directions: Complex  # (row, phase): what one step does to the residual

    def fit(self, evidence: Evidence) -> Diagnosis:
        noise = self.directions @ self.directions.conj().T
        changes = np.abs(np.linalg.pinv(self.directions) @ evidence.model.constraint @ np.diff(evidence.z[:, 1:]))
        later = np.mean(changes**2) if changes.size else 0  # since it may go on moving
        # The model has learned nothing of the old ratio, and does not get the new one.
        volts, own, shunts = evidence.model.ports.volts, noise.diagonal().real, evidence.model.network.shunt.sum(axis=0)
        amperes = (20 * _ROUGH) ** 2 * own[~volts].max(initial=0) + np.abs(shunts).max() ** 2 * own[volts].max()
        rough = np.diag(np.where(volts, _ROUGH**2 * own, amperes)) + amperes * evidence.baseline.ampere_covariance
        # While the taps stood still, its idle output could be taken for an unloaded end at its input.
        network, layout, rows = evidence.model.network, evidence.model.layout, evidence.model.ports.rows
        beside = network.adjacency()[network.pairs[self.section]].any(axis=0) & (network.adjacency().sum(axis=1) == 1)
        noise = noise + np.diag(own[volts].max() * (volts & beside[layout.bus_of[rows]]))
        trial = evidence.trial(Supposition(jump_noise=noise + rough, later_noise=later * noise + rough))
        return Diagnosis(score=trial.score + PRICES["regulator"], fits=trial.fits, blames="regulator")


def propose(evidence: Evidence) -> Iterator[Regulator]:
    """The voltages behind a section step by a real share, and the current before it by the same."""
    model, network, view = evidence.model, evidence.model.network, evidence.normal.after[0]
    near, sections, rows = network.pairs[:, 0], network.vertices + np.arange(len(network.pairs)), model.ports.rows
    response, state = model.circuit.response[..., rows], view.right
    directions = _STEP * (response[near] * state[sections] - response[sections] * state[near]).mT
    # The current also steps with the capacitors behind it, whose places a young model hardly knows.
    volts, jump = model.ports.volts, model.constraint @ np.diff(evidence.z[:, :2])
    steps = np.linalg.pinv(directions[:, volts]) @ jump[volts]
    gains = np.linalg.norm(directions[:, volts] @ steps, axis=(1, 2)) ** 2 - 0.9 * np.linalg.norm(jump[volts]) ** 2
    size = np.abs(steps.real).max(axis=(1, 2))
    is_inner = np.array([len(at) > 1 for at in network.incident]) | (np.arange(network.vertices) == model.ports.source)
    gains *= (size > 0.5) & (size < _MOST_STEPS) & (np.abs(steps.imag).max(axis=(1, 2)) < 0.1 * size)
    gains *= is_inner[network.pairs].all(axis=1) & ~network.transformers
    yield from (
        Regulator(evidence.normal.cost - PRICES["regulator"], section, directions[section])
        for section in shortlist(gains, 1)
    )
