"""The numbers in data frames, read many frames at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from operator import itemgetter

import numpy as np

from streamid.arrays import Index, Mask, Real
from streamid.formats.c37118.configuration import FLOAT_PHASORS, POLAR, Configuration
from streamid.formats.c37118.frames import ENVELOPE_SIZE, HEADER_SIZE

_UNSYNCHRONISED = 0x2000
_WORST_TIME_QUALITY, _WORST_PMU_TIME_QUALITY = 5, 3  # the codes for "within 10 µs", in FRACSEC and in STAT
_ABSENT = -0x8000


@dataclass(frozen=True)
class Readings:
    """Each array has one row for each frame."""

    t: Real
    stat: Index  # of each PMU; a poor time quality sets the bit for "not synchronised"
    alive: Mask  # of each PMU; a dead device sends zeros, and may not say so in STAT
    present: Mask  # of each phasor
    magnitude: Real  # volts or amperes
    radians: Real


class Layout:
    """Where the numbers stand in the data frames of one configuration."""

    def __init__(self, configuration: Configuration, frames: Sequence[bytes]) -> None:
        self.configuration = configuration
        self.frames = tuple(frames)  # that gave the configuration
        self.size = ENVELOPE_SIZE + configuration.size
        self._starts = list(accumulate((pmu.size for pmu in configuration.pmus), initial=HEADER_SIZE))[:-1]
        # From a data frame, the high byte of each PMU's STAT. Where the PMUs are alike, a slice is much the quicker.
        self.high_stat_bytes: Callable[[bytes], Sequence[int]] = itemgetter(*self._starts)
        if len({pmu.size for pmu in configuration.pmus}) == 1:
            self.high_stat_bytes = itemgetter(slice(HEADER_SIZE, -2, configuration.pmus[0].size))

    @cached_property
    def names(self) -> list[str]:
        return [name for names in self.configuration.names for name in names]

    @cached_property
    def owner(self) -> Index:
        """For each phasor, the position of its PMU."""
        return np.repeat(np.arange(len(self._starts)), [len(pmu.phasors) for pmu in self.configuration.pmus])

    def read(self, frames: Sequence[bytes]) -> Readings:
        """Of intact data frames that have this layout's size."""
        words = np.frombuffer(b"".join(frames), ">u2").reshape(len(frames), -1)
        second, stamp = words[:, 3:7].copy().view(">u4").T
        t = second + (stamp & 0xFFFFFF) / self.configuration.time_base
        stat = words.take(self._stat_words, axis=1).astype(np.uint16)
        adrift = (stat >> 6 & 7 > _WORST_PMU_TIME_QUALITY) | (stamp >> 24 & 15 > _WORST_TIME_QUALITY)[:, None]
        stat[adrift] |= _UNSYNCHRONISED
        magnitude, radians = np.empty((2, len(frames), len(self.owner)))
        with np.errstate(invalid="ignore"):
            for form, (phasors, columns) in self._forms.items():
                magnitude[:, phasors], radians[:, phasors] = _polar(words.take(columns, axis=1), form)
            magnitude *= self._scaling[0]
            radians -= self._scaling[1]
        present = np.isfinite(magnitude) & np.isfinite(radians)
        alive = np.zeros(stat.shape, bool)
        sends = present & (magnitude != 0)
        if sends.all():
            alive[:, self.owner] = True
        else:
            rows, phasors = np.nonzero(sends)
            alive[rows, self.owner[phasors]] = True
        return Readings(t, stat, alive, present, magnitude, radians)

    @cached_property
    def _stat_words(self) -> Index:
        return np.array(self._starts) // 2

    @cached_property
    def _scaling(self) -> Real:
        channels = [channel for pmu in self.configuration.pmus for channel in pmu.phasors]
        return np.array([[each.scale for each in channels], [each.offset for each in channels]])

    @cached_property
    def _forms(self) -> dict[int, tuple[Index | slice, Index]]:
        """For each format in use, the phasors that have it, and the 16-bit words of a frame that hold them."""
        pmus, words = self.configuration.pmus, dict[int, list[int]]()
        forms = np.array([pmu.format & (POLAR | FLOAT_PHASORS) for pmu in pmus])
        for pmu, form, start in zip(pmus, forms.tolist(), self._stat_words.tolist(), strict=True):
            words.setdefault(form, []).extend(range(start + 1, start + 1 + len(pmu.phasors) * pmu.phasor_size // 2))
        return {
            form: (np.flatnonzero(forms[self.owner] == form) if len(words) > 1 else slice(None), np.array(own))
            for form, own in words.items()
            if own
        }


def _polar(words: Index, form: int) -> tuple[Real, Real]:
    """Unscaled magnitudes, and radians. A phasor that is marked as absent has NaN in one of them."""
    if form & FLOAT_PHASORS:
        numbers = words.view(">f4").astype(float)
        first, second = numbers[:, 0::2], numbers[:, 1::2]
    else:
        numbers = np.where(words.view(">i2") == _ABSENT, np.nan, words.view(">i2"))
        first, second = numbers[:, 0::2], numbers[:, 1::2]
        if form & POLAR:
            first, second = words[:, 0::2].astype(float), second / 1e4
    return (first, second) if form & POLAR else (np.hypot(first, second), np.arctan2(second, first))
