"""One feeder's state. The daemon, `identify` and the library all drive this object."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Real
from streamid.config import FeederConfig
from streamid.estimation.moments import Moments, RunningMoments
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.windows.average import average
from streamid.windows.timeline import Timeline, Window


@dataclass(frozen=True)
class Progress:
    """How the feed is going."""

    messages: int  # that reached a window
    windows: dict[str, int]  # closed, by what became of them
    windows_without_tuple: int  # in a row, up to the last closed one
    t_end: float | None
    completeness: Real  # of each channel, in the last closed window
    drops: Drops


@dataclass(frozen=True)
class View:
    """A copy of all that an estimate needs, so that it can be computed while the feeder moves on."""

    name: str
    config: FeederConfig
    moments: Moments
    windows: int
    t_start: float | None
    progress: Progress


class Feeder:
    def __init__(self, name: str, config: FeederConfig) -> None:
        self.name, self.config, self.channels = name, config, config.channels
        self.drops = Drops()
        self.timeline = Timeline(config.window, config.lateness, config.jitter, len(self.channels), self.drops)
        decay = 0.5 ** (config.window / config.half_life) if config.half_life else 1.0
        self.moments = RunningMoments(len(self.channels), decay)
        self.t_start: float | None = None
        self.t_end: float | None = None
        self.completeness: Real = np.zeros(len(self.channels))
        self.outcomes = {"used": 0, "incomplete": 0}
        self.windows_without_tuple = 0

    def push(self, frames: Frames) -> None:
        """Take the next messages. How they are split into batches makes no difference."""
        for window in self.timeline.push(frames):
            self._absorb(window)

    def flush(self) -> None:
        """The feed has ended: use the windows that are still open."""
        for window in self.timeline.flush():
            self._absorb(window)

    def progress(self) -> Progress:
        return Progress(
            messages=self.timeline.messages,
            windows=self.outcomes.copy(),
            windows_without_tuple=self.windows_without_tuple,
            t_end=self.t_end,
            completeness=self.completeness,
            drops=self.drops.copy(),
        )

    def view(self) -> View:
        return View(
            name=self.name,
            config=self.config,
            moments=self.moments.read(),
            windows=self.moments.tuples,
            t_start=self.t_start,
            progress=self.progress(),
        )

    def _absorb(self, window: Window) -> None:
        mean = average(Frames.join(window.parts), len(self.channels), self.config.jitter, self.drops)
        start = window.index * self.config.window
        self.t_end = start + self.config.window
        self.completeness = mean.completeness
        self.outcomes["incomplete" if mean.z is None else "used"] += 1
        if mean.z is None:
            self.windows_without_tuple += 1
            return
        self.windows_without_tuple = 0
        self.t_start = start if self.t_start is None else min(start, self.t_start)
        self.moments.update(mean.z, mean.frames)
