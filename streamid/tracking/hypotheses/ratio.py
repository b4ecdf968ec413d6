"""One channel reads a steady multiple of the truth, or has stopped doing so."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamid.formats.events import FaultKind
from streamid.tracking.diagnosis import Diagnosis, Step
from streamid.tracking.evidence import Evidence, Supposition, angle_price
from streamid.tracking.hypotheses.fitting import shortlist
from streamid.tracking.thresholds import ALARM, BUSY, LOAD_STEP, PRICES, SATURATION

_WIDTH = 0.1  # radians, by which the error may differ from a real one
_OTHER_ANGLE = 8  # what any other angle costs at most
_OLDER = 4  # the price of having been missed at first
_NOISIER = 4  # times the variance of the other rows
_NEAR = 0.05  # to −1 for a reversed channel, and to 0 for one that nothing can be made of


@dataclass(frozen=True)
class Ratio:
    promise: float
    channel: int
    factor: complex  # that corrects it
    price: float
    is_exact: bool  # as when it is reversed, or back to what it was
    is_older: bool = False  # whether it began earlier, while the channel carried too little to show it

    def fit(self, evidence: Evidence) -> Diagnosis:
        factors, free = np.ones(len(evidence.z), complex), np.array([self.channel])
        factors[self.channel] = self.factor
        # An exact factor is nearly free of doubt. Any other is expected to be about as far from 1 as it is.
        deviation = np.array([SATURATION / 10 if self.is_exact else abs(1 - 1 / self.factor)])
        trial = evidence.trial(Supposition(free=free, deviation=deviation, factors=factors, is_older=self.is_older))
        factor, variance = (
            self.factor if self.is_exact else self.factor / (1 + trial.step[0]),
            trial.covariance[0, 0].real,
        )
        angle = 0 if self.is_exact else min(angle_price(1 / factor - 1, variance, 1, _WIDTH), _OTHER_ANGLE)
        step, variances = np.zeros(len(evidence.model.parameters), complex), np.zeros(len(evidence.model.parameters))
        step[self.channel], variances[self.channel] = -np.log(factor + 0j), variance
        kind: FaultKind = "reversed" if factor * evidence.corrections[self.channel] == -1 else "ratio"
        is_clock = (
            self.channel >= len(factors) // 2 and abs(np.angle(factor)) > 3 * abs(abs(factor) - 1) and not self.is_exact
        )
        score = trial.score + self.price + angle + self._price_of_missing(evidence, factor)
        fits = trial.fits and self._is_plausible(evidence, factor)
        if self._could_be_load(evidence, factor):
            return Diagnosis(score=score, fits=fits)
        return Diagnosis(
            score=score,
            fits=fits,
            blames=("device", evidence.model.layout.bus_of_channel[self.channel]),
            step=Step(step, variances),
            faults=dict.fromkeys(evidence.baseline.device(self.channel).tolist(), "clock")
            if is_clock
            else {self.channel: kind},
            factors={} if is_clock else {self.channel: factor},
        )

    def _is_plausible(self, evidence: Evidence, factor: complex) -> bool:
        """Beside unmetered load the residual allows for much, and a switching could pass for a wrong ratio.

        So a current must itself have jumped, and a voltage must go on changing as it should, like the other rows.
        """
        model, k, z = evidence.model, self.channel, evidence.z
        if not model.ports.unmetered:
            return True
        if k < model.layout.nodes:
            return self.is_older or bool(abs(z[k, 1] * factor - z[k, 0]) < abs(z[k, 1] - z[k, 0]))
        whitening = evidence.baseline.whitener(evidence.baseline.noise.across(1), evidence.excluded) @ model.constraint
        changes = whitening @ np.diff(z[:, 1:]) + np.outer(whitening[:, k], np.diff(z[k, 1:]) * (factor - 1))
        own = np.mean(np.abs(whitening[:, k].conj() @ changes) ** 2) / np.linalg.norm(whitening[:, k]) ** 2
        others = (np.linalg.norm(changes) ** 2 / changes.shape[1] - own) / max(len(changes) - 1, 1)
        return bool(own < _NOISIER * max(others, 1 / BUSY))

    def _could_be_load(self, evidence: Evidence, factor: complex) -> bool:
        """A voltage steps by this much if unmetered load starts beside it just as other load stops.

        A step that the source saw may be on a lateral that the model lacks, so it gets the longest path's impedance.
        """
        model, scale, node = evidence.model, evidence.baseline.scale, self.channel - evidence.model.layout.nodes
        if not model.ports.unmetered or node < 0 or self.is_exact:
            return False
        ohms = np.abs(model.circuit.response[: model.network.vertices]).max(axis=(0, 1)) * ~model.ports.driven
        seen = np.abs(np.diff(evidence.z[: model.layout.nodes, :2][model.ports.driven])).max()
        unseen = LOAD_STEP * scale[: model.layout.nodes].max()
        return bool(abs(factor - 1) * scale[self.channel] < max(seen * ohms.max(), unseen * ohms[node]))

    def _price_of_missing(self, evidence: Evidence, factor: complex) -> float:
        """An older error is unlikely if it is large enough in the last good tuple to have raised an alarm."""
        if not self.is_older or self.is_exact:
            return 0
        error = evidence.model.constraint[:, self.channel] * evidence.z[self.channel, 0] * (factor - 1)
        return min(float(np.linalg.norm(evidence.normal.after[1].whitener @ error)) ** 2 / ALARM, PRICES["ratio"])


def propose(evidence: Evidence) -> Iterator[Ratio]:
    model = evidence.model
    # The step multiplies an output's prediction, but an input's reading.
    is_input = np.isin(np.arange(len(evidence.z)), model.ports.inputs)
    for is_older in (False, True):
        steps, price = evidence.steps(model.spans.gains, 1, is_older), PRICES["ratio"] + _OLDER * is_older
        gains = np.where(evidence.is_frozen, 0, steps.statistic - price)
        gains[list(evidence.excluded)] = 0
        for channel in shortlist(gains):
            step = complex(steps.estimate[channel, 0])
            if _NEAR < abs(scaled := 1 - step if is_input[channel] else 1 + step) < 1 / _NEAR:
                factor = scaled if is_input[channel] else 1 / scaled
                yield Ratio(gains[channel], channel, factor, price, False, is_older)
                if abs(factor + 1) < _NEAR + 3 * np.sqrt(steps.covariance[channel, 0, 0].real):
                    yield Ratio(gains[channel] + 1, channel, -1, price, True, is_older)
        price = PRICES["return"] + _OLDER * is_older
        for channel in set(np.flatnonzero(evidence.corrections != 1).tolist()) - evidence.excluded:
            yield Ratio(
                steps.statistic[channel] - price, channel, 1 / evidence.corrections[channel], price, True, is_older
            )
