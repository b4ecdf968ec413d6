"""What the μPMUs on a grid measure: load flows, turned by the frequency and spoiled by the sensors."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from streamid.arrays import Complex, Real
from streamid.estimation.structure import kron_reduce
from streamid.formats.result import matrix_entries
from streamid_sim.conditions import Conditions, Stream
from streamid_sim.gaps import in_gap
from streamid_sim.grid import Grid
from streamid_sim.means import Means
from streamid_sim.meters import place
from streamid_sim.operation import Operation
from streamid_sim.outdoors import OUTDOORS
from streamid_sim.profiles import DAY
from streamid_sim.scenario import Script
from streamid_sim.sensors import Sensors

__all__ = ["Block", "Conditions", "Feed", "outdoor_conditions"]

_BLOCK_VALUES = 200_000
_OUTDOOR_NOISE = 1e-5  # of a minute's average


def outdoor_conditions(**overrides: Any) -> Conditions:
    """The usual outdoor effects, class 0.5 transformers, and noise that a minute's frames average to 1e-5."""
    noise = _OUTDOOR_NOISE * math.sqrt(60 * overrides.get("rate", Conditions.rate))
    preset: dict[str, Any] = {"outdoors": OUTDOORS, "transformer_class": 0.5, "noise": noise}
    return Conditions(**preset | overrides)


@dataclass(frozen=True)
class Block:
    """Consecutive frames. `v` and `i` have the shape (time, measured bus)."""

    t: Real
    v: Complex
    i: Complex


