"""The states of a feeder, and all that moves it from one to the next.

from        when                                                          to
Learning    a scheduled fit explains the voltages                         Monitoring
Monitoring  a tuple's change is not normal, or a clock drifts             Suspecting
Monitoring  a scheduled fit no longer explains the voltages               Learning
Suspecting  a tuple is back where the last good one was: it was a spike   Monitoring
Suspecting  one diagnosis beats the others, or patience runs out          Monitoring, after adapting
Suspecting  patience runs out, and no diagnosis fits                      Relearning
Relearning  a tuple is back where the last good one was                   Monitoring
Relearning  the new tuples alone give a sound fit                         Monitoring, with that fit
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.tracking import thresholds
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.epoch import Epoch
from streamid.tracking.isolation import isolate
from streamid.tracking.knowledge import Knowledge
from streamid.tracking.samples import Sample


@dataclass(frozen=True)
class Learning:
    """No model holds yet. Every tuple is learned from."""

    rival: Epoch | None = (
        None  # the newest tuples alone, in case it is a change among the older ones that spoils the fit
    )


@dataclass(frozen=True)
class Monitoring:
    """The baseline holds."""

    pending: tuple[
        Sample, ...
    ]  # the last good tuples. They wait to join the moments, so that a slow drift is kept out.
    last_learned: Sample | None = None  # stands in for them just after the first fit


@dataclass(frozen=True)
class Suspecting:
    """The latest tuples do not fit, and are held back while the cause is sought."""

    before: Sample  # the last good one
    suspects: tuple[Sample, ...]
    causes: tuple[str, ...] = ()  # between which they cannot yet choose


@dataclass(frozen=True)
class Relearning:
    """Nothing simple explains the tuples, so the grid is learned anew. The old estimate is kept meanwhile."""

    before: Sample  # the last good tuple
    latest: Sample
    since: float
    rival: Epoch


State = Learning | Monitoring | Suspecting | Relearning


def advance(state: State, sample: Sample, known: Knowledge) -> State:
    """The state after one more tuple. It may lack only the channels that are excluded."""
    match state:
        case Learning():
            return _learn(state, sample, known)
        case Monitoring():
            return _monitor(state, sample, known)
        case Suspecting():
            return _suspect(state, sample, known)
        case Relearning():
            return _relearn(state, sample, known)


def _learn(state: Learning, sample: Sample, known: Knowledge) -> State:
    epoch, rival, is_tracking = known.epoch, state.rival, known.setup.config.tracking
    epoch.hold(sample) if is_tracking else epoch.add([sample])
    if epoch.tuples >= epoch.due:
        known.refit(epoch)
        if epoch.baseline and is_tracking:
            return Monitoring((), sample)
        if not rival and not epoch.baseline and epoch.moments.tuples and is_tracking:
            return Learning(Epoch.empty(known.setup))
    if rival and (rival := _challenge(rival, sample, known)).baseline:
        known.start_over(rival, sample.t)
        return Monitoring((), sample)
    return Learning(rival)


def _monitor(state: Monitoring, sample: Sample, known: Knowledge) -> State:
    baseline, excluded, pending = known.baseline, known.channels.excluded, (*state.pending, sample)
    before = state.pending[-1] if state.pending else state.last_learned or sample
    if baseline.is_outlier(before, sample, excluded) and not _is_normal(before, sample, known):
        known.learn(state.pending)
        return Suspecting(before, (sample,))
    if len(pending) > thresholds.LAG:
        known.learn(pending[:1])
        if baseline.is_drifting(pending[0], sample, excluded):
            return _decide(Suspecting(pending[0], pending[1:]), known)
        pending = pending[1:]
    if excluded:
        return Monitoring(_after_recoveries(pending, known))
    if known.epoch.tuples + len(pending) >= known.epoch.due:
        known.refit(known.epoch, pending)
        if not known.epoch.baseline:
            known.learn(pending)
            return Learning()
    return Monitoring(pending)


def _suspect(state: Suspecting, sample: Sample, known: Knowledge) -> State:
    if _has_returned(state.before, state.suspects[-1], sample, known):
        known.epoch.outliers += len(state.suspects)
        return Monitoring((sample,))
    state = replace(state, suspects=(*state.suspects, sample))
    return _decide(state, known) if len(state.suspects) in thresholds.ISOLATE_AT else state


def _decide(state: Suspecting, known: Knowledge) -> State:
    count, since = len(state.suspects), state.suspects[0].t
    ranked, samples = _isolated(state, known)
    is_proven = bool(ranked) and (count >= thresholds.FAULT_PROOF or not ranked[0].faults)
    if is_proven and (len(ranked) == 1 or count >= thresholds.PATIENCE):
        with suppress(Diverged), watched():
            samples = known.adapt(ranked, samples, since)
            known.epoch.outliers += count - len(samples)
            known.learn(samples[:-1])
            return Monitoring((samples[-1],))
    if count < thresholds.PATIENCE:
        return replace(state, causes=tuple(map(known.describe, ranked)))
    rival = Epoch.empty(known.setup)
    rival.held = [sample for sample in state.suspects[1:] if not np.isnan(sample.z).any()]
    return Relearning(state.before, state.suspects[-1], since, rival)


def _relearn(state: Relearning, sample: Sample, known: Knowledge) -> State:
    if _has_returned(state.before, state.latest, sample, known):
        known.epoch.outliers += state.rival.tuples + state.rival.outliers
        return Monitoring((replace(sample, follows=False),))
    if np.isnan(sample.z).any():
        return replace(state, latest=sample)
    rival = _challenge(state.rival, sample, known)
    if rival.baseline and rival.baseline.doubtful.sum() <= known.baseline.doubtful.sum():
        known.start_over(rival, state.since)
        return Monitoring((), sample)
    return replace(state, latest=sample, rival=rival)


def _challenge(rival: Epoch, sample: Sample, known: Knowledge) -> Epoch:
    """The rival with one more tuple. If its fit fails, it starts anew, and waits twice as long."""
    rival.hold(sample)
    if rival.tuples >= rival.due:
        known.refit(rival)
        if not rival.baseline:
            return Epoch.empty(known.setup, min(2 * rival.tuples, thresholds.LONGEST_WAIT))
    return rival


def _isolated(state: Suspecting, known: Knowledge) -> tuple[list[Diagnosis], Sequence[Sample]]:
    """The diagnoses, and the tuples that they explain.

    The first window may hold some of each state, and so may later ones if the switching went in steps.
    """
    count = len(state.suspects)
    for skipped in sorted({0, min(1, count - 2), min(count // 2, count - 2)}):
        with suppress(Diverged), watched():
            if ranked := isolate(known.evidence(state.before, state.suspects[skipped:])):
                return ranked, state.suspects[skipped:]
    return [], ()


def _is_normal(before: Sample, sample: Sample, known: Knowledge) -> bool:
    with suppress(Diverged), watched():
        return known.evidence(before, [sample]).is_normal
    return False


def _has_returned(before: Sample, latest: Sample, sample: Sample, known: Knowledge) -> bool:
    return known.baseline.is_outlier(latest, sample, known.channels.excluded) and _is_normal(before, sample, known)


def _after_recoveries(pending: tuple[Sample, ...], known: Knowledge) -> tuple[Sample, ...]:
    """Take back an excluded device that fits again. What is left of the pending tuples is those that showed it."""
    for channels, factors, count in known.channels.recoveries(known.baseline, pending):
        return known.take_back(channels, factors, pending[-count:])
    return pending
