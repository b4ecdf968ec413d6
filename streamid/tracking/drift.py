"""The watch for changes of a line that are too small or too slow to show during probation."""

from dataclasses import dataclass, field

import numpy as np

from streamid.arrays import Complex
from streamid.estimation.moments import Moments, RunningMoments
from streamid.estimation.refined.shifts import Shift
from streamid.tracking.samples import Sample
from streamid.tracking.watch import ALARM, Baseline

LOOK_EVERY = 64  # tuples
_LENGTHS = (512, 8192)
_GRACE = 3  # times its length, for which a stretch goes on while it is suspect


@dataclass
class Stretch:
    since: float
    moments: RunningMoments


@dataclass
class Drift:
    """The moments of the latest hours and of the latest days. Each stretch starts anew when it is full."""

    stretches: dict[int, Stretch] = field(default_factory=dict)  # by length

    def add(self, sample: Sample, decay: float) -> None:
        for length in _LENGTHS:
            if length not in self.stretches:
                self.stretches[length] = Stretch(sample.t, RunningMoments.empty(len(sample.z), decay))
            self.stretches[length].moments.update(sample.z, sample.frames, sample.t)

    def read(self) -> tuple[Moments, ...]:
        return tuple(each.moments.read() for each in self.stretches.values() if each.moments.tuples >= LOOK_EVERY // 2)

    def changed(self, baseline: Baseline) -> tuple[float, Complex] | None:
        """Since when some branches are not the baseline's, and what to add to each one's terms."""
        for stretch in self.stretches.values():
            shift = _shift(stretch, baseline)
            if (largest := shift.statistic.max()) > ALARM:
                # A line's neighbours show a quarter of its statistic.
                shares = np.where(shift.statistic > max(ALARM, largest / 2), shift.share, 0)[:, 0]
                return stretch.since, (shares @ baseline.shifts.lines.moves).reshape(baseline.model.series.shape)
        return None

    def renew(self, baseline: Baseline, most: float) -> None:
        """Drop the stretches that are full, or hold `most` tuples."""
        for length, stretch in list(self.stretches.items()):
            fullness = stretch.moments.tuples / min(length, most)
            if fullness >= _GRACE or (fullness >= 1 and _shift(stretch, baseline).statistic.max() < ALARM / 3):
                del self.stretches[length]


def _shift(stretch: Stretch, baseline: Baseline) -> Shift:
    return baseline.shifts.within(stretch.moments.read())
