"""One feeder's state. The daemon, `identify` and the library all drive this object."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid.config import FeederConfig
from streamid.estimation.refined.model import Model
from streamid.estimation.refined.problem import Problem
from streamid.formats.drops import Drop, Drops
from streamid.formats.events import Event
from streamid.formats.frames import Frames
from streamid.tracking.channels import Fault
from streamid.tracking.intake import Losses, NamingDecoder
from streamid.tracking.samples import Sample
from streamid.tracking.setup import Setup
from streamid.tracking.states import Suspecting
from streamid.tracking.tracker import Tracker
from streamid.windows.average import averages
from streamid.windows.timeline import Timeline, Window

_COUPLING = 0.05  # of the other sequences into the positive one, on a line that is not transposed
_RADIANS_A_SECOND = 2 * np.pi * 50
_ANGLE_WINDOWS = 32  # The angles of the first so many windows are looked at, and then those of one in so many.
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
    corrections: Complex  # of each channel's readings
    phases: Index  # that each of the configured nodes is truly on
    unbalance: float
    windows: int
    t_start: float | None
    t_latest: float | None  # the start of the newest tuple in the estimate
    doubt_since: float | None
    causes: tuple[str, ...]  # of the doubt
    last_was_outlier: bool
    events: list[Event]
    history: list[tuple[float, float]]
    progress: Progress
    narrow_angles: float
    recorded_channels: tuple[str, ...]  # all that a recording holds; none for a stream
    unknown_channels: tuple[str, ...]  # that the input holds and no bus uses, as far as they are known
    lost: Counter[Drop]  # since a message was last of use, if that is long ago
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
    narrow_angles: float = 0.0  # the share of the last windows looked at whose angles, as numbers, could be radians


class Feeder:
    def __init__(self, name: str, config: FeederConfig) -> None:
        self.tracker = Tracker.fresh(Setup(name, config))
        self.sources = self.setup.mapping.sources
        self.drops = Drops()
        self.decoder = NamingDecoder(self.sources, self.drops)
        busiest = sum(max(map(len, choices)) for choices in self.setup.mapping.choices)  # readings in a frame
        self.timeline = Timeline(config.window, config.lateness, config.jitter, busiest, self.drops)
        self.tally = Tally(np.zeros(len(self.setup.channels)))
        self.losses = Losses(self.drops, len(self.setup.channels))
        self._recorded: dict[str, None] = {}

    @property
    def setup(self) -> Setup:
        return self.tracker.known.setup

    @property
    def t_end(self) -> float | None:
        return self.tally.t_end

    def note_channels(self, names: Iterable[str]) -> None:
        """Take the names of all the channels that a recording holds, so that the result can tell of unused ones."""
        self._recorded |= dict.fromkeys(names)

    def push(self, frames: Frames) -> list[Event]:
        """Take the next messages, and return what they showed. How they are batched makes no difference."""
        last_used, strays = self.timeline.trusted_at, self.drops.counts[Drop.STRAY_TIME]
        events = self._absorb(self.timeline.push(frames))
        # Where every time is stray, the timeline still follows one now and then.
        if self.timeline.trusted_at == last_used or 2 * (self.drops.counts[Drop.STRAY_TIME] - strays) > len(frames):
            self.losses.update(self.timeline.messages / self.tally.windows if self.tally.windows else 0)
        else:
            self.losses.clear()
        return events

    def flush(self) -> list[Event]:
        """The feed has ended: use the windows that are still open."""
        events = self._absorb(self.timeline.flush())
        self.losses.clear()
        return events

    def progress(self) -> Progress:
        known, labels = self.tracker.known, self.tracker.known.labels
        nodes = labels.order[: len(labels.phases)]
        relabelled = {
            len(nodes) + k: Fault("phases", labels.since[n], True)
            for k, n in compress(enumerate(nodes), labels.wrong[nodes])
        }
        return Progress(
            messages=self.timeline.messages,
            windows=self.tally.windows,
            unusable_windows=self.tally.unusable_windows,
            outliers=known.epoch.outliers,
            windows_without_tuple=self.tally.windows_without_tuple,
            t_end=self.t_end,
            completeness=self.tally.completeness,
            drops=self.drops.copy(),
            faults=relabelled | known.channels.faults,
            events=known.journal.counts.copy(),
            revision=self.tracker.revision + self.losses.revision,
        )

    def view(self) -> View:
        known, state, epoch = self.tracker.known, self.tracker.state, self.tracker.known.epoch
        kept = epoch.screened()
        more = [*kept, *self.tracker.pending]
        # Before there is a model, it is a run of held tuples that all look like spikes that shows a change.
        outliers = [sample.t for sample in epoch.held if more and sample.t > more[-1].t and not epoch.baseline]
        latest = more[-1] if more else epoch.last
        newest = latest.z if latest else epoch.baseline.mean if epoch.baseline else epoch.moments.mean
        windows = epoch.remembered + epoch.moments.tuples + len(more)
        return View(
            setup=self.setup,
            problem=replace(epoch.problem(more), model_error=self._model_error(windows), latest=newest),
            unbalance=self.tally.unbalance,
            model=epoch.model,
            corrections=known.channels.corrections.copy(),
            phases=known.labels.phases.copy(),
            windows=windows,
            t_start=epoch.remembered_since or epoch.t_start or (more[0].t if more else None),
            t_latest=latest.t if latest else None,
            doubt_since=outliers[0] if len(outliers) > 1 else self.tracker.doubt_since,
            causes=state.causes if isinstance(state, Suspecting) else (),
            last_was_outlier=isinstance(state, Suspecting),
            events=known.journal.recent,
            history=known.history,
            progress=replace(self.progress(), outliers=epoch.outliers + len(epoch.held) - len(kept)),
            narrow_angles=self.tally.narrow_angles,
            recorded_channels=tuple(self._recorded),
            unknown_channels=tuple(
                name for name in self._recorded | self.decoder.unknown if name not in self.sources.position
            ),
            lost=self.losses.counts,
        )

    def _model_error(self, windows: int) -> float:
        """What phasors of the positive sequence leave out, as a share of each impedance.

        A changing current also drops L dI/dt. Beside X ΔI that is 1 / (ω × window), which counts at a window of a cycle
        or less. It averages out, but a transient is in only about a quarter of the tuples.
        """
        transient = 1 / (_RADIANS_A_SECOND * self.setup.config.window * np.sqrt(max(windows, 1) / 4))
        return float(np.hypot(_COUPLING * self.tally.unbalance, transient))

    def _look_at_angles(self, window: Window) -> None:
        """Radians that are taken for degrees all lie between −π and 2π. To save time, few windows are looked at."""
        if (count := self.tally.windows) <= _ANGLE_WINDOWS or count % _ANGLE_WINDOWS == 0:
            degrees = np.angle(np.concatenate([part.value for part in window.parts]), deg=True)
            is_narrow = bool(degrees.any() and -np.pi - 0.01 < degrees.min() and degrees.max() < 2 * np.pi + 0.01)
            self.tally.narrow_angles += (is_narrow - self.tally.narrow_angles) / min(count, _ANGLE_WINDOWS)

    def _absorb(self, windows: list[Window]) -> list[Event]:
        config = self.setup.config
        means = averages((window.parts for window in windows), self.setup.mapping, config.jitter, self.drops)
        for window, mean in zip(windows, means, strict=True):
            start = window.index * config.window
            self.tally.t_end = self.tracker.known.journal.now = start + config.window
            self.tally.completeness = mean.completeness
            usable = mean.frames > 0 and self.tracker.push(Sample(start, mean.z, mean.frames, mean.magnitude))
            self.tally.windows += 1
            self._look_at_angles(window)
            self.tally.unbalance += (min(mean.unbalance, 10) - self.tally.unbalance) / min(self.tally.windows, 1440)
            self.tally.unusable_windows += not usable
            before = self.tally.windows_without_tuple
            after = self.tally.windows_without_tuple = 0 if usable else before + 1
            self.tracker.revision += (before < HELD_UP_WINDOWS) != (after < HELD_UP_WINDOWS)
        return self.tracker.known.journal.take()