class Feed:
    def __init__(self, grid: Grid, conditions: Conditions) -> None:
        self.conditions = conditions
        rng = conditions.rng(Stream.SETUP)
        if not grid.solar.any():
            grid = replace(grid, solar=0.6 * grid.load.real * (rng.random(len(grid.buses)) < conditions.solar))
        self.grid = grid
        self.measured, through = place(grid, conditions)
        self.through = [grid.buses[k] for k in through]
        self.buses = [grid.buses[k] for k in self.measured]
        self._script = Script(conditions.scenario, grid, self.buses)
        self._operation = Operation(grid, self._script, conditions, through)
        self._means = Means(self._operation, self._script, conditions)
        self.y = self.y_at(0)

        # IEC 61869 allows a class 0.5 transformer 0.5 % in ratio, and 20' (voltage) or 30' (current) in phase.
        ratio, phase = rng.uniform(-1, 1, (2, 2, len(self.buses))) * conditions.transformer_class
        self.gain_v, self.gain_i = (1 + ratio / 100) * np.exp(1j * np.radians(phase * [[40], [60]] / 60))

    def y_at(self, seconds: float) -> Complex:
        """The true Y at 20 °C and the nominal frequency, Kron-reduced to the measured buses."""
        return self._reduced(self._script.grids[self._state_at(seconds)].y)

    def mean_impedances(self, start: float, end: float) -> dict[tuple[str, str], complex]:
        """The mean series ohms over [start, end), in seconds from the feed's start, of each line closed at `end`.

        Only the time counts in which the line was closed, since its last scripted impedance step, and outside gaps.
        A line without such time has its value at `end`. The resolution is one load flow. In three phases these are
        the positive-sequence impedances, by the names of the buses.
        """
        state = self._state_at(end)
        lines, means = self._script.grids[state].branches, self._means.over(start, end, state)
        return {lines.names[k]: complex(means[k]) for k in np.flatnonzero(lines.closed)}

    def mean_matrices(self, start: float, end: float) -> dict[tuple[str, str], Complex]:
        """As `mean_impedances`, but in three phases, over the phases that each line has."""
        grid, means = self._script.grids[self._state_at(end)], self.mean_impedances(start, end)
        assert grid.phasing
        return {
            each.buses: means[each.buses] * np.linalg.inv(each.coupling) for each in grid.phasing.lines if each.closed
        }

    def mean_y(self, start: float, end: float) -> Complex:
        """As `y_at(end)`, but with `mean_impedances`. The capacitor bank is no part of it."""
        return self._mean_y(start, end, self._state_at(end))

    def truth(self, duration: float) -> dict[str, Any]:
        """The last true Y, with a matrix's keys as in a result document, and in `history` each one with its start.

        Each has the lines' means from the feed's start to its own end. One that never ends is taken to last a day.
        """
        times = [t for t in self._script.changes if t < duration]
        ends = [*times[1:], duration if duration < math.inf else times[-1] + DAY]
        history = [
            {"t": self.conditions.start + t, **matrix_entries(self._mean_y(0, ends[state], state))}
            for state, t in enumerate(times)
        ]
        return {"schema": 1, "nodes": self.buses, **history[-1], "history": history}

    def blocks(self, duration: float = math.inf) -> Iterator[Block]:
        c = self.conditions
        period = c.every or 1 / c.rate
        noise = c.noise / math.sqrt(period * c.rate)
        script = Script(c.scenario, self.grid, self.buses)
        size, rng = max(1, _BLOCK_VALUES // len(self.buses)), c.rng(Stream.NOISE)
        for times, angle, v, i in self._days():
            first = max(0, math.ceil(times[0] / period - 1e-6))
            end = math.ceil(min(times[-1], duration) / period - 1e-6)
            for k in range(first, end, size):
                t = np.arange(k, min(k + size, end)) * period
                before = np.clip(np.searchsorted(times, t, "right") - 1, 0, len(times) - 2)
                share = ((t - times[before]) / (times[1] - times[0]))[:, None]
                state = np.searchsorted(script.changes, times + 1e-6)
                share[state[before] != state[before + 1]] = 0  # switching is sudden
                turn = np.exp(1j * np.interp(t, times, angle))[:, None]
                errors = 1 + noise * rng.normal(size=(len(t), 2, len(self.buses), 2)).view(complex)[..., 0]
                block = Block(
                    np.round(c.start + t, 6),
                    (v[before] + share * (v[before + 1] - v[before])) * turn * self.gain_v * errors[:, 0],
                    (i[before] + share * (i[before + 1] - i[before])) * turn * self.gain_i * errors[:, 1],
                )
                script.spoil(t, block.v, block.i)
                lost = in_gap(c, t)
                block.v[lost] = block.i[lost] = np.nan
                yield block
            if times[-1] >= duration:
                return

    def record(self, duration: float) -> Block:
        """A whole feed at once."""
        blocks = list(self.blocks(duration))
        return Block(*(np.concatenate([getattr(block, part) for block in blocks]) for part in "tvi"))

    def _days(self) -> Iterator[tuple[Real, Real, Complex, Complex]]:
        """Each day's load flows, led by the last one before: seconds from the start, common angle, V and I."""
        sensors = Sensors(self.conditions, self._operation, self.measured)
        last: list[Any] = []
        for number in count():
            rng = self.conditions.rng(Stream.DAYS, number)
            day = self._operation.day(number, rng)
            self._means.note(day)
            v, i = sensors.read(number, *self._operation.solve(day), rng)
            turned = 2 * np.pi * self._operation.step * np.cumsum(day.hertz)
            today: list[Any] = [day.times, (last[1][0] % (2 * np.pi) if last else 0) + turned, v, i]
            if last:
                last[1] = last[1] % (2 * np.pi)
                today = [np.concatenate(pair) for pair in zip(last, today, strict=True)]
            last = [part[-1:] for part in today]
            yield today[0], today[1], today[2], today[3]

    def _state_at(self, seconds: float) -> int:
        return bisect_right(self._script.changes, seconds) - 1

    def _mean_y(self, start: float, end: float, state: int) -> Complex:
        grid = self._script.grids[state]
        if not self._operation.moves_lines:
            return self._reduced(grid.y)
        return self._reduced(grid.y + grid.branches.stamp(grid.branches.excess(self._means.over(start, end, state))))

    def _reduced(self, y: Complex) -> Complex:
        y = kron_reduce(y + 1e-15 * np.abs(y).max() * np.eye(len(y)), self.measured)  # a junction may be cut off
        return np.where(np.abs(y) > 1e-12 * np.abs(y).max(), y, 0)
