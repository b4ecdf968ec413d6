"""The whole refined fit: starts, search and assessment."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Real
from streamid.estimation.dense import injecting_nodes
from streamid.estimation.refined.descent import Diverged, descend, watched
from streamid.estimation.refined.likelihood import Linearisation, Residual
from streamid.estimation.refined.misfit import Misfit, misfit
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.start import first_guesses
from streamid.estimation.refined.topology import Candidates, reordered, search, threshold
from streamid.estimation.refined.uncertainty import Uncertainty, uncertainty
from streamid.estimation.wiener import wcwf

# On a large grid, a cold search that fails takes minutes and gigabytes. It does fail where WCWF's error is this large.
_LARGE, _HOPELESS = 120, 0.4
_CLEAR = 0.02  # With a larger error the cost has other minima that look as good, so every start is tried.


@dataclass(frozen=True)
class Refined:
    point: Linearisation
    misfit: Misfit
    uncertainty: Uncertainty

    @property
    def model(self) -> Model:
        return self.point.model

    @property
    def is_sound(self) -> bool:
        return not self.misfit and not len(self.uncertainty.unsure)


def refine(problem: Problem, warm: Model | None = None) -> Refined | None:
    """The best fit that converges, from `warm` and, if that leaves any doubt, from cold. None if there is none.

    If no sound fit has the junctions in it, they are left out, and Y is the Kron-reduced one.
    """
    best = _best(problem, warm)
    if not (best and best.is_sound) and problem.junctions.any() and not problem.memory:
        reduced = _best(replace(problem, layout=problem.layout.without(eliminated=problem.junctions)), warm)
        if reduced and (reduced.is_sound or not best):
            return reduced
    return best


def _best(problem: Problem, warm: Model | None) -> Refined | None:
    best = None
    with suppress(Diverged), watched():
        for start, hint in _starts(problem, warm):
            found = _attempt(problem, start, hint)
            if found and (best is None or _is_better(problem, found, best)):
                best = found
            if best and best.is_sound and best.uncertainty.rel_error < _CLEAR:
                break
    return best


def _starts(problem: Problem, warm: Model | None) -> Iterator[tuple[Model, Real | None]]:
    if warm and np.array_equal(warm.layout.metered, problem.layout.metered):
        yield warm, None
    if problem.memory or np.sum(~problem.junctions & problem.layout.live) < 2:  # current needs a way in and a way out
        return
    layout, keep = problem.layout, injecting_nodes(problem.moments)
    sizes, noise, noisy = np.zeros((layout.nodes,) * 2), problem.relative_noise, False
    hopeless = problem.moments.count < 10 * layout.nodes
    if len(keep) > 1 and layout.metered[layout.live_channels[: layout.nodes]].all():
        dense = wcwf(problem.fitted.at(keep))
        sizes[np.ix_(keep, keep)], noise, noisy = np.abs(dense.y + dense.y.T), dense.noise, dense.rel_error > 0.3
        hopeless = not dense.rel_error < _HOPELESS
    if hopeless and layout.buses > _LARGE:
        return
    hint = layout.between_buses(sizes)
    for start in first_guesses(problem, noise, hint, noisy):
        yield start, hint


def _attempt(problem: Problem, model: Model, hint: Real | None) -> Refined | None:
    try:
        with watched():
            if hint is not None:
                rough = search(problem, model, hint, pooled=True)[0]
                if not rough.converged:
                    return None
                model = rough.model
            fit, candidates = search(problem, model, hint)
            if not fit.converged:
                return None
            while not problem.memory and (other := reordered(fit.point)):
                again, more = search(problem, other, hint)
                if not again.converged or again.model.backwards.sum() >= fit.model.backwards.sum():
                    break
                fit, candidates = again, more
            if (spread := _voltage_spread(problem, fit.model)) < 1:
                closer = replace(problem, voltage_spread=spread)
                if (again := descend(closer, fit.model)).converged:
                    problem, fit, candidates = closer, again, Candidates.of(again.point, candidates.pairs)
            shape = misfit(problem, fit.point)
            if (point := fit.point.undamped()) is not fit.point:
                candidates = Candidates.of(point, candidates.pairs)
            errors = uncertainty(problem, point, candidates, shape.inflation)
    except Diverged:
        return None
    return Refined(fit.point, shape, errors) if errors.rel_error < 1 or problem.memory else None


def _voltage_spread(problem: Problem, model: Model) -> float:
    """Transformers that agree far better than their class are calibrated, and what is left is line charging."""
    layout, n = problem.layout, problem.layout.nodes
    if problem.memory or layout.buses < 6 or not layout.live.all():
        return 1.0
    logs = np.log(model.correction[n:])
    spread = float(np.sqrt(np.mean(np.abs(logs - logs.mean()) ** 2 / np.add(*problem.sensors.error_variances)[n:])))
    return spread if 0.002 < spread < 0.15 else 1.0


def _is_better(problem: Problem, new: Refined, old: Refined) -> bool:
    """Compare the costs under one noise, with each branch at its price."""
    noise = np.minimum(new.model.noise, old.model.noise)
    new_cost, old_cost = (
        Residual(replace(each.model, noise=noise), problem.factor).cost
        + threshold(problem.layout) * len(each.model.pairs)
        for each in (new, old)
    )
    return new_cost < old_cost
