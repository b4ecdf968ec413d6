"""The state of each channel.

state      means                                   ends when
healthy    it is used as it comes                  it falls silent, or a diagnosis blames it
silent     it sends nothing, and is excluded       it sends again and fits (healthy), or is steadily off (corrected)
faulty     it sends nonsense, and is excluded      the same
corrected  it is used after a factor               a diagnosis undoes the factor (healthy), or blames it anew
"""

from dataclasses import dataclass, field

import numpy as np

from streamid.arrays import Complex, Index
from streamid.formats.events import FaultKind, SensorFault, SensorRecovered
from streamid.tracking import thresholds
from streamid.tracking.journal import Journal
from streamid.tracking.residual import Channels
from streamid.tracking.samples import Sample


@dataclass(frozen=True)
class Fault:
    kind: FaultKind
    since: float
    corrected: bool = False


@dataclass
class ChannelStates:
    journal: Journal
    corrections: Complex  # what each channel's readings are multiplied by
    missed_windows: Index  # in a row, by each channel
    missed_frames: Index
    faults: dict[int, Fault] = field(default_factory=dict)  # of the channels that are not healthy

    @classmethod
    def healthy(cls, journal: Journal) -> "ChannelStates":
        count = len(journal.setup.channels)
        return cls(journal, np.ones(count, complex), np.zeros(count, int), np.zeros(count, int))

    @property
    def excluded(self) -> Channels:
        return frozenset([channel for channel, fault in self.faults.items() if not fault.corrected])

    def listen(self, sample: Sample, missing: Index) -> None:
        """Note which channels a window lacked."""
        if not len(missing) and not np.count_nonzero(self.missed_windows):
            return
        lacking = np.isnan(sample.z)
        self.missed_windows, self.missed_frames = (
            (self.missed_windows + 1) * lacking,
            (self.missed_frames + sample.frames) * lacking,
        )
        silent = (self.missed_windows >= thresholds.SILENT_WINDOWS) & (self.missed_frames >= thresholds.SILENT_FRAMES)
        for channel in sorted(set(np.flatnonzero(silent).tolist()) - self.excluded):
            since = sample.t - (self.missed_windows[channel] - 1) * self.journal.setup.config.window
            self.exclude(channel, "silent", since)

    def exclude(self, channel: int, kind: FaultKind, since: float) -> None:
        self.faults[channel] = Fault(kind, float(since))
        self.journal.record(SensorFault, float(since), channel=self.journal.setup.channels[channel], fault=kind)

    def correct(self, channel: int, factor: complex, since: float) -> None:
        """Multiply its readings by `factor` from now on. If that undoes its correction, it is healthy."""
        total = self.corrections[channel] * factor
        self.corrections[channel] = 1 if abs(total - 1) < 1e-9 else total
        if self.corrections[channel] == 1:
            self.restore(channel, since)
        else:
            self.exclude(channel, self._kind_of_correction(channel), since)
            self.faults[channel] = Fault(self.faults[channel].kind, float(since), corrected=True)

    def restore(self, channel: int, t: float) -> None:
        """The channel is healthy again, or if it has a correction, as well as it was."""
        fault = self.faults.pop(channel)
        self.journal.record(SensorRecovered, t, channel=self.journal.setup.channels[channel])
        if self.corrections[channel] != 1:
            self.faults[channel] = Fault(self._kind_of_correction(channel), fault.since, corrected=True)

    def _kind_of_correction(self, channel: int) -> FaultKind:
        return "reversed" if abs(self.corrections[channel] + 1) < 0.05 else "ratio"
