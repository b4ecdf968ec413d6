"""A device's clock has begun to drift, too slowly for one tuple to show. erratic.py finds a faster drift."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.estimation.refined.least_squares import Derivatives
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.evidence import Evidence, angle_price
from streamid.tracking.hypotheses.fitting import shortlist
from streamid.tracking.thresholds import PRICES, SLOWEST_DRIFT

_WIDTH = 0.05  # radians, by which the error may differ from a pure turn


@dataclass(frozen=True)
class Clock:
    promise: float  # which is exact here, since the error is small and so is linear in the rate
    channel: int

    def fit(self, evidence: Evidence) -> Diagnosis:
        return Diagnosis(
            score=evidence.normal.score - self.promise,
            fits=evidence.normal.fits,
            blames=("device", evidence.model.layout.bus_of_channel[self.channel]),
            faults=dict.fromkeys(evidence.baseline.device(self.channel).tolist(), "clock"),
        )


def propose(evidence: Evidence) -> Iterator[Clock]:
    """Each change of a voltage is off by the same multiple of that voltage."""
    nodes, count = evidence.model.layout.nodes, len(evidence.suspects)
    errors = evidence.model.constraint[:, nodes:] * evidence.z[nodes:, -1]
    jump, changes = (
        Derivatives((view.whitener @ errors).T, np.ones((nodes, view.residual.shape[1]), complex))
        for view in evidence.normal.after
    )
    rates = evidence.admit(jump, changes, 1)
    for node in shortlist(rates.statistic - PRICES["clock"], 2):
        rate, variance, statistic = rates.estimate[node, 0], rates.covariance[node, 0, 0].real, rates.statistic[node]
        if nodes + node not in evidence.excluded and abs(rate) * count > SLOWEST_DRIFT / 2:
            price = PRICES["clock"] + np.log1p(statistic) + angle_price(rate, variance, 1j, _WIDTH)
            yield Clock(statistic - price, nodes + node)
