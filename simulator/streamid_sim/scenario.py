"""Scripted happenings: switching, disturbances that are no change of the grid, and sensor faults."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import msgspec
import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.config import parse_section, read_toml
from streamid.durations import Duration
from streamid.errors import StreamidError, quoted
from streamid_sim.grid import Grid

Pair = tuple[str, str]
Positive = Annotated[float, msgspec.Meta(gt=0)]


class Step(msgspec.Struct, frozen=True, kw_only=True):
    """Times count from the start of the feed. Without `until`, a step lasts."""

    at: Duration
    until: Duration | None = None

    def during(self, t: Real) -> Mask:
        return (t >= self.at - 1e-6) & (t < (self.until or math.inf) - 1e-6)


class Switch(Step, frozen=True, kw_only=True):
    open: tuple[Pair, ...] = ()
    close: tuple[Pair, ...] = ()


class Impedance(Step, frozen=True, kw_only=True):
    line: Pair
    factor: Positive


class Load(Step, frozen=True, kw_only=True):
    factor: float
    bus: str | None = None  # all of them by default


class Solar(Step, frozen=True, kw_only=True):
    factor: float
    over: Duration = Duration(600)


class Tap(Step, frozen=True, kw_only=True):
    percent: float


class Frequency(Step, frozen=True, kw_only=True):
    hertz: float


class Gap(Step, frozen=True, kw_only=True):
    pass


class Sensor(Step, frozen=True, kw_only=True):
    channel: str
    fault: Literal["reversed", "frozen", "zero", "ratio", "spike"]
    factor: float = 1.05  # of a ratio or a spike


class Silence(Step, frozen=True, kw_only=True):
    bus: str


class Clock(Step, frozen=True, kw_only=True):
    bus: str
    ppm: float = 0.1


class Relabel(Step, frozen=True, kw_only=True):
    bus: str
    order: str  # the phases that its meter's channels are on, such as "bca"


KINDS = {kind.__name__.lower(): kind for kind in Step.__subclasses__()}


def load_scenario(path: Path) -> tuple[Step, ...]:
    tables = read_toml(path)
    if set(tables) != {"step"} or not isinstance(tables["step"], list):
        raise StreamidError(f"{path}: expected only [[step]] tables")
    steps = []
    for number, table in enumerate(tables["step"], 1):
        where = f"{path}: step {number}: "
        if (kind := KINDS.get(str(table.pop("kind", None)) if isinstance(table, dict) else "")) is None:
            raise StreamidError(f"{where}kind: expected one of {', '.join(KINDS)}")
        steps.append(step := parse_section(kind, table, where))
        if step.until is not None and step.until <= step.at:
            raise StreamidError(f"{where}until: expected a time after at")
    return tuple(steps)


class Script:
    """A scenario on a grid."""

    def __init__(self, steps: Sequence[Step], grid: Grid, measured: Sequence[str]) -> None:
        self._steps, self._grid, self._measured = sorted(steps, key=lambda step: step.at), grid, list(measured)
        self._frozen: dict[Step, complex] = {}
        wired = [step for step in self._steps if isinstance(step, Switch | Impedance)]
        self.changes: list[float] = sorted({0.0, *(t for step in wired for t in (step.at, step.until) if t)})
        self.grids = [self._wired(t) for t in self.changes]
        self.disturb(np.zeros(1), *np.ones((2, 1, len(grid.y)), complex))  # so that a wrong name shows at once
        self.spoil(np.full(1, -1.0), *np.ones((2, 1, len(measured)), complex))

    def disturb(self, t: Real, demand: Complex, solar: Complex) -> tuple[Real, Real]:
        """Scale the powers in place, and return the slack voltage's factor and the frequency's excursion."""
        tap, hertz = np.ones(len(t)), np.zeros(len(t))
        for step in self._steps:
            during = step.during(t)
            if isinstance(step, Load):
                nodes = self._nodes(step.bus, self._grid.buses) if step.bus else [*range(len(self._grid.buses))]
                demand[_cells(during, nodes)] *= step.factor
            elif isinstance(step, Solar):
                solar[during] *= 1 + (step.factor - 1) * np.minimum(
                    (t[during, None] - step.at) / (step.over or 1e-9), 1
                )
            elif isinstance(step, Tap):
                tap[during] *= 1 + step.percent / 100
            elif isinstance(step, Frequency):
                hertz[during] += step.hertz
        return tap, hertz

    def spoil(self, t: Real, v: Complex, i: Complex) -> None:
        """Apply the faults in place. What is not sent becomes NaN."""
        for step in self._steps:
            during = step.during(t)
            if isinstance(step, Sensor):
                self._spoil_channel(step, t, v, i)
            elif isinstance(step, Gap):
                v[during] = i[during] = np.nan
            elif isinstance(step, Silence | Clock):
                turn = 2 * np.pi * 50 * step.ppm * 1e-6 * (t[during] - step.at) if isinstance(step, Clock) else np.nan
                for z in (v, i):
                    z[_cells(during, self._nodes(step.bus, self._measured))] *= np.exp(1j * np.reshape(turn, (-1, 1)))
            elif isinstance(step, Relabel):
                nodes = self._nodes(step.bus, self._measured)
                if sorted(step.order) != (phases := [self._measured[k][-1] for k in nodes]) or not self._grid.phasing:
                    raise StreamidError(f"scenario: order: expected the phases of {quoted(step.bus)} in another order")
                for z in (v, i):
                    z[_cells(during, nodes)] = z[_cells(during, [nodes[phases.index(each)] for each in step.order])]

    def in_gap(self, t: Real) -> Mask:
        lost = np.zeros(len(t), bool)
        for step in self._steps:
            if isinstance(step, Gap):
                lost |= step.during(t)
        return lost

    def _spoil_channel(self, step: Sensor, t: Real, v: Complex, i: Complex) -> None:
        names = [f"{bus}.{kind}" for kind in "vi" for bus in self._measured]
        if self._grid.phasing and step.channel not in names:  # BUS.ia, as in the feed, for BUS.a.i
            names = [f"{name[:-4]}.{name[-1]}{name[-3]}" for name in names]
        which, column = divmod(_find(step.channel, names), len(self._measured))
        readings, during = (v, i)[which][:, column], step.during(t)
        if not during.any():
            return
        if step.fault == "spike":
            readings[during.argmax()] *= 1 if step in self._frozen else step.factor
        first = self._frozen.setdefault(step, readings[during.argmax()])
        if step.fault == "frozen":
            readings[during] = first
        elif step.fault != "spike":
            readings[during] *= {"reversed": -1, "zero": 0, "ratio": step.factor}[step.fault]

    def _wired(self, t: float) -> Grid:
        grid = self._grid
        for step in self._steps:
            if not step.during(np.array([t]))[0]:
                continue
            if isinstance(step, Switch):
                for pairs, closed in ((step.open, False), (step.close, True)):
                    for pair in pairs:
                        grid = _changed(grid, pair, closed=closed)
            elif isinstance(step, Impedance):
                grid = _changed(grid, step.line, factor=step.factor)
        return grid

    def _nodes(self, name: str, nodes: list[str]) -> list[int]:
        """In three phases, a name is that of one node or of a whole bus."""
        of_the_bus = [k for k, node in enumerate(nodes) if self._grid.phasing and node.rpartition(".")[0] == name]
        return of_the_bus or [_find(name, nodes)]


def _cells(during: Mask, columns: list[int]) -> tuple[Index, Index]:
    return np.flatnonzero(during)[:, None], np.array(columns)


def _changed(grid: Grid, pair: Pair, closed: bool | None = None, factor: float = 1) -> Grid:
    for bus in pair:
        _find(bus, grid.names)
    if (changed := grid.with_change(pair, closed, factor)) is None:
        raise StreamidError(f"scenario: the network has no line between {quoted(pair[0])} and {quoted(pair[1])}")
    return changed


def _find(name: str, names: list[str]) -> int:
    if name not in names:
        raise StreamidError(f"scenario: {quoted(name)} is not among the feed's names, such as {quoted(names[-1])}")
    return names.index(name)
