"""The states of a feeder, and all that moves it from one to the next.

from        when                                                          to
Learning    a scheduled fit explains the voltages                         Monitoring
Monitoring  a change is not normal, a clock drifts or a ratio is off      Suspecting
Monitoring  a scheduled fit no longer explains the voltages               Learning
Monitoring  a current turns out to have been reversed all along           Learning, from all tuples so far
Monitoring  between few meters, a fit of the last hours finds a change    Learning, from nothing
Suspecting  a tuple is back where the last good one was: it was a spike   Monitoring
Suspecting  one diagnosis beats the others, or patience runs out          Monitoring, after adapting
Suspecting  between few meters, that diagnosis is a new path to a bus     Learning, from nothing
Suspecting  that diagnosis is a regulator which is not configured         Learning, from all tuples so far
Suspecting  patience runs out, and no diagnosis fits                      Relearning
Relearning  a tuple is back where the last good one was                   Monitoring
any         a rival wins                                                  Monitoring, with the rival's fit

A *rival* learns the grid anew from the newest tuples alone. There is one while the old ones may be what is wrong: in
Relearning, in Learning once a fit has failed, and when a channel that still sends has been excluded for long.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.tracking import thresholds
from streamid.tracking.changes import differences
from streamid.tracking.diagnosis import Diagnosis
from streamid.tracking.epoch import Epoch
from streamid.tracking.isolation import isolate
from streamid.tracking.knowledge import Knowledge
from streamid.tracking.readings import current_faults
from streamid.tracking.recovery import recoveries
from streamid.tracking.samples import Sample


@dataclass(frozen=True)
class Learning:
    """No model holds yet. Every tuple is learned from."""

    has_failed: bool = False  # whether a fit of a whole batch of tuples has


@dataclass(frozen=True)
class Monitoring:
    """The baseline holds."""

    pending: tuple[Sample, ...]  # the last good tuples, which wait so that a slow drift is kept out of the moments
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
    count: int  # of the tuples since


State = Learning | Monitoring | Suspecting | Relearning


def advance(state: State, sample: Sample, known: Knowledge) -> State:
    """The state after one more tuple. It may lack only the channels that are excluded."""
    match state:
        case Learning():
            state = _learn(state, sample, known)
        case Monitoring():
            state = _monitor(state, sample, known)
        case Suspecting():
            state = _suspect(state, sample, known)
        case Relearning():
            state = _relearn(state, sample, known)
    return _challenge(state, sample, known)


def _learn(state: Learning, sample: Sample, known: Knowledge) -> State:
    epoch = known.epoch
    epoch.add([sample])
    if epoch.tuples < epoch.due:
        return state
    known.refit(epoch)
    if not known.setup.config.tracking:
        return state
    return Monitoring((), epoch.last) if epoch.baseline else Learning(has_failed=epoch.moments.tuples > 0)


def _monitor(state: Monitoring, sample: Sample, known: Knowledge) -> State:
    baseline, excluded, pending = known.baseline, known.channels.excluded, (*state.pending, sample)
    before = state.pending[-1] if state.pending else state.last_learned or sample
    if baseline.is_outlier(before, sample, excluded) and not _is_normal(before, sample, known):
        if len(state.pending) > 1 and not baseline.is_outlier(state.pending[-2], sample, excluded):
            known.epoch.outliers += 1  # It was the tuple before that was off, by too little to show then.
            return Monitoring((*state.pending[:-1], sample))
        known.learn(state.pending)
        return Suspecting(before, (sample,))
    window = round(sample.t / known.setup.config.window)
    if len(pending) > thresholds.LAG:
        known.learn(pending[:1])
        if known.is_sparse and (found := _beside_unmetered_load(pending, known)):
            return found
        if window % thresholds.DRIFT_EVERY == 0 and baseline.drift(pending[0], sample, excluded) > 1:
            return _decide(Suspecting(pending[0], pending[1:]), known)
        pending = pending[1:]
    if window % thresholds.RATIO_EVERY == 0 and (onset := _ratio_onset(pending, known)) is not None:
        known.learn(pending[: onset + 1])
        return _decide(Suspecting(pending[onset], pending[onset + 1 :]), known)
    if excluded:
        return Monitoring(_after_recoveries(pending, known))
    if known.epoch.tuples + len(pending) >= known.epoch.due:
        if known.correct_signs(pending):
            return Learning()
        known.refit(known.epoch, pending)
        if not known.epoch.baseline:
            known.learn(pending)
            return Learning()
    return Monitoring(pending)


def _beside_unmetered_load(pending: tuple[Sample, ...], known: Knowledge) -> State | None:
    """The tests for what a load's step can hide. The first of these tuples has just been learned from."""
    excluded, since = known.channels.excluded, pending[1].t
    for node, kind in current_faults(known.baseline, pending, excluded):
        return Monitoring(known.blame_current(node, kind, pending[1:]))
    if not excluded and (bus := known.epoch.rerouted()) is not None:
        known.start_anew(bus, pending[1:], since)
        return Learning()
    return None


def _suspect(state: Suspecting, sample: Sample, known: Knowledge) -> State:
    longer, excluded = replace(state, suspects=(*state.suspects, sample)), known.channels.excluded
    away, still = (known.baseline.distance(state.before, each, excluded) for each in (state.suspects[-1], sample))
    if still < away / 2 and _has_returned(state.before, state.suspects[-1], sample, known):
        # A wrong ratio or a new tie vanishes too when its current does, and that is just what tells it from others.
        best = _isolated(longer, known, (0,))[0][:1] if len(state.suspects) > 1 else []
        if not any(each.factors or each.model or "frozen" in each.faults.values() for each in best):
            known.epoch.outliers += len(state.suspects)
            return Monitoring((sample,))
        return _decide(longer, known)
    return _decide(longer, known) if len(longer.suspects) in thresholds.ISOLATE_AT else longer


