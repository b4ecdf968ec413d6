"""One feeder's state. The daemon, `identify` and the library all drive this object."""

from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex, Real
from streamid.config import FeederConfig
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem
from streamid.formats.drops import Drops
from streamid.formats.events import Event
from streamid.formats.frames import Frames
from streamid.tracking.health import Fault
from streamid.tracking.samples import Sample, weighted
from streamid.tracking.setup import Setup
from streamid.tracking.tracker import Tracker
from streamid.windows.average import average
from streamid.windows.timeline import Timeline, Window

_COUPLING = 0.05  # of the other sequences into the positive one, on a line that is not transposed
HELD_UP_WINDOWS = 5  # without a tuple in a row, after which the result says so


@dataclass(frozen=True)
class Progress:
    """How the feed is going."""

    messages: int  # that reached a window
    windows: int  # closed
    unusable_windows: int
    outliers: int  # tuples that did not fit
    windows_without_tuple: int  # in a row, up to the last closed one
    t_end: float | None
    completeness: Real  # of each channel, in the last closed window
    drops: Drops
    faults: dict[int, Fault]  # by channel
    events: dict[str, int]  # by kind
    revision: int  # goes up whenever the result would say something new


@dataclass(frozen=True)
class View:
    """A copy of all that an estimate needs, so that it can be computed while the feeder moves on."""

    setup: Setup
    problem: Problem
    model: Model | None  # the last scheduled fit
    patch: Complex
    unbalance: float
    windows: int
    t_start: float | None
    doubt_since: float | None
    causes: list[str]  # of the doubt
    last_was_odd: bool
    events: list[Event]
    history: list[tuple[float, float]]
    progress: Progress
    warning: str | None = None  # from whoever feeds it


@dataclass
class Tally:
    """Of the closed windows."""

    completeness: Real
    t_end: float | None = None
    windows: int = 0
    unusable_windows: int = 0
    windows_without_tuple: int = 0
    unbalance: float = 0.0  # of the currents whose positive sequence is taken, over about the last day


class Feeder:
    def __init__(self, name: str, config: FeederConfig) -> None:
        self.setup = Setup(name, config)
        self.sources = self.setup.mapping.sources
        self.drops = Drops()
        busiest = sum(max(map(len, choices)) for choices in self.setup.mapping.choices)  # readings in a frame
        self.timeline = Timeline(config.window, config.lateness, config.jitter, busiest, self.drops)
        self.tracker = Tracker.fresh(self.setup)
        self.tally = Tally(np.zeros(len(self.setup.channels)))

    @property
    def t_end(self) -> float | None:
        return self.tally.t_end

    def push(self, frames: Frames) -> list[Event]:
        """Take the next messages, and return what they showed. How they are batched makes no difference."""
        return self._absorb(self.timeline.push(frames))

    def flush(self) -> list[Event]:
        """The feed has ended: use the windows that are still open."""
        return self._absorb(self.timeline.flush())

    def progress(self) -> Progress:
        tracker = self.tracker
        return Progress(
            messages=self.timeline.messages,
            windows=self.tally.windows,
            unusable_windows=self.tally.unusable_windows,
            outliers=tracker.outliers + tracker.learner.spikes,
            windows_without_tuple=self.tally.windows_without_tuple,
            t_end=self.t_end,
            completeness=self.tally.completeness,
            drops=self.drops.copy(),
            faults=tracker.health.faults.copy(),
            events=tracker.journal.counts.copy(),
            revision=tracker.revision,
        )

    def view(self) -> View:
        tracker, learner = self.tracker, self.tracker.learner
        moments = learner.read(trusted := tracker.trusted())
        problem = replace(
            learner.problem(moments.read()),
            model_error=_COUPLING * self.tally.unbalance,
            newest=weighted(trusted) if trusted else np.zeros((len(self.setup.channels), 0), complex),
            stretches=learner.drift.read(),
        )
        return View(
            setup=self.setup,
            problem=problem,
            unbalance=self.tally.unbalance,
            model=learner.model,
            patch=tracker.health.patch.copy(),
            windows=tracker.earlier_windows + moments.tuples,
            t_start=tracker.t_start,
            doubt_since=learner.odd_since() if learner.held else tracker.doubt_since,
            causes=tracker.causes,
            last_was_odd=bool(tracker.run),
            events=tracker.journal.recent,
            history=tracker.history,
            progress=self.progress(),
        )

    def _absorb(self, windows: list[Window]) -> list[Event]:
        config = self.setup.config
        for window in windows:
            mean = average(Frames.join(window.parts), self.setup.mapping, config.jitter, self.drops)
            start = window.index * config.window
            self.tally.t_end = self.tracker.journal.now = start + config.window
            self.tally.completeness = mean.completeness
            usable = mean.frames > 0 and self.tracker.push(Sample(start, mean.z, mean.frames, mean.magnitude))
            self.tally.windows += 1
            self.tally.unbalance += (min(mean.unbalance, 10) - self.tally.unbalance) / min(self.tally.windows, 1440)
            self.tally.unusable_windows += not usable
            before = self.tally.windows_without_tuple
            after = self.tally.windows_without_tuple = 0 if usable else before + 1
            self.tracker.revision += (before < HELD_UP_WINDOWS) != (after < HELD_UP_WINDOWS)
        return self.tracker.journal.take()
