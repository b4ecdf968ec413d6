"""Which channels are not to be believed, and which are read with a correction."""

from dataclasses import dataclass, field

import numpy as np

from streamid.arrays import Complex, Index, Mask
from streamid.formats.events import FaultKind, SensorFault, SensorRecovered
from streamid.tracking.journal import Journal

_SILENT_FRAMES = 8  # a channel is silent once it has missed this many frames, in two windows or more


@dataclass(frozen=True)
class Fault:
    kind: FaultKind
    since: float
    proof: int  # the tuples that it took to see the fault, and that it takes to see it gone
    corrected: bool = False  # a steady wrong ratio is divided out, and the channel is used again


@dataclass
class Health:
    journal: Journal
    patch: Complex  # what each channel's readings are multiplied by
    missed_windows: Index
    missed_frames: Index
    faults: dict[int, Fault] = field(default_factory=dict)

    @classmethod
    def fresh(cls, journal: Journal) -> "Health":
        count = len(journal.setup.channels)
        return cls(journal, np.ones(count, complex), np.zeros(count, int), np.zeros(count, int))

    @property
    def excused(self) -> frozenset[int]:
        return frozenset(channel for channel, fault in self.faults.items() if not fault.corrected)

    def listen(self, t: float, missing: Mask, frames: int) -> None:
        """Note which channels a window lacked."""
        if not self.faults and not self.missed_windows.any() and not missing.any():
            return
        self.missed_windows = (self.missed_windows + 1) * missing
        self.missed_frames = (self.missed_frames + frames) * missing
        silent, excused = (self.missed_windows >= 2) & (self.missed_frames >= _SILENT_FRAMES), self.excused
        for channel in map(int, np.flatnonzero(silent)):
            if channel not in excused:
                self.declare(
                    channel, "silent", t - (self.missed_windows[channel] - 1) * self.journal.setup.config.window
                )
        for channel, fault in list(self.faults.items()):
            if fault.kind == "silent" and not missing[channel]:
                self.clear(channel, t)

    def declare(self, channel: int, kind: FaultKind, t: float, proof: int = 3) -> None:
        self.faults[channel] = Fault(kind, float(t), proof)
        self.journal.record(SensorFault, float(t), channel=self.journal.setup.channels[channel], fault=kind)

    def correct(self, channel: int, factor: complex) -> None:
        self.patch[channel] *= factor
        fault = self.faults[channel]
        self.faults[channel] = Fault(fault.kind, fault.since, fault.proof, corrected=True)

    def clear(self, channel: int, t: float) -> None:
        """The channel is well again, or if it still needs its correction, as well as it was."""
        fault = self.faults.pop(channel)
        self.journal.record(SensorRecovered, t, channel=self.journal.setup.channels[channel])
        if self.patch[channel] != 1:
            self.faults[channel] = Fault("reversed" if self.patch[channel] == -1 else "ratio", fault.since, 3, True)
