"""Follows a grid and its sensors from tuple to tuple. docs/events.md describes the behaviour.

A tuple that fits the model waits on probation, where a change too small for one tuple can still show, and then joins
the moments. One that does not fit is a spike if the next one does, and otherwise begins a run that must be explained.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from streamid.arrays import Index
from streamid.estimation.refined.descent import Diverged, watched
from streamid.estimation.refined.knowledge import Knowledge
from streamid.formats.events import TopologyChange
from streamid.tracking.care import Care
from streamid.tracking.change import NO_PAIRS, Change, Named
from streamid.tracking.diagnosis import Undecided, dead_buses, diagnose
from streamid.tracking.drift import LOOK_EVERY
from streamid.tracking.earlier import Earlier, FormerLine, remembered
from streamid.tracking.evidence import MARGIN, PRICE
from streamid.tracking.faults import Faults
from streamid.tracking.health import Health
from streamid.tracking.journal import Journal
from streamid.tracking.learner import Learner
from streamid.tracking.samples import Sample, columns
from streamid.tracking.setup import Setup

_PROBATION = 32  # tuples
_LONGEST_PROBATION = 128  # while a small change is suspected
_EVIDENCE = 32  # the most tuples of a run that are looked at
_LONGEST_DOUBT = 64  # tuples, between a line and a sensor
_HISTORY = 200
_STEADY = 30  # tuples that a wrong ratio must last before it is divided out
_LONGEST_HOLD = 120  # windows for which a channel is excused before the model is doubted too
_LONGEST_CHALLENGE = 10_080  # tuples


@dataclass
class Tracker:
    setup: Setup
    health: Health
    learner: Learner
    challenger: Learner | None = None  # starts from nothing while the learner's model does not hold
    challenged_at: float = 0.0
    probation: list[Sample] = field(default_factory=list)
    suspects: int = 0  # the last so many on probation seem to show a small change
    run: list[Sample] = field(default_factory=list)  # the last of the tuples in a row that did not fit
    run_length: int = 0
    run_start: float = 0.0
    causes: list[str] = field(default_factory=list)  # the likeliest, while there is doubt
    earlier: list[Earlier] = field(default_factory=list)
    unsettled: list[tuple[float, FormerLine]] = field(default_factory=list)  # lines that may have changed, and when
    history: list[tuple[float, float]] = field(default_factory=list)  # of the stated error, at each scheduled fit
    t_start: float | None = None
    earlier_windows: int = 0  # from before the last change, which live on in the learner's memory
    ticks: int = 0
    outliers: int = 0
    revision: int = 0  # goes up whenever the result would say something new

    @classmethod
    def fresh(cls, setup: Setup) -> "Tracker":
        return cls(setup, Health.fresh(Journal(setup)), Learner.cold(setup))

    @property
    def journal(self) -> Journal:
        return self.health.journal

    @property
    def doubt_since(self) -> float | None:
        """Since when the model has not fitted, if that is more than a spike and has no explanation yet."""
        if self.run_length > 1:
            return self.run_start
        return self.probation[-self.suspects].t if self.suspects else None

    @property
    def _care(self) -> Care:
        return Care(self.health, self.learner)

    def trusted(self) -> list[Sample]:
        """The tuples on probation that an estimate may use."""
        return [] if self.health.excused else self.probation[: len(self.probation) - self.suspects]

    def push(self, sample: Sample) -> bool:
        """Take the next window's tuple, and say whether it could be looked at."""
        before = self._state()
        excused = self.health.excused
        self.health.listen(sample.t, np.isnan(sample.z), sample.frames)
        if excused != self.health.excused:
            self._end_probation(commit=not excused)
        usable = self._is_usable(sample)
        if usable:
            self.ticks += 1
            self.t_start = sample.t if self.t_start is None else min(sample.t, self.t_start)
            sample = replace(sample, z=sample.z * self.health.patch)
            if self.learner.baseline and self.setup.config.tracking:
                self._screen(sample)
            else:
                self.learner.add(sample)
            self._fit_if_due(sample)
            self.causes = self.causes if self.doubt_since is not None else []
        self.revision += before != self._state()
        return usable

    def _state(self) -> tuple[object, ...]:
        settling = self.learner.memory is not None and self.learner.seen <= 16
        return (
            sum(self.journal.counts.values()),
            self.doubt_since is None,
            bool(self.causes),
            self.health.excused,
            settling and self.learner.due,
        )

    def _is_usable(self, sample: Sample) -> bool:
        baseline, missing = self.learner.baseline, np.flatnonzero(np.isnan(sample.z))
        if not self.health.excused.issuperset(missing.tolist()) or (len(missing) and not baseline):
            return False
        voltages = np.abs(sample.z[len(sample.z) // 2 :])
        return bool((voltages > (0.2 * baseline.scale[len(voltages) :] if baseline else 0)).any())

    def _screen(self, sample: Sample) -> None:
        if self._is_odd(sample):
            self.run_start = self.run_start if self.run else sample.t
            self.run, self.run_length = [*self.run[-_EVIDENCE:], sample], self.run_length + 1
            if not self.learner.sound:
                often = self.outliers > self.learner.seen / 10
                if self.run_length == 3 and (often or self.learner.has_outgrown(self.run)):  # The model is wrong.
                    self.learner.give_up_baseline()
                    self.probation += self.run
                    self._end_probation(commit=True)
            elif self.run_length in (2, 3, 4, 6, 8, 13) or self.run_length % 16 == 0:
                # The first window may hold some of each state, and so may any other if the switching went in steps.
                spans = (
                    {max(len(self.run) - 1, 2), max(len(self.run) // 2, 2)}
                    if self.run_length > 4
                    else {max(len(self.run) - 1, 2)}
                )
                any(self._investigate(self.run[-span:], self.run_start) for span in sorted(spans, reverse=True))
            return
        goes_on = self._end_run(sample)
        self.probation.append(sample)
        if self.health.excused and self._look_after_faults():
            return
        if self.learner.sound and (goes_on or self.suspects or self.ticks % 4 == 0):
            self._look_for_small_change()
        limit = min(_PROBATION, self.learner.seen // 4) if not self.health.excused else _PROBATION
        while len(self.probation) > (
            _LONGEST_PROBATION if self.suspects == len(self.probation) else max(limit, self.suspects)
        ):
            oldest = self.probation.pop(0)
            if self.suspects > len(self.probation):
                self.suspects, self.outliers = self.suspects - 1, self.outliers + 1
            elif not self.health.excused:
                self.learner.add(oldest)
        calm = not self.suspects and not self.health.excused
        if calm and self.ticks % LOOK_EVERY == 0 and (found := self.learner.drifted()):
            (since, change), samples = found, self.probation
            self._end_probation(commit=False)
            self._adopt(change, self.learner.knowledge(), since, samples)

    def _is_odd(self, sample: Sample) -> bool:
        baseline, excused = self.learner.baseline, self.health.excused
        assert baseline
        layout = baseline.model.layout
        if (
            not layout.live.all()
            and (dead_buses(layout, baseline.scale, sample.z, excused) != ~(layout.live | layout.eliminated)).any()
        ):
            return True
        surprise = baseline.watch(excused).surprise(sample)
        if surprise <= 1 or (self.run_length > _EVIDENCE and surprise > 100):
            return surprise > 1
        evidence = self.learner.evidence([sample], excused)
        return not (evidence and evidence.is_quiet)

    def _look_for_small_change(self) -> None:
        assert self.learner.baseline
        self.suspects = 0
        onset = self.learner.baseline.watch(self.health.excused).onset(self.probation)
        if onset is None or len(suspects := self.probation[onset:]) < 2:
            return
        evidence = self.learner.evidence(suspects, self.health.excused)
        if evidence and not evidence.is_quiet:
            if len(suspects) > 2 * _PROBATION and self._care.fits(suspects[-_PROBATION:], self.health.excused):
                self.outliers += len(suspects) - _PROBATION  # Whatever it was has passed.
                del self.probation[onset:-_PROBATION]
                return
            self.suspects = len(suspects)
            if len(suspects) <= 8 or self.ticks % 4 == 0:
                self._investigate(suspects[len(suspects) // 4 :], suspects[0].t)  # the onset is only an estimate

    def _investigate(self, samples: Sequence[Sample], since: float, excused: frozenset[int] | None = None) -> bool:
        """Act on the explanation of these tuples, if there is one."""
        if excused is None and not self.health.excused and self.learner.has_outgrown(samples):
            self.probation, self.suspects = [*self.probation, *(samples if self.run else ())], 0
            self._end_probation(commit=True)
            self.learner.due = self.learner.seen
            return True
        verdict = None
        if evidence := self.learner.evidence(samples, self.health.excused if excused is None else excused):
            with suppress(Diverged), watched():
                verdict = diagnose(evidence, self.setup, self.earlier)
        if isinstance(verdict, Undecided):
            self.causes = verdict.causes
            verdict = verdict.either if max(self.run_length, self.suspects) >= _LONGEST_DOUBT else None
        if not evidence or verdict is None or (excused is not None and isinstance(verdict, Faults)):
            return False
        if isinstance(verdict, Faults) and len(samples) == self.run_length == 2:
            return False  # two spikes in a row are no fault yet
        if self.suspects:
            since = min(since, self.probation[-self.suspects].t)
        self._end_probation(commit=not self.health.excused)
        if isinstance(verdict, Change):
            for channel in self.health.excused - (self.health.excused if excused is None else excused):
                self.health.clear(channel, since)
            self._adopt(verdict, evidence.known, since, samples)
        else:
            self._care.excuse(verdict, samples, since, proof=max(3, min(len(samples), _PROBATION)))
        return True

    def _adopt(self, change: Change, before: Knowledge, since: float, samples: Sequence[Sample]) -> None:
        self.earlier_windows += self.learner.moments.tuples
        self.outliers += self.learner.spikes
        self.learner, self.challenger = self.learner.after_change(change.model, change.memory), None
        for sample in samples if not self.health.excused else ():
            self.learner.add(sample)
        self.unsettled = [(t, line) for t, line in self.unsettled if list(line.pair) not in change.pairs.tolist()]
        if change.unsettled is not None:
            new = FormerLine.of(before, change.unsettled)
            self.unsettled = [*(each for each in self.unsettled if each[1].pair != new.pair), (since, new)]
        if len(change.pairs) or not np.array_equal(before.model.layout.live, change.model.layout.live):
            self.earlier = remembered(self.earlier, Earlier.of(before, change.model, change.pairs))
            self._record_change(since, change.opened, change.closed, change.changed)

    def _record_change(self, since: float, opened: Index, closed: Index, changed: Index) -> None:
        assert self.learner.baseline
        buses, layout = self.setup.config.buses, self.learner.baseline.model.layout
        pairs = {"opened": opened, "closed": closed, "changed": changed}
        named = {key: self.setup.named(each) for key, each in pairs.items()}
        dead = [buses[bus] for bus in np.flatnonzero(~layout.live & ~layout.eliminated)]
        self.journal.record(TopologyChange, since, dead=dead, **named)

    def _look_after_faults(self) -> bool:
        """See whether an excused channel is well again, or steady enough to be corrected."""
        care, recent = self._care, self.probation[-_STEADY:]
        if shown := care.take_back(self.probation, thorough=self.ticks % 10 == 0):
            self.probation, self.suspects = shown, 0
            return True
        heard = care.heard
        if not heard or self.ticks % _STEADY or len(recent) < _STEADY or np.isnan(columns(recent)[heard]).any():
            return False
        since = min(self.health.faults[channel].since for channel in heard)
        if self._investigate(recent, since, self.health.excused - set(heard)):
            return True  # It was the line after all.
        if corrected := care.correct_ratios(recent):
            self._end_probation(commit=False)
        return corrected

    def _end_run(self, sample: Sample) -> bool:
        """A tuple fits again. Say whether the run's cause may still be there, too faint for one tuple to show."""
        if not self.run:
            return False
        assert self.learner.baseline
        support = self.learner.baseline.watch(self.health.excused).support(self.run, sample)
        goes_on = self.learner.sound and support > (-MARGIN if len(self.run) > 1 or self.suspects else PRICE)
        kept = self.run if goes_on else []
        self.probation += kept
        self.outliers += self.run_length - len(kept)
        self.run, self.run_length, self.challenger = [], 0, self.challenger if goes_on or self.health.excused else None
        return goes_on

    def _end_probation(self, commit: bool) -> None:
        for sample in self.probation[: len(self.probation) - self.suspects] if commit else ():
            self.learner.add(sample)
        self.probation, self.suspects, self.run, self.run_length = [], 0, [], 0

    def _fit_if_due(self, sample: Sample) -> None:
        learner = self.learner
        if learner.seen >= learner.due and not self.health.excused and self.doubt_since is None:
            if not learner.baseline and not learner.memory:
                self._care.turn_reversed_currents(self.t_start or 0)
            if fit := learner.refit():
                self.history = [*self.history[1 - _HISTORY :], (self.journal.now, fit.uncertainty.rel_error)]
            if not learner.baseline:
                self._end_probation(commit=True)
            elif self.unsettled:
                self._name_unsettled()
        self._challenge(sample)

    def _challenge(self, sample: Sample) -> None:
        """While there is trouble without end, try to learn the grid anew, from ever longer spans of new tuples."""
        health, config = self.health, self.setup.config
        failing = self.learner.failures and self.learner.seen > 4 * self.setup.layout.nodes + 100
        # A channel may seem faulty only because the grid changed next to it meanwhile.
        held_up = any(sample.t - health.faults[each].since > _LONGEST_HOLD * config.window for each in health.excused)
        troubled = failing or held_up or self.run_length > _EVIDENCE or self.suspects > 3 * _PROBATION
        if not troubled or np.isnan(sample.z).any() or not config.tracking:
            self.challenger = None
            return
        challenger = self.challenger = self.challenger or Learner.cold(self.setup)
        self.challenged_at = self.challenged_at if challenger.seen else sample.t
        challenger.add(sample)
        if challenger.seen < challenger.due:
            return
        care, patch = Care(health, challenger), health.patch.copy()
        care.turn_reversed_currents(self.challenged_at)
        if (fit := challenger.refit()) and fit.is_sound:
            changed = self.learner.differences_to(challenger)
            # A slight fault can pass for noise, and must not cost what was learned.
            if failing or self.doubt_since is not None or (changed and fit.misfit.inflation < 2):
                self._start_over(challenger, changed)
                return
        if fit and not len(fit.misfit.unexplained):
            care.drop_corrections(fit.misfit.out_of_class, self.challenged_at)
        due = challenger.seen if (patch != health.patch).any() else min(2 * challenger.seen, _LONGEST_CHALLENGE)
        self.challenger = replace(Learner.cold(self.setup), due=due)

    def _name_unsettled(self) -> None:
        with suppress(Diverged), watched():
            for since, line in [each for each in self.unsettled if each[1].is_unlike(self.learner.knowledge())]:
                self.unsettled = [each for each in self.unsettled if each[1] is not line]
                self._record_change(since, NO_PAIRS, NO_PAIRS, np.array([line.pair]))

    def _start_over(self, challenger: Learner, changed: Named | None) -> None:
        """The newer tuples fit a model of their own, so the older ones belong to a grid that is no more."""
        old, since = self.learner, self.doubt_since or self.challenged_at
        self._end_probation(commit=False)
        self.outliers += old.spikes
        for channel in sorted(self.health.excused):
            self.health.clear(channel, self.challenged_at)
        self.learner, self.challenger, self.earlier_windows, self.t_start = challenger, None, 0, self.challenged_at
        self.revision, self.unsettled = self.revision + 1, []
        if changed and old.sound:
            self._record_change(since, *changed)
