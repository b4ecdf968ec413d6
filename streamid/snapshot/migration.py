"""Formats 1 and 2. Their moments carry over as they are. Their memory, which held admittances, is rewritten."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from streamid.arrays import Complex
from streamid.estimation.moments import Moments
from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.estimation.refined.memory import Memory, Offset
from streamid.estimation.refined.metering import fully_metered
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.noise import Noise
from streamid.estimation.refined.priors import mean_gain_weights
from streamid.estimation.refined.problem import Problem
from streamid.snapshot import convert, schema
from streamid.tracking import thresholds
from streamid.tracking.feeder import Feeder
from streamid.tracking.setup import Setup
from streamid.tracking.states import Monitoring, advance

_USUAL_CHANGE = 0.02  # of a current from tuple to tuple, which these formats did not keep across a change


def has_learned(data: dict[str, Any]) -> bool:
    learner = data["tracker"]["learner"]
    return bool(learner["moments"]["tuples"] or learner["held"] or learner["memory"] or data["tracker"]["history"])


def restore(feeder: Feeder, data: dict[str, Any]) -> None:
    old = data["tracker"]
    health, learner = old["health"], old["learner"]
    epoch = {"moments": learner["moments"], "next_fit": 0, "t_start": old["t_start"], "unscreened": learner["held"]}
    epoch |= {"baseline": None, "memory": None, "outliers": old["outliers"] + learner["spikes"]}
    epoch |= {"memory_tuples": old["earlier_windows"], "memory_t_start": old["t_start"]}
    parts = {"events": health["journal"], "channels": health | {"corrections": health["patch"]}, "epoch": epoch}
    parts |= {"state": {"name": "learning"}, "error_history": old["history"], "revision": old["revision"]}
    parts["capacitor_steps"] = schema.encode(feeder.tracker.known.banks)
    convert.restore(feeder, msgspec.convert(data | parts, schema.Snapshot, dec_hook=schema.decode))

    known = feeder.tracker.known
    waiting, run = (
        [convert.sample(msgspec.convert(each, schema.Tuple, dec_hook=schema.decode)) for each in old[key]]
        for key in ("probation", "run")
    )
    good, suspects = waiting[: len(waiting) - old["suspects"]], [*waiting[len(waiting) - old["suspects"] :], *run]
    if learner["memory"] and not _array(learner["memory"]["model"]["layout"]["eliminated"]).any():
        with suppress(Diverged), watched():
            known.epoch.memory = _memory(feeder.setup, old)
    known.refit(known.epoch, [] if known.channels.excluded else good)
    known.learn(good)
    if known.epoch.baseline and feeder.setup.config.tracking:
        feeder.tracker.state = Monitoring((), good[-1] if good else known.epoch.last)
    for sample in suspects:
        if isinstance(feeder.tracker.state, Monitoring) or not np.isnan(sample.z).any():
            feeder.tracker.state = advance(feeder.tracker.state, sample, known)


def _memory(setup: Setup, tracker: dict[str, Any]) -> Memory:
    """With the lines that have closed since it was made, and those that are known to be open."""
    layout, old = setup.layout, tracker["learner"]["memory"]
    now = (tracker["learner"]["baseline"] or old)["model"]
    pairs, series, shunt, correction, noise = (
        _array(old["model"][key]) for key in ("pairs", "series", "shunt", "correction", "noise")
    )
    closed = dict(zip(map(tuple, _array(now["pairs"]).tolist()), _array(now["series"]), strict=True))
    former = {tuple(line["pair"]): line.get("series") for each in tracker.get("earlier", ()) for line in each["lines"]}
    former |= dict.fromkeys(map(tuple, tracker.get("opened_before", ())))
    more = {pair: np.median(series, axis=0) if y is None else _array(y) for pair, y in former.items()} | closed
    more = {pair: y for pair, y in more.items() if list(pair) not in pairs.tolist()}
    pairs, added = np.vstack([pairs, *more]), np.array([*more.values()]).reshape(-1, series.shape[1])

    scale, idle = _array(old["scale"]), _array(old["idle"])[: layout.nodes]
    problem = Problem(
        Moments(scale * np.append(~idle, np.ones(layout.nodes)) + 0j, np.zeros((len(scale),) * 2, complex), 1), layout
    )
    network = Network.without_sections(layout).with_sections(pairs, np.zeros((len(pairs), series.shape[1]), complex))
    network = replace(network, closed=np.array([tuple(pair) in closed for pair in pairs.tolist()]))
    blank = Model.of(fully_metered(layout, problem.scale), network, np.zeros(len(scale), complex))

    values = np.concatenate([added.ravel(), series.ravel(), shunt.ravel(), np.log(correction)])
    covariance = np.diag(np.abs(thresholds.SWING * values) ** 2) + 0j
    covariance[added.size :, added.size :] = _array(old["covariance"])
    rewrite = _rewriting(blank, mean_gain_weights(problem), added.size)
    steps = 1e-3 * np.sqrt(covariance.diagonal().real) + 1e-12 * np.abs(values) + 1e-30
    slopes = np.transpose([(rewrite(values + each) - rewrite(values - each)) for each in np.diag(steps)]) / (2 * steps)
    covariance = slopes @ covariance @ slopes.conj().T
    model = blank.moved(rewrite(values) - blank.parameters)
    # What the rewriting has pinned needs some variance: the mean gains, α − β, and the shunts beside transformers.
    covariance += np.diag(1e-6 * covariance.diagonal().real + 1e-20)

    wander = (tracker["learner"]["baseline"] or {}).get("wander")
    variances = noise + (_array(wander) if wander else 0), noise
    dead = np.diag(model.dead[layout.bus_of_channel][model.ports.outputs] * 1e-12)
    levels, changes = ((model.constraint * each) @ model.constraint.conj().T + dead for each in variances)
    excitation = np.diag(tracker["earlier_windows"] * (_USUAL_CHANGE * scale[: layout.nodes]) ** 2) + 0j
    return Memory(
        model,
        covariance,
        Noise(levels, changes, len(levels) + 100),
        scale,
        idle,
        0,
        excitation,
        np.zeros(len(pairs), bool),
        np.zeros(len(pairs)),
        Offset(),
        tracker["earlier_windows"],
    )


def _rewriting(blank: Model, weights: np.ndarray, added: int) -> Callable[[Complex], Complex]:
    """From the old parameters, led by the terms of `added` more branches, to the new ones.

    They were admittances, shunts and the logarithms of 1 / gain. A transformer's ratio was a pair of opposite shunts.
    """
    network, layout = blank.network, blank.layout
    absent = ~network.conductors[:, :, None] * np.eye(layout.phases.shape[1])
    trace, own = layout.trace, layout.trace == 1

    def rewrite(values: Complex) -> Complex:
        series, shunt, gain = np.split(values.copy(), np.cumsum([network.z.size, network.shunt.size]))
        series, shunt = np.roll(series, -added).reshape(network.z.shape), shunt.reshape(network.shunt.shape)
        currents, voltages = weights @ -gain
        series *= np.exp(currents - voltages)
        shunt = shunt * np.exp(currents - voltages)
        gain, ratios = -gain - np.repeat([currents, voltages], layout.nodes), []
        for section in np.flatnonzero(network.transformers):
            (high, low), y = network.pairs[section], series[section].copy()
            alpha = y @ trace / ((y + shunt[low]) @ trace)
            series[section], shunt[high], shunt[low] = (
                y / alpha,
                shunt[high] + y * (1 - alpha),
                shunt[low] + y * (1 - 1 / alpha),
            )
            ratios += [*(alpha * np.eye(own.sum())).flat] * 2
        z = np.linalg.inv(layout.matrices(series * layout.terms_of(network.conductors)) + absent) - absent
        return np.concatenate([gain, shunt.ravel(), layout.terms(z).ravel(), ratios])

    return rewrite


def _array(stored: Any) -> np.ndarray:
    return schema.decode(None, stored)
