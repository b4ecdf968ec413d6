"""Takes a feeder's tuples: checks that they can be used, corrects them, and moves the state on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from streamid.tracking import thresholds
from streamid.tracking.knowledge import Knowledge
from streamid.tracking.samples import Sample
from streamid.tracking.setup import Setup
from streamid.tracking.states import Learning, Monitoring, Relearning, State, Suspecting, advance


@dataclass
class Tracker:
    known: Knowledge
    state: State
    revision: int = 0  # goes up whenever the result would say something new

    @classmethod
    def fresh(cls, setup: Setup) -> Self:
        return cls(Knowledge.none(setup), Learning())

    @property
    def doubt_since(self) -> float | None:
        """Since when the model has not fitted, if that is more than a spike and has no explanation yet."""
        match self.state:
            case Suspecting(suspects=suspects) if len(suspects) > 1:
                return suspects[0].t
            case Relearning(since=since):
                return since
        return None

    @property
    def pending(self) -> tuple[Sample, ...]:
        """The tuples that an estimate may use although they have not joined the moments."""
        return self.state.pending if isinstance(self.state, Monitoring) and not self.known.channels.excluded else ()

    def push(self, sample: Sample) -> bool:
        """Take the next window's tuple, and say whether it could be looked at."""
        before, sample, pending = self._summary(), self.known.by_true_phases(sample), self.pending
        channels, missing = self.known.channels, np.isnan(sample.z).nonzero()[0]
        channels.listen(sample, missing)
        if pending and channels.excluded:  # They are complete, and would otherwise be lost.
            self.known.epoch.add(pending)
            self.state = Monitoring((), pending[-1])
        if isinstance(self.state, Learning):  # There is nothing to hold a channel against.
            for channel in sorted(channels.excluded.difference(missing.tolist())):
                channels.restore(channel, sample.t)
        if usable := self._is_usable(sample, missing.tolist()):
            corrected = replace(sample, z=sample.z * channels.corrections) if channels.faults else sample
            self.state = advance(self.state, corrected, self.known)
        self.revision += before != self._summary()
        return usable

    def change_setup(self, setup: Setup) -> None:
        """Carry on with the same tuples under other regulators."""
        self.known.epoch.add(self.pending)
        self.known.undo_ratio_corrections()
        self.known.change_setup(setup)
        self.state = Learning()

    def _is_usable(self, sample: Sample, missing: list[int]) -> bool:
        baseline, nodes = self.known.epoch.baseline, len(sample.z) // 2
        if missing and (isinstance(self.state, Learning) or not self.known.channels.excluded.issuperset(missing)):
            return False
        least = thresholds.DEAD * baseline.scale[nodes:] if baseline else 0
        return bool(np.count_nonzero(np.abs(sample.z[nodes:]) > least))

    def _summary(self) -> tuple[object, ...]:
        """What a result should not wait to tell. Just after a change, that includes each scheduled fit."""
        epoch, causes = self.known.epoch, isinstance(self.state, Suspecting) and self.state.causes
        is_new = epoch.memory is not None and epoch.due <= thresholds.LAG
        return sum(self.known.journal.counts.values()), self.doubt_since, causes, is_new and epoch.due
