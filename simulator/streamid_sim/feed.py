"""What the μPMUs on a grid measure: load flows, turned by the frequency and spoiled by the sensors."""

import math
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, Literal

import numpy as np

from streamid.arrays import Complex, Real
from streamid.estimation.structure import kron_reduce
from streamid.formats.result import matrix_entries
from streamid_sim import profiles
from streamid_sim.grid import Grid
from streamid_sim.profiles import DAY
from streamid_sim.scenario import Script, Step

_BLOCK_VALUES = 200_000
_WANDER_TIME = 7200  # seconds


@dataclass(frozen=True, kw_only=True)
class Conditions:
    seed: int = 0
    start: float = 1_767_225_600  # 2026-01-01T00:00:00Z
    rate: float = 50  # frames a second that the devices measure
    every: float | None = None  # send one average of this many seconds in place of the frames
    step: float = 60  # seconds between load flows; frames in between are interpolated
    profile: Literal["households", "white"] = "households"
    solar: float = 0.25  # the share of loaded buses that get solar panels, if the network has none
    slack_sd: float = 0.005
    frequency_offset: float = 0.017  # hertz
    frequency_sd: float = 0.02
    noise: float = 1e-4  # of each measured frame: relative in magnitude, radians in angle
    wander: float = 0  # the standard deviation of each channel's slow error, in the same terms
    transformer_class: float = 0  # percent
    junctions: bool = False  # whether buses without injection have a μPMU
    scenario: tuple[Step, ...] = ()


@dataclass(frozen=True)
class Block:
    """Consecutive frames. `v` and `i` have the shape (time, measured bus)."""

    t: Real
    v: Complex
    i: Complex


class Feed:
    def __init__(self, grid: Grid, conditions: Conditions) -> None:
        self.conditions = conditions
        rng = self._rng(0)
        if not grid.solar.any():
            grid = replace(grid, solar=0.6 * grid.load.real * (rng.random(len(grid.buses)) < conditions.solar))
        self.grid = grid
        self.measured = np.arange(len(grid.buses)) if conditions.junctions else grid.injecting
        self.buses = [grid.buses[k] for k in self.measured]
        self._script = Script(conditions.scenario, grid, self.buses)
        self.y = self.y_at(0)

        # IEC 61869 allows a class 0.5 transformer 0.5 % in ratio, and 20' (voltage) or 30' (current) in phase.
        ratio, phase = rng.uniform(-1, 1, (2, 2, len(self.buses))) * conditions.transformer_class
        self.gain_v, self.gain_i = (1 + ratio / 100) * np.exp(1j * np.radians(phase * [[40], [60]] / 60))

    def y_at(self, seconds: float) -> Complex:
        """The true Y, Kron-reduced to the measured buses."""
        y = self._script.grids[bisect_right(self._script.changes, seconds) - 1].y
        y = kron_reduce(y + 1e-15 * np.abs(y).max() * np.eye(len(y)), self.measured)  # a junction may be cut off
        return np.where(np.abs(y) > 1e-12 * np.abs(y).max(), y, 0)

    def truth(self, duration: float) -> dict[str, Any]:
        """The last true Y, with a matrix's keys as in a result document, and in `history` each one with its start."""
        times = [t for t in self._script.changes if t < duration]
        history = [{"t": self.conditions.start + t, **matrix_entries(self.y_at(t))} for t in times]
        return {"schema": 1, "nodes": self.buses, **history[-1], "history": history}

    def blocks(self, duration: float = math.inf) -> Iterator[Block]:
        c = self.conditions
        period = c.every or 1 / c.rate
        noise = c.noise / math.sqrt(period * c.rate)
        script = Script(c.scenario, self.grid, self.buses)
        size, rng = max(1, _BLOCK_VALUES // len(self.buses)), self._rng(1)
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
                yield block
            if times[-1] >= duration:
                return

    def record(self, duration: float) -> Block:
        """A whole feed at once."""
        blocks = list(self.blocks(duration))
        return Block(*(np.concatenate([getattr(block, part) for block in blocks]) for part in "tvi"))

    def _days(self) -> Iterator[tuple[Real, Real, Complex, Complex]]:
        """Each day's load flows, led by the last one before: seconds from the start, common angle, V and I."""
        c, grid = self.conditions, self.grid
        steps = max(1, round(DAY / c.step))
        step = DAY / steps
        demand = profiles.households if c.profile == "households" else profiles.white
        last: list[Any] = []
        slow: Real = np.zeros(0)
        for day in count():
            rng = self._rng(2, day)
            times = day * DAY - c.start % DAY // step * step + step * np.arange(steps)
            load, solar = demand(grid.load, steps, rng), grid.solar * profiles.sunshine(len(grid.y), steps, rng) + 0j
            tap, hertz = self._script.disturb(times, load, solar)
            source = grid.source * (
                tap[:, None] + c.slack_sd * profiles.wander(steps, len(grid.slack), step / 3000, rng)
            )
            v, i = np.zeros((2, *load.shape), complex)
            state = np.maximum(np.searchsorted(self._script.changes, times + 1e-6) - 1, 0)
            for k in np.unique(state):
                now = state == k
                v[now], i[now] = self._script.grids[k].solve((grid.steady - load + solar)[now], source[now])
            hertz += c.frequency_offset + c.frequency_sd * profiles.wander(steps, 1, step / 300, rng)[:, 0]
            angle = (last[1][0] % (2 * np.pi) if last else 0) + 2 * np.pi * step * np.cumsum(hertz)
            v, i = v[:, self.measured], i[:, self.measured]
            if c.wander:
                slow = profiles.wander(steps, 4 * len(self.buses), step / _WANDER_TIME, rng, slow[-1] if day else None)
                v, i = (
                    z * (1 + c.wander * part)
                    for z, part in zip((v, i), np.hsplit(slow.copy().view(complex), 2), strict=True)
                )
            today: list[Any] = [times, angle, v, i]
            if last:
                last[1] = last[1] % (2 * np.pi)
                today = [np.concatenate(pair) for pair in zip(last, today, strict=True)]
            last = [part[-1:] for part in today]
            yield today[0], today[1], today[2], today[3]

    def _rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.conditions.seed, *stream])
