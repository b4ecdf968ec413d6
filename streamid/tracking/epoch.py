"""The tuples of one state of the grid, and the model that is fitted to them on a schedule counted in tuples."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Self

import numpy as np

from streamid.arrays import Complex
from streamid.estimation.moments import RunningMoments
from streamid.estimation.refined.fit import Fit, refine
from streamid.estimation.refined.least_squares import Diverged, watched
from streamid.estimation.refined.memory import Memory
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.undeclared import has_busy_taps
from streamid.estimation.refined.warming import DAY
from streamid.tracking import screening, thresholds
from streamid.tracking.baseline import Baseline
from streamid.tracking.rerouting import rerouted
from streamid.tracking.samples import Sample, columns
from streamid.tracking.setup import Setup


@dataclass
class Epoch:
    """Without a baseline, tuples are held back and screened against each other, since one spike would ruin Σ_Z."""

    setup: Setup
    moments: RunningMoments
    due: int  # the number of tuples at which to fit next
    t_start: float | None = None  # of its first tuple
    held: list[Sample] = field(default_factory=list)
    baseline: Baseline | None = None  # the last fit that held
    memory: Memory | None = None  # of the epochs before,
    remembered: int = 0  # the tuples that went into it,
    remembered_since: float | None = None  # and the time of the first
    outliers: int = 0  # tuples that were left out, in all epochs so far
    recent: RunningMoments | None = None  # of its last hours, kept only while there is unmetered load

    @classmethod
    def empty(cls, setup: Setup, due: int = 0) -> Self:
        moments = RunningMoments.empty(len(setup.channels), setup.decay)
        return cls(setup, moments, max(due, thresholds.first_fit(setup.layout.nodes)))

    @property
    def model(self) -> Model | None:
        """Where the next fit starts."""
        return self.baseline.model if self.baseline else self.memory.model if self.memory else None

    @property
    def tuples(self) -> int:
        return self.moments.tuples + len(self.held)

    @property
    def last(self) -> Sample | None:
        """The newest tuple."""
        moments = self.moments
        if self.held or moments.last_t is None:
            return self.held[-1] if self.held else None
        return Sample(moments.last_t, moments.last, int(moments.last_weight), np.abs(moments.last))

    def add(self, samples: Iterable[Sample]) -> None:
        """Take complete tuples. They are held until there is a baseline, and one that has had a full batch to go by."""
        is_held = self.setup.config.tracking and not (self.baseline and (self.moments.tuples or self.memory))
        self.held.extend(samples)
        if not is_held or len(self.held) >= thresholds.screening_batch(self.setup.layout.nodes):
            self._release(self.screened() if is_held else self.held)

    def screened(self) -> list[Sample]:
        """The held tuples less their spikes. While they are all there is, those before a jump are left out too."""
        if not self.held:
            return []
        kept, first = list(compress(self.held, ~screening.spikes(columns(self.held), self.moments.read()))), 0
        watched_from = 2 * thresholds.first_fit(self.setup.layout.nodes) if self.baseline else len(kept)
        with suppress(Diverged), watched():
            # A large jump hides the smaller ones. Those of a regulator that is not configured must stay, to show it.
            for _ in range(0 if not self.baseline and has_busy_taps(self.problem(kept)) else 3):
                jumps = [k for k in screening.jumps(columns(kept), self.problem(kept)).tolist() if kept[k].follows]
                for k in jumps:
                    kept[k], first = replace(kept[k], follows=False), max(first, k * (k < watched_from))
                if not jumps:
                    break
        return kept if self.moments.tuples else kept[first:]

    def problem(self, more: Sequence[Sample] = ()) -> Problem:
        """Of the moments with these tuples added."""
        moments = self.moments.copy()
        for sample in more:
            moments.update(sample.z, sample.frames, sample.t, sample.follows)
        return Problem(
            moments.read(),
            self.setup.layout,
            self.memory,
            self.setup.decay**moments.tuples,
            window=self.setup.config.window,
        )

    def refit(self, pending: Sequence[Sample] = ()) -> Fit | None:
        """Fit afresh, topology included. A fit that leaves voltages or current unexplained is no baseline."""
        kept = self.screened()
        problem = self.problem([*kept, *pending])
        is_enough = self.memory or problem.moments.count >= 0.9 * thresholds.first_fit(self.setup.layout.nodes)
        fit = self._without_memory(problem, refine(problem, self.model)) if is_enough else None
        self.baseline = Baseline.of(fit) if fit and not fit.misfit.is_grave else None
        if self.baseline and (self.moments.tuples or self.memory):
            self._release(kept)
        count = self.tuples + len(pending)
        wait = count * thresholds.growth(self.setup.layout.nodes) if self.baseline else count // 2
        self.due = count + max(min(wait, thresholds.LONGEST_WAIT), 2)
        return fit

    def rerouted(self) -> int | None:
        """A bus with a new path, whenever the recent tuples are due to be fitted. The baseline must span a day."""
        window, recent = self.setup.config.window, self.recent
        is_due = recent and recent.tuples % thresholds.RECENT_EVERY == 0
        if recent and is_due and self.baseline and (self.remembered + self.tuples) * window > DAY:
            with suppress(Diverged), watched():
                return rerouted(self.baseline, Problem(recent.read().evened(), self.setup.layout, window=window))
        return None

    def close(self) -> None:
        """No more tuples will come."""
        self._release(self.screened())

    def rescale(self, factors: Complex) -> None:
        for moments in filter(None, (self.moments, self.recent)):
            moments.rescale(factors)
        self.held = [replace(sample, z=sample.z * factors) for sample in self.held]

    def _without_memory(self, problem: Problem, fit: Fit | None) -> Fit | None:
        """A memory fixes the topology. It is let go once this epoch alone gives a sound and better one."""
        is_sound = bool(fit and fit.is_sound)
        enough = max(thresholds.screening_batch(self.setup.layout.nodes), self.remembered // 2 if is_sound else 0)
        if not self.memory or problem.moments.count < enough:
            return fit
        alone = refine(replace(problem, memory=None))
        if (
            not alone
            or not alone.is_sound
            or (fit and is_sound and alone.model.network.closed.sum() == fit.model.network.closed.sum())
        ):
            return fit
        self.memory, self.remembered, self.remembered_since = None, 0, None
        return alone

    def _release(self, kept: list[Sample]) -> None:
        if not (self.baseline and self.baseline.model.ports.unmetered):
            self.recent = None
        elif kept and not self.recent:
            self.recent = RunningMoments.empty(len(self.setup.channels), thresholds.RECENT_DECAY)
        for sample in kept:
            self.t_start = self.t_start or sample.t
            for moments in filter(None, (self.moments, self.recent)):
                moments.update(sample.z, sample.frames, sample.t, sample.follows)
        self.outliers, self.held = self.outliers + len(self.held) - len(kept), []
