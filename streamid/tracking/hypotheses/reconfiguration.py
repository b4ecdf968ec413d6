"""Between few meters, some of them are now fed along another path. Which path, only a new fit can tell."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from streamid.arrays import Complex
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.evidence import Evidence, Supposition
from streamid.tracking.hypotheses.fitting import shortlist
from streamid.tracking.thresholds import PRICES

_SIZES = np.logspace(-1, 8, 28)  # that are tried for a variance, as multiples of the noise's


@dataclass(frozen=True)
class Reconfiguration:
    """The voltages behind a section step together, and load that may be unmetered moves from one point to another."""

    promise: float
    section: int

    def fit(self, evidence: Evidence) -> Diagnosis:
        baseline, changes = evidence.baseline, evidence.model.constraint @ np.diff(evidence.z)
        noise, unmetered = baseline.noise.across(1), np.diag(~evidence.model.ports.volts) + 0j
        jump, later = np.zeros((2, *noise.shape), complex)
        for added, residual in ((jump, changes[:, :1]), (later, changes[:, 1:])):
            for shape in (_gap(evidence, self.section), unmetered, baseline.ampere_covariance):
                added += _likeliest(shape, noise + added, residual)
        trial = evidence.trial(Supposition(jump_noise=jump, later_noise=later))
        price = PRICES["reconfiguration"] + np.log(len(evidence.model.network.pairs))
        ports = evidence.model.ports
        bus = int(ports.layout.bus_of[ports.rows[np.abs(changes[:, 0] * ports.volts).argmax()]])
        return Diagnosis(score=trial.score + price, fits=trial.fits, blames="tree", rerouted=bus)


def propose(evidence: Evidence) -> Iterator[Reconfiguration]:
    model, network = evidence.model, evidence.model.network
    noise, jump = evidence.baseline.noise.across(1), model.constraint @ np.diff(evidence.z[:, :2])
    weighted = np.linalg.inv(noise + _likeliest(evidence.baseline.ampere_covariance, noise, jump))
    gaps = [_gap(evidence, section) @ weighted for section in range(len(network.pairs))]
    gains = np.array([abs(np.vdot(weighted @ jump, gap @ jump) / (np.trace(gap) + 1e-100)) for gap in gaps])
    for section in shortlist(gains * network.closed, 3):
        yield Reconfiguration(evidence.normal.cost - PRICES["reconfiguration"], section)


def _gap(evidence: Evidence, section: int) -> Complex:
    """(row, row): the residual's covariance if one volt is dropped within the section, in each phase."""
    model = evidence.model
    response = model.circuit.response[model.network.vertices + section][:, model.ports.rows]
    return response.T @ response.conj()


def _likeliest(shape: Complex, noise: Complex, residual: Complex) -> Complex:
    """The multiple of the covariance `shape` that, added to `noise`, makes the columns of `residual` likeliest."""
    power, directions = eigh(shape, noise)
    sizes = np.append(0, _SIZES) / (power[-1] + 1e-100)
    variances = 1 + np.outer(sizes, np.maximum(power, 0))
    squares = np.linalg.norm(directions.conj().T @ residual, axis=1) ** 2
    return shape * sizes[np.sum(squares / variances + residual.shape[1] * np.log(variances), axis=1).argmin()]
