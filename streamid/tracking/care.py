"""What is done about faulty channels: they are excused, corrected where their error is steady, and taken back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamid.arrays import Complex, Index
from streamid.tracking.evidence import MARGIN
from streamid.tracking.faults import Faults, true_and_read
from streamid.tracking.health import Health
from streamid.tracking.learner import Learner
from streamid.tracking.samples import Sample, columns
from streamid.tracking.watch import ALARM


@dataclass(frozen=True)
class Care:
    health: Health
    learner: Learner

    @property
    def heard(self) -> list[int]:
        """The excused channels that still send."""
        return [channel for channel in sorted(self.health.excused) if self.health.faults[channel].kind != "silent"]

    def excuse(self, faults: Faults, samples: Sequence[Sample], since: float, proof: int) -> None:
        """Unless it is only that channels no longer need their corrections."""
        health, channels = self.health, list(faults.kinds)
        undone = np.ones(len(health.patch), complex)
        undone[channels] = 1 / health.patch[channels]
        if (undone != 1).any() and self.fits(samples, health.excused, undone, ALARM):
            self.drop_corrections(np.array(channels), since)
            return
        for channel, kind in faults.kinds.items():
            health.declare(channel, kind, since, proof)
        if set(faults.kinds.values()) == {"reversed"}:
            self._correct(samples, channels, -np.ones(len(channels), complex))

    def take_back(self, samples: list[Sample], thorough: bool) -> list[Sample] | None:
        """Clear a device that is well again, and return the last of these tuples that show it.

        Unless `thorough`, the quick test must pass first, which it may not if the grid has changed meanwhile.
        """
        assert self.learner.baseline
        health, heard, bus_of = self.health, self.heard, self.learner.setup.layout.bus_of_channel
        for bus in np.unique(bus_of[heard]):
            device = [channel for channel in heard if bus_of[channel] == bus]
            proof, others = max(health.faults[channel].proof for channel in device), health.excused - set(device)
            recent = samples[-proof:]
            if len(recent) < proof or np.isnan(columns(recent)[device]).any():
                continue
            hopeful = thorough or self.learner.baseline.watch(others).surprise(recent[-1]) < 10
            if hopeful and self.fits(recent, others):
                for channel in device:
                    health.clear(channel, recent[0].t)
                return recent
        return None

    def correct_ratios(self, samples: Sequence[Sample]) -> bool:
        """If the heard channels are off by steady ratios in these tuples."""
        if not (evidence := self.learner.evidence(samples, self.health.excused - set(self.heard))):
            return False
        true, read = true_and_read(evidence, self.heard)
        size = np.linalg.norm(read, axis=1) ** 2
        return bool(size.all()) and self._correct(samples, self.heard, np.sum(true * read.conj(), axis=1) / size)

    def drop_corrections(self, channels: Index, since: float) -> None:
        for channel in channels[self.health.patch[channels] != 1].tolist():
            self.health.patch[channel] = 1
            self.health.clear(channel, since)

    def turn_reversed_currents(self, since: float) -> None:
        """For a learner that has no model yet."""
        health, wrong = self.health, self.learner.reversed_currents()
        self.learner.rescale(np.where(wrong, -1 + 0j, 1))
        for channel in map(int, np.flatnonzero(wrong)):
            if health.patch[channel] == 1:
                health.declare(channel, "reversed", since)
                health.correct(channel, -1)
            else:
                self.drop_corrections(np.array([channel]), health.journal.now)

    def fits(
        self, samples: Sequence[Sample], excused: frozenset[int], factors: Complex | int = 1, alarm: float = MARGIN
    ) -> bool:
        evidence = self.learner.evidence([replace(sample, z=sample.z * factors) for sample in samples], excused)
        return evidence is not None and evidence.is_white(evidence.values, alarm=alarm)

    def _correct(self, samples: Sequence[Sample], channels: list[int], ratios: Complex) -> bool:
        factors = np.ones(len(self.health.patch), complex)
        factors[channels] = ratios
        steady = all(self.health.faults[channel].kind != "frozen" for channel in channels)
        if not steady or not self.fits(samples, self.health.excused - set(channels), factors):
            return False
        for channel in channels:
            self.health.correct(channel, factors[channel])
        return True
