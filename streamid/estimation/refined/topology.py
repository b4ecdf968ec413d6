"""Which sections exist: a greedy search that edits the network for as long as its price falls."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from streamid.estimation.refined.edits import Edit, edits, price
from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.regression import CLOSE, TOLERANCE, Regression, descend

_LEAST_GAIN = 2  # of an edit. Below it, two networks that fit equally could take turns for ever.
_MOST_FAILURES = 4  # edits that promised a gain and brought none
_TOGETHER = 0.05  # of the best edit's gain. An edit with less may only be making up for that one.
_ROUGH = 10  # the tolerance of the fits while noise is added
_MISFIT_TO_NOISE = 20  # the misfit's largest variance over that of the noise that is added
_BEFORE_A_TIE = 0.7  # of its gain, for another edit to go first. A false tie is hard to be rid of.
_TRIAL_STEPS = 10
_MOST_ROUNDS = 25  # of edits in one stage. A search that succeeds seldom takes 15.


class NotRadial(Exception):
    """The best edit would close a loop."""


def annealed(problem: Problem, guess: Model, radial: bool) -> Model:
    """A start for the search, from a guess that may be far off.

    Against very little noise, every wrong network fits about equally badly, and the search would lose its way. So noise
    is added in proportion to the misfit, and taken away in stages.
    """
    added = _added_noise(problem, guess, np.inf)
    while added:
        guess = search(replace(problem, added_noise=added), guess, radial, _ROUGH)[0].model
        added = _added_noise(problem, guess, added / 10)
    return guess


def with_first_values(problem: Problem, guess: Model) -> Model:
    """After one step that weighs the rows by the sensors' noise alone, since a guess's residual says nothing of Ω."""
    problem = replace(problem, added_noise=_added_noise(problem, guess, np.inf) / _MISFIT_TO_NOISE)
    return Regression(problem, guess, problem.noise_prior).stepped()


def _added_noise(problem: Problem, model: Model, most: float) -> float:
    """A relative variance, or none if the voltages' own noise is larger."""
    added = min(problem.largest_misfit(model) / _MISFIT_TO_NOISE, most)
    return added if added > 2 * problem.voltage_noise else 0


def search(
    problem: Problem, model: Model, radial: bool = False, tolerance: float = TOLERANCE
) -> tuple[Regression, list[Edit]]:
    """The best fit that edits of this model lead to, and the edits of that one. A `radial` search gives up at a tie."""
    point, failed = descend(problem, model, tolerance=tolerance), set[tuple[str, frozenset[int]]]()
    with_ties = not (radial and point.model.ports.unmetered)  # Between few meters a tie can make up for a wrong tree.
    options = edits(point, with_ties)
    for _ in range(_MOST_ROUNDS):
        batch = _compatible([each for each in options if (each.kind, each.vertices) not in failed])
        if not batch or batch[0].gain < tolerance or len(failed) >= _MOST_FAILURES:
            break
        if radial and batch[0].kind == "tie":
            raise NotRadial
        while not (better := _tried(point, batch, tolerance)) and len(batch) > 1:
            batch = batch[: len(batch) // 4 + 1] if len(batch) > 2 else batch[:1]
        if better:
            point, options = better, edits(better, with_ties)
        else:
            failed.add((batch[0].kind, batch[0].vertices))
    return point, options if with_ties else edits(point)


def _compatible(options: list[Edit]) -> list[Edit]:
    """The best edit, and others that leave it alone. A tie changes all flows, and is made alone."""
    if not options or options[0].gain < _LEAST_GAIN:
        return []
    if options[0].kind == "tie":
        others = [each for each in options if each.kind != "tie"]
        options = others if others and others[0].gain > max(_BEFORE_A_TIE * options[0].gain, _LEAST_GAIN) else options
    batch, taken = options[:1], set(options[0].vertices)
    for edit in options[1:] if options[0].kind != "tie" else ():
        is_worth_it = edit.gain > max(_LEAST_GAIN, _TOGETHER * options[0].gain)
        if (
            is_worth_it
            and (edit.kind not in ("tie", "cut") or edit.kind == options[0].kind)
            and taken.isdisjoint(edit.vertices)
        ):
            batch.append(edit)
            taken |= edit.vertices
    return batch


def _tried(point: Regression, batch: list[Edit], tolerance: float) -> Regression | None:
    """The fit after these edits, if its price is lower."""
    network = point.model.network
    for edit in batch:
        network = edit.apply(network)
    model = replace(point.model, network=network.only_sections(network.closed))
    with suppress(Diverged), watched():
        trial = descend(point.problem, model, point.noise, tolerance, _TRIAL_STEPS)
        if trial.to_gain < CLOSE * tolerance and price(trial) - sum(edit.from_warming for edit in batch) < price(point):
            return trial
    return None
