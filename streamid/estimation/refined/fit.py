"""The whole refined fit: start, search and assessment."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Mask
from streamid.estimation.refined.edits import Edit, edits, price
from streamid.estimation.refined.identifiability import identifiable
from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.estimation.refined.memory import Memory, Offset
from streamid.estimation.refined.misfit import Misfit, misfit
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.reduction import Reduction, reduction
from streamid.estimation.refined.regression import CLOSE, TOLERANCE, Regression, descend
from streamid.estimation.refined.regulators import Regulator
from streamid.estimation.refined.start import first_guesses
from streamid.estimation.refined.topology import NotRadial, annealed, search
from streamid.estimation.refined.uncertainty import Uncertainty, uncertainty
from streamid.estimation.refined.undeclared import has_busy_taps
from streamid.estimation.refined.warming import mean_offset

_FEW_DOUBTS = 0.02  # of the sections. In a feeder that large, they are not worth the time of a cold start.
_CALIBRATED = 0.15  # of their class


@dataclass(frozen=True)
class Fit:
    point: Regression
    misfit: Misfit
    uncertainty: Uncertainty
    reduction: Reduction
    model: Model  # the point's, with each resistance at its mean over time
    offset: Offset  # that makes it so
    regulators: list[Regulator]

    @property
    def unsure(self) -> Mask:
        """The doubtful sections between two buses of Y that are no faint part of a loop."""
        network, doubtful = self.model.network, self.uncertainty.doubtful
        share = np.abs(self.point.loop_admittances).max(axis=(1, 2)) * network.sizes  # of its loop's impedance
        between = network.closed & ~self.uncertainty.ideal & ~self.uncertainty.untold[network.pairs].any(axis=1)
        return doubtful & between & (share < 0.9)

    @property
    def is_sound(self) -> bool:
        return not self.misfit and not self.unsure.any()


def refine(problem: Problem, warm: Model | None = None) -> Fit | None:
    """The best fit that converges, from `warm` and, if that leaves any doubt, from cold. None if there is none."""
    with suppress(Diverged), watched():
        if not problem.memory and has_busy_taps(problem):
            return None
    if not (warm and (start := _warm_start(problem, warm)) and (fit := _attempt(problem, start))):
        return _from_cold(problem)
    is_nearly_sound = not (fit.misfit or fit.uncertainty.is_stuck) and fit.unsure.mean() < _FEW_DOUBTS
    if fit.is_sound or is_nearly_sound or problem.memory:
        return fit
    to_beat, start = price(fit.point) + CLOSE * TOLERANCE, fit.point.model  # Fits converge only so closely.
    del fit  # It is large, so it is made again if it stays the best.
    if (cold := _from_cold(problem)) and price(cold.point) < to_beat:
        return cold
    del cold
    return _attempt(problem, start)


def _from_cold(problem: Problem) -> Fit | None:
    fits = []
    if not problem.memory and np.sum(~problem.junctions) > 1:  # Current needs a way in and a way out.
        with suppress(Diverged), watched():
            for guess, radial in first_guesses(problem) if len(problem.current_directions) else ():
                if fit := _attempt(problem, guess, radial, is_cold=True):
                    fits.append(fit)
                    if len(fit.misfit.with_a_ratio) or not (fit.uncertainty.is_stuck or len(fit.misfit.unexplained)):
                        break
    return min(fits, key=lambda each: price(each.point), default=None)


def remember(problem: Problem, model: Model) -> Memory:
    """What the data say of this network as it is, with all the doubt that they leave."""
    problem = replace(problem, given_ports=model.ports)
    point = descend(problem, model)
    fit = _assessed(point, edits(point))
    errors, (lasting, covariance) = fit.uncertainty, point.lasting
    data = problem.scale, problem.idle, point.swing, problem.excitation
    doubts = errors.doubtful, errors.off_the_line, fit.offset
    return Memory(lasting, fit.misfit.inflation * covariance, point.noise, *data, *doubts, problem.count)


def _warm_start(problem: Problem, warm: Model) -> Model | None:
    was, now = warm.ports, problem.ports
    if not np.array_equal(was.driven, now.driven) or bool(was.unmetered) != bool(now.unmetered):
        return None
    if problem.out_of_place(warm.network):
        return None
    return warm if was is now or problem.memory else Model.of(now, warm.network, warm.gain)


def _attempt(problem: Problem, model: Model, radial: bool = False, is_cold: bool = False) -> Fit | None:
    with suppress(Diverged, NotRadial), watched():
        point, options = search(problem, annealed(problem, model, radial) if is_cold else model, radial)
        if 0.002 < (spread := _voltage_spread(point)) < _CALIBRATED:
            point = descend(replace(problem, voltage_spread=spread), point.model)
        if point.to_gain < CLOSE * TOLERANCE:
            return _assessed(point, options)
    return None


def _assessed(point: Regression, options: list[Edit]) -> Fit:
    lasting = point.lasting[0]
    shape, offset = misfit(point), mean_offset(point.problem, lasting, point.swing)
    known = identifiable(point.problem, lasting, shape.inflation * point.lasting[1])
    errors, network = uncertainty(point, options, known, shape.inflation, offset), known.model.network
    shunt = network.shunt * (not lasting.ports.unmetered)
    mean = replace(lasting, network=replace(network, z=network.z + offset.share * network.z.real, shunt=shunt))
    return Fit(point, shape, errors, reduction(mean, errors), mean, offset, known.regulators)


def _voltage_spread(point: Regression) -> float:
    """How much the voltages' gains differ, as a share of their class.

    Transformers that agree far better than that have been calibrated, and what is left of their gains is line charging.
    """
    layout, nodes = point.model.layout, point.model.layout.nodes
    if point.problem.memory or point.model.ports.unmetered or layout.buses < 6:  # Five can agree by chance.
        return 1.0
    return float(np.sqrt(np.mean(np.abs(point.model.gain[nodes:]) ** 2 / np.add(*layout.error_variances)[nodes:])))