def _decide(state: Suspecting, known: Knowledge) -> State:
    count, since = len(state.suspects), state.suspects[0].t
    if known.is_sparse and count >= thresholds.ERRATIC_PROOF:
        for node, kind in current_faults(known.baseline, (state.before, *state.suspects), known.channels.excluded):
            return Monitoring(known.blame_current(node, kind, state.suspects)[-thresholds.LAG :])
    # The first window may hold some of each state, and so may later ones if the switching went in steps.
    ranked, samples = _isolated(state, known, sorted({0, min(1, count - 2), min(count // 2, count - 2)}))
    if ranked and count >= _proof(ranked[0], known) and (len(ranked) == 1 or count >= thresholds.PATIENCE):
        if (bus := next((each.rerouted for each in ranked if each.rerouted is not None), None)) is not None:
            known.start_anew(bus, state.suspects[1:], since)
            return Learning()
        if ranked[0].blames == "regulator":
            known.drop_baseline([replace(samples[0], follows=False), *samples[1:]])
            return Learning()
        with suppress(Diverged), watched():
            samples = known.adapt(ranked, samples, since)
            known.epoch.outliers += count - len(samples)
            known.learn(samples[:-1])
            return Monitoring((samples[-1],))
    if count < thresholds.PATIENCE:
        with suppress(Diverged), watched():
            state = replace(state, causes=tuple(map(known.describe, ranked)))
        return state
    known.rival = known.rival or Epoch.empty(known.setup)
    known.rival.add(sample for sample in state.suspects[1:-1] if sample.is_complete and not known.channels.excluded)
    return Relearning(state.before, state.suspects[-1], since, count)


def _proof(best: Diagnosis, known: Knowledge) -> int:
    """The suspect tuples that it takes to act on a diagnosis."""
    if best.blames and not best.model and known.is_sparse:
        return thresholds.UNMETERED_PROOF
    return thresholds.ERRATIC_PROOF if best.is_erratic else thresholds.FAULT_PROOF if best.faults else 0


def _relearn(state: Relearning, sample: Sample, known: Knowledge) -> State:
    if _has_returned(state.before, state.latest, sample, known):
        known.epoch.outliers += state.count
        return Monitoring((replace(sample, follows=False),))
    return replace(state, latest=sample, count=state.count + 1)


def _challenge(state: State, sample: Sample, known: Knowledge) -> State:
    """A rival wins with a fit as sure as the old one. Over a faulty channel it must show other lines elsewhere."""
    long_ago = sample.t - thresholds.LONGEST_HOLD * known.setup.config.window
    is_held_up = any(not fault.corrected and fault.since < long_ago for fault in known.channels.faults.values())
    is_held_up &= not known.is_sparse  # There a rival is too rough to overrule a fault.
    if not (is_held_up or isinstance(state, Relearning) or (isinstance(state, Learning) and state.has_failed)):
        known.rival = None
    elif sample.is_complete and (rival := known.challenge(sample)) and rival.baseline:
        old, since = known.epoch.baseline, state.since if isinstance(state, Relearning) else sample.t
        change = differences(old, rival.baseline) if old else None
        faulty = known.setup.layout.bus_of_channel[list(known.channels.excluded)]
        is_needed = isinstance(state, Learning | Relearning) or not all(
            np.isin(each, faulty).any(axis=1).all() for each in change or ()
        )
        if is_needed and (not old or rival.baseline.doubtful.sum() <= old.doubtful.sum()):
            known.start_over(rival, change, since)
            return Monitoring((), known.epoch.last)
    return state


def _isolated(state: Suspecting, known: Knowledge, skips: Sequence[int]) -> tuple[list[Diagnosis], Sequence[Sample]]:
    """The diagnoses, and the tuples that they explain: all but the first few, as few as it takes.

    An erratic channel explains anything, a spike beside some other cause included, so it is the last resort.
    """
    found: tuple[list[Diagnosis], Sequence[Sample]] = [], ()
    for skipped in skips:
        with suppress(Diverged), watched():
            if ranked := isolate(known.evidence(state.before, state.suspects[skipped:])):
                if not ranked[0].is_erratic:
                    return ranked, state.suspects[skipped:]
                found = found if found[0] else (ranked, state.suspects[skipped:])
    return found


def _ratio_onset(pending: tuple[Sample, ...], known: Knowledge) -> int | None:
    """The last good tuple, once those since show a wrong ratio beyond doubt, although none of them was an outlier."""
    if (onset := known.baseline.ratio_onset(pending, known.channels.excluded)) is not None:
        with suppress(Diverged), watched():
            evidence = known.evidence(pending[onset], pending[onset + 1 :])
            if not evidence.is_normal and (ranked := isolate(evidence)) and all(each.factors for each in ranked):
                return onset
    return None


def _is_normal(before: Sample, sample: Sample, known: Knowledge) -> bool:
    with suppress(Diverged), watched():
        return known.evidence(before, [sample]).is_normal
    return False


def _has_returned(before: Sample, latest: Sample, sample: Sample, known: Knowledge) -> bool:
    return known.baseline.is_outlier(latest, sample, known.channels.excluded) and _is_normal(before, sample, known)


def _after_recoveries(pending: tuple[Sample, ...], known: Knowledge) -> tuple[Sample, ...]:
    """Take back an excluded device that fits again. What is left of the pending tuples is those that showed it."""
    found = next(recoveries(known, pending), None)
    return known.take_back(found.channels, found.factors, found.samples) if found else pending
