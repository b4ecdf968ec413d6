"""The moments of one state of the grid, and the model that is fitted to them on a schedule counted in tuples."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from streamid.arrays import Complex, Mask
from streamid.estimation.moments import Moments, RunningMoments
from streamid.estimation.refined.descent import Diverged, descend, watched
from streamid.estimation.refined.fit import Refined, refine
from streamid.estimation.refined.knowledge import Knowledge
from streamid.estimation.refined.likelihood import Linearisation, Residual
from streamid.estimation.refined.misfit import wander
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem
from streamid.tracking.change import Change, Named, differences
from streamid.tracking.drift import Drift
from streamid.tracking.evidence import MARGIN, Evidence
from streamid.tracking.samples import Sample, columns, extended
from streamid.tracking.screening import reversed_currents, spikes
from streamid.tracking.setup import Setup
from streamid.tracking.watch import Baseline

_LONGEST_WAIT = 10_080  # tuples between fits
_TRIMMINGS = 3
_SOUND = 0.1


@dataclass
class Learner:
    """Without a model, tuples are held back, since one spike would ruin Σ_Z. The first fit then screens them."""

    setup: Setup
    moments: RunningMoments
    due: int  # the number of tuples at which to fit next
    held: list[Sample] = field(default_factory=list)
    baseline: Baseline | None = None  # a model that fits
    memory: Knowledge | None = None
    seen: int = 0
    fitted_at: int = 0
    failures: int = 0  # fits in a row that gave no model
    spikes: int = 0
    sound: bool = True  # whether the baseline is sure enough of its lines to name a change
    drift: Drift = field(default_factory=Drift)

    @classmethod
    def cold(cls, setup: Setup) -> "Learner":
        return cls(setup, RunningMoments.empty(len(setup.channels), setup.decay), due=3 * setup.layout.nodes // 2 + 10)

    def after_change(self, model: Model, memory: Knowledge) -> "Learner":
        assert self.baseline
        baseline = Baseline(model, memory.scale, memory.frames, np.inf, self.baseline.wander)
        return replace(self.cold(self.setup), due=4, baseline=baseline, memory=memory.eased(baseline.lasting))

    @property
    def model(self) -> Model | None:
        """Where the next fit starts."""
        return self.baseline.model if self.baseline else self.memory.model if self.memory else None

    def add(self, sample: Sample) -> None:
        """Take a complete tuple. If there is a model, the caller has screened it."""
        self.seen += 1
        self._forget_knowledge()
        if self.baseline or not self.setup.config.tracking:
            self.moments.update(sample.z, sample.frames, sample.t)
            if self.baseline and self.setup.config.tracking:
                self.drift.add(sample, self.setup.decay)
            return
        self.drift = Drift()
        self.held.append(sample)
        if len(self.held) >= max(300, 3 * self.setup.layout.nodes + 40):
            self._release(self._unspiked())

    def read(self, more: Sequence[Sample] = ()) -> RunningMoments:
        """The moments with what is held back, less its evident spikes, and with `more`."""
        return extended(self.moments, [*self._unspiked(), *more])

    def odd_since(self) -> float | None:
        """Since when the tuples that are held back have all looked like spikes, if that is more than one."""
        kept = self._unspiked()
        odd = [sample.t for sample in self.held if kept and sample.t > kept[-1].t]
        return odd[0] if len(odd) > 1 else None

    def problem(self, moments: Moments) -> Problem:
        layout = self.memory.model.layout if self.memory else self.setup.layout
        return Problem(moments, layout, self.setup.sensors, self.memory, self.setup.decay**self.seen)

    def reversed_currents(self) -> Mask:
        with suppress(Diverged), watched():
            return reversed_currents(self.problem(self.read().read()))
        return np.zeros(len(self.setup.channels), bool)

    def rescale(self, factors: Complex) -> None:
        self.moments.rescale(factors)
        self.held = [replace(sample, z=sample.z * factors) for sample in self.held]

    def refit(self) -> Refined | None:
        """Fit afresh, topology included. A model that does not fit is no baseline."""
        self.due = self.seen + min(self.seen if self.baseline else self.seen // 2, _LONGEST_WAIT)
        self._forget_knowledge()
        kept, warm = self._unspiked(), self.model
        for _ in range(_TRIMMINGS):
            problem = self.problem(extended(self.moments, kept).read())
            if not (fit := refine(problem, warm)):
                break
            baseline, warm = self._baseline(problem, fit.model), fit.model
            normal = list(compress(self.held, ~baseline.watch().spikes(self.held))) if self.held else []
            if [sample.t for sample in normal] == [sample.t for sample in kept] or len(normal) < 0.8 * len(self.held):
                break
            kept = normal
        if fit and not len(fit.misfit.unexplained):
            self._release(kept)
            self.baseline, self.fitted_at, self.failures = baseline, self.seen, 0
            self.sound = bool(self.memory) or (not len(fit.uncertainty.unsure) and fit.uncertainty.rel_error < _SOUND)
        elif (
            fit or not self.memory or self.seen > 1000
        ):  # A new line that is hard to fit is no reason to stop watching.
            self.baseline, self.failures = None, self.failures + 1
        return fit

    def give_up_baseline(self) -> None:
        self.baseline, self.due = None, min(self.due, self.seen + self.seen // 4)

    def drifted(self) -> tuple[float, Change] | None:
        """A change that the stretches show, and still show once the model is up to date, and when it began."""
        assert self.baseline
        with suppress(Diverged), watched():
            if self.sound and self.drift.changed(self.baseline):
                known = self.knowledge()
                if found := self.drift.changed(self.baseline):
                    return found[0], Change.by(known, found[1])
            # The fit follows a stretch that is most of its data, which leaves nothing to see.
            self.drift.renew(self.baseline, np.inf if self.memory else self.seen / 3)
        return None

    def differences_to(self, other: "Learner") -> Named | None:
        """Between the two models, if there are any."""
        with suppress(Diverged), watched():
            if self.baseline and any(map(len, named := differences(self.knowledge(), other.knowledge()))):
                return named
        return None

    def evidence(self, samples: Sequence[Sample], excused: frozenset[int]) -> Evidence | None:
        with suppress(Diverged), watched():
            known = self.knowledge()
            assert self.baseline
            return Evidence(known, self.baseline, samples, excused)
        return None

    def has_outgrown(self, samples: Sequence[Sample]) -> bool:
        """Whether these tuples may only show branches that the loads so far have left hidden."""
        with suppress(Diverged), watched():
            self.knowledge()
            if self.baseline and (known := self._wider_knowledge):
                evidence = Evidence(known, self.baseline, samples, frozenset())
                return evidence.is_white(evidence.values, alarm=MARGIN)
        return False

    def knowledge(self) -> Knowledge:
        """The model, brought up to date with the moments, and its covariance."""
        assert self.baseline
        if self.fitted_at != self.seen:
            problem = self.problem(self.moments.read())
            problem = replace(problem, layout=self.baseline.model.layout)
            self.baseline = self._baseline(problem, descend(problem, self.baseline.model).model)
            self.fitted_at = self.seen
        return self._knowledge

    @cached_property
    def _knowledge(self) -> Knowledge:
        assert self.baseline
        model = self.baseline.model
        problem = replace(self.problem(self.moments.read()), layout=model.layout)
        return knowledge_of(problem, Linearisation(Residual(model, problem.factor), problem.priors(model)))

    @cached_property
    def _wider_knowledge(self) -> Knowledge | None:
        """With a branch around every bus. None just after a change, when no data would hold those down."""
        model = self._knowledge.model
        problem, linked = replace(self.problem(self.moments.read()), layout=model.layout), model.adjacency()
        if not problem.learns_noise:
            return None
        near = (linked @ linked.astype(float) > 0) & ~linked & ~model.bypasses(problem.junctions)
        model = model.with_branches(np.argwhere(near & model.layout.possible))
        point = Linearisation(Residual(model, problem.factor), problem.priors(model))
        return replace(self._knowledge, model=model.moved(point.step), covariance=point.covariance)

    def _baseline(self, problem: Problem, model: Model) -> Baseline:
        before = self.baseline.wander if self.baseline else None
        if not problem.learns_noise:
            return Baseline(model, problem.scale, problem.frames, np.inf, before)
        lasting = wander(problem, Residual(model, problem.factor))
        if problem.memory and problem.memory.wanders and before is not None:  # The new record may be too short.
            lasting = np.maximum(lasting, before)
        return Baseline(model, problem.scale, problem.frames, problem.moments.count, lasting)

    def _forget_knowledge(self) -> None:
        for name in ("_knowledge", "_wider_knowledge"):
            self.__dict__.pop(name, None)

    def _unspiked(self) -> list[Sample]:
        if not self.held:
            return []
        return list(compress(self.held, ~spikes(columns(self.held), self.moments.read())))

    def _release(self, kept: list[Sample]) -> None:
        self.spikes += len(self.held) - len(kept)
        self.moments, self.held = extended(self.moments, kept), []


def knowledge_of(problem: Problem, point: Linearisation) -> Knowledge:
    """A dead bus is not idle for good, so it keeps what was known of it."""
    live = problem.layout.live_channels | problem.layout.eliminated[problem.layout.bus_of_channel]
    idle = np.where(live, problem.idle, problem.memory.idle if problem.memory else False)
    return Knowledge(point.model, point.undamped().covariance, problem.scale, idle, problem.frames)
