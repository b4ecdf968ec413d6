"""Whether a line is still what the model says, judged on a part of the tuples.

The test is of the admittance being (1 + α) times the model's. On a model that was fitted to those tuples too, α is
the share of the change that the fit has not followed, and the statistic errs on the small side.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from streamid.arrays import Complex, Real
from streamid.estimation.moments import Moments
from streamid.estimation.refined.cliques import hidden_lines
from streamid.estimation.refined.likelihood import Residual
from streamid.estimation.refined.misfit import SHARED, WANDER
from streamid.estimation.refined.model import Model


@dataclass(frozen=True)
class Shift:
    """(line, part of the tuples). Without a change, the score is Gaussian with the information as its variance."""

    score: Complex
    information: Real

    @property
    def share(self) -> Complex:
        """The estimate of α."""
        return self.score / (self.information + 1e-150)

    @property
    def statistic(self) -> Real:
        return (self.score.conj() * self.share).real

    def summed(self) -> "Shift":
        """Of the first part, the first two, and so on."""
        return Shift(self.score.cumsum(axis=1), self.information.cumsum(axis=1))


@dataclass(frozen=True)
class Lines:
    """A model's branches, and then the lines inside its cliques. Each adds Σ y u uᵀ over its terms to Y."""

    vectors: Complex  # u: (line, term, node)
    series: Complex  # y: (line, term)
    moves: Complex  # (line, the model's terms): what α = 1 adds to them

    @classmethod
    def of(cls, model: Model) -> Self:
        n, (count, k) = model.layout.nodes, model.series.shape
        vectors = [model.layout.incidence(model.pairs).T.reshape(count, k, n) + 0j]
        series, moves = [model.series], [np.repeat(np.eye(count), k, axis=1) * model.series.ravel()]
        for line in hidden_lines(model):
            w, (a, b) = line.column(model), model.pairs.T
            kappa = line.side @ w
            vectors.append(w[None, None] / kappa)
            series.append(np.array([[kappa]]))
            moves.append(-(w[a] * w[b] / kappa * np.isin(np.arange(count), line.clique))[None])
        return cls(np.concatenate(vectors), np.concatenate(series), np.concatenate(moves))


class Shifts:
    """The tests on one model, whose noise is that of a tuple of `frames` frames."""

    def __init__(self, model: Model, frames: float, by_steps: bool = False) -> None:
        self.lines, self._frames, self._by_steps = Lines.of(model), frames, by_steps
        residual, n = Residual(model, np.eye(len(model.noise), dtype=complex)), model.layout.nodes
        flat, shape = self.lines.vectors.reshape(-1, n), (*self.lines.series.shape, -1)
        left = flat @ residual.whitener[:, :n].T
        # (line, term, channel): from a tuple to the residual along a term, and to the current through it
        self._along = (left.conj() @ residual.values).reshape(shape)
        self._drive = (flat @ residual.denoised[n:]).reshape(shape) * self.lines.series[..., None]
        self._overlap = left.reshape(shape).conj() @ left.reshape(shape).mT

    @classmethod
    def for_stretches(cls, model: Model, frames: float, wander: Real) -> Self:
        """Where most channels wander, the changes from tuple to tuple are tested, as they are fitted."""
        if model.mostly_wanders(wander):
            return cls(replace(model, noise=SHARED * model.noise), frames, by_steps=True)
        return cls(replace(model, noise=model.noise + WANDER * wander), frames)

    def in_each(self, columns: Complex) -> Shift:
        """Of tuples that are scaled to the model's noise, or of any factor of their moments."""
        along, drive = (_times(each, columns) for each in (self._along, self._drive))
        return Shift(np.sum(drive.conj() * along, axis=1), np.sum(drive.conj() * (self._overlap @ drive), axis=1).real)

    def within(self, stretch: Moments) -> Shift:
        """From how the tuples vary and not from their mean, which the least drift of a sensor would move.

        The noise is taken from the stretch itself wherever it has grown.
        """
        cov = stretch.steps if self._by_steps and stretch.steps is not None else stretch.cov
        along, drive = (_times(each, cov) * (stretch.frames / self._frames) for each in (self._along, self._drive))
        score, power = (np.sum(along * each.conj(), axis=(1, 2)) for each in (self._drive, self._along))
        information = np.sum(self._overlap * (self._drive.conj() @ drive.mT), axis=(1, 2)).real
        worth = stretch.count / np.maximum(power.real / (np.trace(self._overlap, axis1=1, axis2=2).real + 1e-150), 1)
        return Shift((worth * score)[:, None], (worth * np.maximum(information, 0))[:, None])


def _times(stack: Complex, matrix: Complex) -> Complex:
    """As one product, which is many times faster."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:2], matrix.shape[1])
