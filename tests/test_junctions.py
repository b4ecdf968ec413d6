"""Grids whose junctions have no μPMU, so that one line is many branches of Y."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import streamid
from streamid.formats.events import SensorFault, SensorRecovered
from streamid_sim.feed import Conditions, Feed
from streamid_sim.grid import Grid, Line
from streamid_sim.scenario import Clock, Impedance, Sensor, Switch
from streamid_sim.scoring import score
from support.feeds import DAY, HOUR, changes, honest, results, tracked, truth_at

# b0 ─ j1 ─ j2 ─ j3 ─ b6 ─ b7, with b4 on j1, b5 on j2 and b8 on j3. The ties are b4–b7 and j1–b7.
LINES = {(0, 1): 1, (1, 2): 1.5, (2, 3): 0.8, (1, 4): 2, (2, 5): 1.2, (3, 6): 1.4, (6, 7): 2.2, (3, 8): 1.7}
TIES = {(4, 7): 2.5, (1, 7): 3}
AT = 1440 + 18 * 60
SPAN = {"at": 60 * AT, "until": 60 * AT + HOUR}


def laplacian(ohms, buses):
    y = np.zeros((buses, buses), complex)
    for pair, z in ohms.items():
        y[np.ix_(pair, pair)] += np.array([[1, -1], [-1, 1]]) / z
    return y


def source_of(*steps):
    ohms = {pair: z * (1 + 0.8j) for pair, z in (LINES | TIES).items()}
    load = np.array([0, 0, 0, 0, 6, 5, 7, 4, 8]) * (1e4 + 3e3j)
    names = [f"{'b' if k == 0 or load[k] else 'j'}{k}" for k in range(9)]
    y = laplacian({pair: ohms[pair] for pair in LINES}, 9)
    grid = Grid(names, y, np.array([0]), np.array([7300 + 0j]), load, np.zeros(9), 0 * load)
    grid = replace(grid, lines={pair: Line(1 / z, 0, pair in LINES) for pair, z in ohms.items()})
    return Feed(grid, Conditions(every=60, transformer_class=0.5, scenario=steps))


@cache
def learned():
    return tracked(source_of(), 60 * AT)


def after(source, *windows):
    return results(source, [AT + each for each in windows], copy.deepcopy(learned()), AT)


@pytest.mark.parametrize(
    ("step", "which", "pair"),
    [
        (Impedance(line=("j1", "j2"), factor=1.4, **SPAN), 2, ("b0", "b5")),
        (Impedance(line=("j2", "b5"), factor=0.7, **SPAN), 2, ("b0", "b5")),
        (Switch(open=(("j2", "j3"),), **SPAN), 0, ("b5", "b6")),
        (Switch(open=(("j3", "b6"),), close=(("b4", "b7"),), **SPAN), 1, ("b4", "b7")),
    ],
)
def test_a_line_between_unmetered_junctions_is_one_event_and_so_is_its_return(step, which, pair):
    source = source_of(step)
    there, later, back = after(source, 15, 59, 64)
    assert [len(result.events) for result in (there, later, back)] == [1, 1, 2]
    assert pair in changes(there)[0][which]
    for result in (there, later, back):
        assert honest(result, truth_at(source, result), source.buses) < 0.01


@pytest.mark.parametrize(
    "step",
    [
        Sensor(channel="b5.v", fault="ratio", factor=1.01, **SPAN),
        Sensor(channel="b5.i", fault="ratio", factor=1.02, **SPAN),
        Sensor(channel="b8.v", fault="zero", **SPAN),
        Clock(bus="b4", ppm=0.05, **SPAN),
    ],
)
def test_a_sensor_in_a_clique_is_no_line(step):
    (result,) = after(source_of(step), 120)
    assert {type(event) for event in result.events} == {SensorFault, SensorRecovered}


def test_a_tie_at_an_unmetered_junction_is_never_ok_until_it_is_learned():
    source = source_of(Switch(close=(("j1", "b7"),), at=60 * AT))
    *early, last = after(source, 2, 5, 15, 30, 60, 120, 600)
    for result in early:
        if result.status == "ok":
            honest(result, truth_at(source, result), source.buses)
    assert len(changes(last)) == len(last.events) > 0
    assert honest(last, truth_at(source, last), source.buses) < 0.01


def test_a_bus_with_a_steady_load_may_hang_off_the_line_where_it_seems_to_lie():
    """Until that load changes, nothing tells its service line from an error of its voltage."""
    source = source_of()
    record = source.record(DAY)
    i = record.i * np.exp(-1j * np.angle(record.v[:, :1])) / source.gain_i
    i[:600, 2] = -1e-5 * np.abs(record.v[:600, 0])
    v = np.linalg.solve(source.y[1:, 1:], i[:, 1:].T).T
    v = np.column_stack([np.zeros(len(v)), v]) + np.abs(record.v[:, :1])
    noise = 1 + 2e-6 * np.random.default_rng(0).normal(size=(2, *v.shape, 2)).view(complex)[..., 0]
    v, i = v * source.gain_v * noise[0], v @ source.y.T * source.gain_i * noise[1]
    steady, whole = streamid.identify(v[:600], i[:600]), streamid.identify(v, i)
    assert steady.status == "collecting"
    assert whole.events == []
    assert honest(whole, source.y, whole.nodes) < 0.01


def test_the_sections_are_the_lines_and_their_junctions_keep_their_names():
    source = source_of()
    early, late = results(source, [600, 2000])
    found = score(late, source)
    assert (found.false, found.missed, len(late.sections)) == ([], 0, len(LINES))
    assert np.abs(found.deviations).max() < 4
    ends = [[(each.from_bus, each.to_bus) for each in result.sections] for result in (early, late)]
    assert sorted(map(sorted, ends[0])) == sorted(map(sorted, ends[1]))
    assert ("b0", "junction b0/b4/b5") in ends[1]
    assert len(late.branches) == 11  # five buses around the junctions, all joined, and b6–b7


def test_doubt_about_a_junction_outlives_a_change():
    """The topology is not searched after a change, so what the search could not tell has to be remembered."""
    source = Feed(source_of().grid, replace(source_of().conditions, noise=3e-2))
    record = source.record(DAY + HOUR)
    before = streamid.identify(record.v[:1440], record.i[:1440])
    after = streamid.identify(
        record.v * np.where((np.arange(1500) >= 1440)[:, None] & (np.arange(6) == 3), 1.05, 1), record.i
    )
    assert [each.fault for each in after.events] == ["ratio"]
    assert after.estimates["refined"].rel_error > 0.9 * before.estimates["refined"].rel_error
