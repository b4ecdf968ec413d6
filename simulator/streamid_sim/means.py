"""The lines' mean impedances over any span of a feed."""

import math
from functools import lru_cache

import numpy as np

from streamid.arrays import Complex
from streamid_sim.conditions import Conditions
from streamid_sim.gaps import in_gap
from streamid_sim.operation import Day, Operation
from streamid_sim.profiles import DAY
from streamid_sim.scenario import Script

Sums = dict[int, tuple[Complex, float]]  # for each of the script's grids: ohm-seconds (line), and seconds


class Means:
    """It keeps one sum for each line and day, and works out again only the days at a span's two ends.

    A load flow stands for the time until the next one.
    """

    def __init__(self, operation: Operation, script: Script, conditions: Conditions) -> None:
        self._operation, self._script, self._conditions = operation, script, conditions
        self._day = lru_cache(maxsize=2)(operation.day)
        self._whole_days: dict[int, Sums] = {}

    def note(self, day: Day) -> None:
        if day.impedance is not None and day.number not in self._whole_days:
            self._whole_days[day.number] = self._sums(day, 0, math.inf)

    def over(self, start: float, end: float, state: int) -> Complex:
        """Ohms (line) of the script's grid `state`: the mean in [start, end) while closed, as rated there, and seen."""
        if not 0 <= start <= end < math.inf:
            raise ValueError(f"expected 0 <= start <= end, in seconds from the feed's start, got {start} and {end}")
        lines = [grid.branches for grid in self._script.grids[: state + 1]]
        rated = lines[state].impedance
        if not self._operation.moves_lines:
            return rated
        unchanged = np.logical_and.accumulate([each.impedance == rated for each in reversed(lines)])[::-1]
        total, seconds = np.zeros(len(rated), complex), np.zeros(len(rated))
        lead = self._operation.lead
        for number in range(int((start + lead) // DAY), math.ceil((end + lead) / DAY)):
            if start <= max(number * DAY - lead, 0) and (number + 1) * DAY - lead <= end:
                if number not in self._whole_days:
                    self.note(self._operation.day(number))
                sums = self._whole_days[number]
            else:
                sums = self._sums(self._day(number), start, end)
            for k, (ohm_seconds, span) in sums.items():
                if k <= state:
                    counts = unchanged[k] & lines[k].closed
                    total, seconds = total + counts * ohm_seconds, seconds + counts * span
        seen = seconds > 0
        means = total / np.where(seen, seconds, 1)
        if (seen | ~lines[state].closed).all():
            return np.where(seen, means, rated)
        return np.where(seen, means, self._at(end, rated))

    def _sums(self, day: Day, start: float, end: float) -> Sums:
        assert day.impedance is not None
        seconds = np.maximum(np.minimum(day.times + self._operation.step, end) - np.maximum(day.times, start), 0)
        seconds[in_gap(self._conditions, day.times) | self._script.in_gap(day.times)] = 0
        weights = {k: seconds * (day.state == k) for k in np.unique(day.state).tolist()}
        return {k: (weight @ day.impedance, float(weight.sum())) for k, weight in weights.items()}

    def _at(self, seconds: float, rated: Complex) -> Complex:
        """Lines of these rated ohms at that moment's temperature and frequency."""
        number, clock = divmod(seconds + self._operation.lead, DAY)
        day, row = self._day(int(number)), min(int(clock / self._operation.step), self._operation.steps - 1)
        assert day.impedance is not None
        then, now = self._script.grids[day.state[row]].branches.impedance, day.impedance[row]
        return now * np.abs(rated / then)  # a scripted step takes effect only at the next load flow
