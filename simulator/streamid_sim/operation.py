"""The grid from day to day: its powers, source, frequency and line impedances, and the load flows that follow."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamid.arrays import Complex, Index, Real
from streamid_sim import profiles, regulation, temperature, varying_flow
from streamid_sim.conditions import Conditions, Stream
from streamid_sim.grid import Grid
from streamid_sim.meters import arriving
from streamid_sim.profiles import DAY
from streamid_sim.regulation import TapChanger
from streamid_sim.scenario import Script

_ROUGH_SWEEPS = 3  # enough for the currents that heat the lines and rate the equipment
_TYPICAL_STEPS = 1440
_LEAST_PEAK = 1e-4  # of the largest current, so that rounding errors do not heat an idle line


@dataclass(frozen=True)
class Day:
    """What a day's load flows start from. Day 0 begins at the midnight before the feed does."""

    number: int
    times: Real  # seconds from the feed's start
    state: Index  # (time), which of the script's grids holds
    power: Complex  # (time, node)
    source: Complex  # (time, slack)
    hertz: Real  # (time), above the nominal frequency
    impedance: Complex | None  # (time, line) in ohms, unless the lines keep their rated values
    boosts: Real | None = None  # (time, winding): the regulators' ratios less 1


@dataclass(frozen=True)
class _Midnight:
    """What one day hands to the next."""

    taps: TapChanger
    rise: Real | None = None
    positions: Real | None = None  # of the regulators' taps


