"""Random scenarios, each with the events that it should cause."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from streamid.errors import StreamidError
from streamid_sim.scenario import Clock, Frequency, Gap, Impedance, Load, Sensor, Silence, Solar, Switch, Tap

CHANGES = ("switching", "tie closes", "impedance", "dead part")
HIDDEN_TIE = "tie at an unmetered junction"
FAULTS = ("reversed", "frozen", "ratio", "clock", "silent")


@dataclass(frozen=True)
class Scenario:
    step: object
    opened: frozenset = frozenset()
    closed: frozenset = frozenset()
    changed: frozenset = frozenset()
    channels: frozenset = frozenset()


def draw(kind, grid, at, until, rng):
    """A step of this kind that is undone at `until`. None if the grid has no line for it."""
    times = {"at": at, "until": until}
    if kind in FAULTS:
        bus = grid.buses[rng.choice(grid.injecting)]
        if kind in ("clock", "silent"):
            step = (
                Silence(bus=bus, **times) if kind == "silent" else Clock(bus=bus, ppm=10 ** rng.uniform(-2, 0), **times)
            )
            return Scenario(step, channels=frozenset({f"{bus}.v", f"{bus}.i"}))
        channel = f"{bus}.{'i' if kind == 'reversed' else rng.choice(['v', 'i'])}"
        factor = 1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-2, -1)
        return Scenario(Sensor(channel=channel, fault=kind, factor=factor, **times), channels=frozenset({channel}))

    def named(pair):
        return frozenset({(grid.buses[pair[0]], grid.buses[pair[1]])})

    def cuts_off(grid, pair):
        island = connected_components(grid.with_line(pair, replace(grid.lines[pair], closed=False)).y != 0)[1]
        return np.mean(island != island[grid.slack[0]])

    def pick(pairs):
        return pairs[rng.integers(len(pairs))]

    lines = [pair for pair, line in grid.lines.items() if line.closed]
    if kind == "impedance":
        line = named(pick(lines))
        return Scenario(
            Impedance(line=min(line), factor=rng.uniform(1.2, 2) ** rng.choice([-1, 1]), **times), changed=line
        )
    if kind == "dead part":
        if not (spurs := [pair for pair in lines if 0 < cuts_off(grid, pair) < 0.6]):
            return None
        line = named(pick(spurs))
        return Scenario(Switch(open=tuple(line), **times), opened=line)
    if not (ties := [pair for pair, line in grid.lines.items() if not line.closed]):
        return None
    tie = pick(ties)
    meshed = grid.with_line(tie, replace(grid.lines[tie], closed=True))
    line = frozenset()
    if kind == "switching":
        loop = [pair for pair in lines if not cuts_off(meshed, pair)]
        loop = [pair for pair in loop if cuts_off(grid, pair)] or loop
        if not (loop := [pair for pair in loop if _carries(meshed, pair)]):
            return draw(kind, grid, at, until, rng)
        line = named(pick(loop))
    return Scenario(Switch(open=tuple(line), close=tuple(named(tie)), **times), opened=line, closed=named(tie))


def _carries(grid, opened):
    """Whether the voltage holds up with this line open, as an operator would have checked."""
    grid = grid.with_line(opened, replace(grid.lines[opened], closed=False))
    try:
        return np.abs(grid.solve(-1.3 * grid.load[None], grid.source[None])[0]).min() > 0.8 * abs(grid.source[0])
    except StreamidError:
        return False


def disturbances(grid, days, rng):
    """Each day: two load steps, a solar ramp, four tap changes, a frequency excursion, a gap and three spikes."""
    steps = []
    for day in range(days):

        def span(longest, day=day):
            at = 60 * (1440 * day + int(rng.integers(1440)))
            return {"at": at, "until": at + 60 * int(rng.integers(1, longest))}

        def bus():
            return grid.buses[rng.choice(grid.injecting[1:])]

        steps += [
            Load(bus=bus(), factor=rng.choice([0, 3]), **span(300)),
            Load(factor=rng.choice([0.5, 1.3]), **span(120)),
        ]
        steps += [Solar(factor=rng.choice([0, 2]), **span(120)), Frequency(hertz=rng.uniform(-0.5, 0.5), **span(20))]
        steps += [Tap(percent=rng.choice([-1.5, 1.5]), **span(400)) for _ in range(4)]
        steps += [Gap(**span(180))]
        for kind in rng.choice(["v", "i"], 3):
            steps.append(Sensor(channel=f"{bus()}.{kind}", fault="spike", factor=rng.uniform(0.5, 1.5), **span(2)))
    return tuple(steps)