class Operation:
    """Any day can be had again, and from any thread: only the state at each midnight is kept."""

    def __init__(self, grid: Grid, script: Script, conditions: Conditions, through: Index) -> None:
        """The nodes `through` have a meter that sees the current in the line."""
        self._through = through
        self.grid, self._script, self._conditions = grid, script, conditions
        self.steps = max(1, round(DAY / conditions.step))
        self.step = DAY / self.steps
        self.lead = conditions.start % DAY // self.step * self.step  # seconds of day 0 before the feed's start
        self.moves_lines = conditions.outdoors.moves_lines and bool(grid.branches.names)
        self._clock = self.step * np.arange(self.steps, dtype=float)
        self._midnights = {0: _Midnight(TapChanger())}
        self._peaks: dict[int, Real] = {}

    def day(self, number: int, rng: np.random.Generator | None = None) -> Day:
        """`rng` is that day's unused stream, for a caller that goes on drawing from it."""
        for earlier in range(len(self._midnights) - 1, number):
            self.day(earlier)
        c, grid, steps, step = self._conditions, self.grid, self.steps, self.step
        rng, midnight = rng or c.rng(Stream.DAYS, number), self._midnights[number]
        times = number * DAY - self.lead + self._clock
        load, solar = self._powers(steps, rng)
        tap, hertz = self._script.disturb(times, load, solar)
        if c.outdoors.taps:
            positions, taps = midnight.taps.day(self._clock, c.rng(Stream.TAPS, number))
            tap, midnight = tap + positions * c.outdoors.taps / 100, replace(midnight, taps=taps)
        source = grid.source * (tap[:, None] + c.slack_sd * profiles.wander(steps, len(grid.slack), step / 3000, rng))
        hertz += c.frequency_offset + c.frequency_sd * profiles.wander(steps, 1, step / 300, rng)[:, 0]
        state = np.maximum(np.searchsorted(self._script.changes, times + 1e-6) - 1, 0)
        day = Day(number, times, state, grid.steady - load + solar, source, hertz, None)
        if regulators := grid.regulators:
            steps_up = regulators.positions(*self._uncontrolled(day), midnight.positions)
            day, midnight = replace(day, boosts=regulators.boosts(steps_up)), replace(midnight, positions=steps_up[-1])
        if self.moves_lines:
            kelvins = temperature.ambient(c.outdoors, c.start + times)[:, None]
            if c.outdoors.heating:
                rise = temperature.rise(c.outdoors.heating, self._loading(day), step, midnight.rise)
                kelvins, midnight = kelvins + rise, replace(midnight, rise=rise[-1].copy())
            rated = np.array([each.branches.impedance for each in self._script.grids])[state]
            day = replace(day, impedance=temperature.impedance(rated, kelvins, hertz * c.outdoors.frequency))
        self._midnights[number + 1] = midnight
        return day

    def solve(self, day: Day) -> tuple[Complex, Complex]:
        """The volts and metered amperes (time, node)."""
        v, i = np.zeros((2, *day.power.shape), complex)
        for k in np.unique(day.state):
            now = day.state == k
            impedance = None if day.impedance is None else day.impedance[now]
            grid, shunts = self._script.grids[k], self._shunts(self._clock[now])
            boosts = None if day.boosts is None else day.boosts[now]
            v[now], i[now] = varying_flow.solve(grid, day.power[now], day.source[now], shunts, impedance, boosts=boosts)
            i[np.ix_(now, self._through)] = arriving(grid, self._through, v[now], impedance)
        return v, i

    @cached_property
    def peak_currents(self) -> Real:
        """Each node's largest metered amperes on a typical day."""
        v, i = self._typical_flow(self.grid)
        i[:, self._through] = arriving(self.grid, self._through, v)
        return np.abs(i).max(axis=0)

    def _powers(self, steps: int, rng: np.random.Generator) -> tuple[Complex, Complex]:
        demand = profiles.households if self._conditions.profile == "households" else profiles.white
        load = demand(self.grid.load, steps, rng)
        return load, self.grid.solar * profiles.sunshine(len(self.grid.y), steps, rng) + 0j

    def _uncontrolled(self, day: Day) -> tuple[Real, Real]:
        """What the controls see (time, control) with taps at neutral, and its change (control, control) by a step."""
        regulators = self.grid.regulators
        assert regulators
        seen = np.zeros((self.steps, len(regulators.volts)))
        for k in np.unique(day.state).tolist():
            now, grid = day.state == k, self._script.grids[k]
            v, _ = varying_flow.solve(grid, day.power[now], day.source[now], self._shunts(self._clock[now]), sweeps=5)
            seen[now] = regulators.seen(v)
        return seen, self._by_a_step

    @cached_property
    def _by_a_step(self) -> Real:
        regulators, (_, power, source) = self.grid.regulators, self._typical_day
        assert regulators
        boosts = regulators.boosts(np.eye(len(regulators.volts) + 1)[:, 1:])
        power, source = (np.tile(each.mean(axis=0), (len(boosts), 1)) for each in (power, source))
        seen = regulators.seen(varying_flow.solve(self.grid, power, source, boosts=boosts)[0], boosts)
        return (seen[1:] - seen[0]).T

    def _loading(self, day: Day) -> Real:
        """|I|² over its peak (time, line), from a load flow at the rated impedances."""
        loading = np.zeros((self.steps, len(self.grid.branches.names)))
        for k in np.unique(day.state).tolist():
            now, grid = day.state == k, self._script.grids[k]
            shunts = self._shunts(self._clock[now])
            v, _ = varying_flow.solve(grid, day.power[now], day.source[now], shunts, sweeps=_ROUGH_SWEEPS)
            if k not in self._peaks:  # A line that takes over load is taken to be built for it.
                self._peaks[k] = np.maximum(self._usual_peaks, self._squared_peaks(grid))
            loading[now] = grid.branches.squared_currents(v) / self._peaks[k]
        return loading

    @cached_property
    def _usual_peaks(self) -> Real:
        return self._squared_peaks(self.grid)

    def _squared_peaks(self, grid: Grid) -> Real:
        peaks = grid.branches.squared_currents(self._typical_flow(grid)[0]).max(axis=0)
        return np.maximum(peaks, max(_LEAST_PEAK**2 * peaks.max(), 1e-12))

    @cached_property
    def _typical_day(self) -> tuple[Complex, Complex, Complex]:
        """The demand, injected power and source voltage of a day without a scenario, which sizes the equipment."""
        load, solar = self._powers(_TYPICAL_STEPS, self._conditions.rng(Stream.TYPICAL_DAY))
        return load, self.grid.steady - load + solar, np.tile(self.grid.source, (_TYPICAL_STEPS, 1))

    def _typical_flow(self, grid: Grid) -> tuple[Complex, Complex]:
        _, power, source = self._typical_day
        shunts = self._shunts(np.linspace(0, DAY, _TYPICAL_STEPS, endpoint=False))
        return varying_flow.solve(grid, power, source, shunts, sweeps=_ROUGH_SWEEPS)

    @cached_property
    def _bank(self) -> Complex:
        load, power, source = self._typical_day
        v, _ = varying_flow.solve(self.grid, power, source, sweeps=_ROUGH_SWEEPS)
        return self._conditions.outdoors.capacitor * regulation.bank(self.grid, load, v)

    def _shunts(self, clock: Real) -> Complex | None:
        return regulation.bank_is_on(clock)[:, None] * self._bank if self._conditions.outdoors.capacitor else None
