"""The refined estimate, its error bars and its status."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import streamid
from streamid.estimation.moments import Moments
from streamid.estimation.refined.circuit import Circuit
from streamid.estimation.refined.fit import refine
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.model import Model, Sensitivity
from streamid.estimation.refined.network import Network
from streamid.estimation.refined.ports import Ports, Unmetered
from streamid.estimation.refined.problem import Problem
from streamid.estimation.refined.topology import search
from streamid_sim.feed import Conditions, Feed
from streamid_sim.grid import Line
from support.feeds import DAY, HOUR, error, grid, honest, minutes


def identify(source, record, **options):
    return streamid.identify(record.v, record.i, buses=source.buses, **options)


def problem_of(record):
    z, n = np.hstack([record.i, record.v]) * np.exp(-1j * np.angle(record.v[:, :1])), record.v.shape[1]
    moments = Moments(z.mean(axis=0), np.cov(z.T, ddof=0), len(z))
    return Problem(moments, Layout.single_phase(n))


def pairs_of(model):
    return sorted(np.sort(model.network.pairs).tolist())


def lines_of(source):
    return {(source.buses[a], source.buses[b]) for a, b in np.argwhere(np.triu(source.y, 1))}


@pytest.mark.parametrize(
    ("network", "junctions"),
    [
        ("ieee33", False),
        ("cigre_mv_meshed", False),
        ((2, 0, "overhead"), False),
        ((16, 1, "lv"), False),
        ((20, 2, "cable", 3), False),
        ((24, 3, "cable", 0, 0.4), False),  # leaves cliques
        ((24, 3, "cable", 1, 0.4), True),
    ],
)
def test_lines_and_their_values_with_class_05_transformers(network, junctions):
    source, record = minutes(network, DAY, junctions=junctions, transformer_class=0.5)
    result = identify(source, record)
    assert (result.best, result.nodes) == ("refined", source.buses)
    assert honest(result, source.y, source.buses) < 0.01
    assert {(line.from_bus, line.to_bus) for line in result.branches} == lines_of(source)
    assert error(result.estimates["wcwf"].y, source.y) < 0.1
    assert bool(result.junctions) == junctions


def test_error_bars_cover_and_are_not_padded():
    lines, gains = [], []
    for seed in range(12):
        source, record = minutes((8, 0, "overhead"), 8 * HOUR, seed=seed, transformer_class=0.5)
        result = identify(source, record)
        for line in result.branches:
            z = -1 / source.y[source.buses.index(line.from_bus), source.buses.index(line.to_bus)]
            lines += [(line.r_ohm - z.real) / line.r_sd, (line.x_ohm - z.imag) / line.x_sd]
        for bus, gain in zip(source.buses, source.gain_i, strict=True):
            state = result.channels[f"{bus}.i"]
            gains.append((state.ratio_error - abs(gain) + 1) / state.ratio_sd)
            gains.append((state.phase_error_deg - np.angle(gain, deg=True)) / state.phase_sd_deg)
    for scores in (lines, gains):
        assert np.mean(np.abs(scores) < 1.96) > 0.85
        assert np.std(scores) > 0.5


def test_the_transformers_errors_are_found_but_for_their_mean():
    source, record = minutes("ieee33", transformer_class=0.5)
    channels = identify(source, record).channels
    for kind, gains in (("v", source.gain_v), ("i", source.gain_i)):
        found = np.array([channels[f"{bus}.{kind}"].ratio_error for bus in source.buses])
        assert np.std(found - np.abs(gains)) < 0.02 * np.std(np.abs(gains))


def test_a_tighter_class_narrows_the_error_bars_and_a_broken_one_is_named():
    source, record = minutes("cigre_mv")
    loose, tight = (identify(source, record, accuracy_class=size).estimates["refined"].rel_error for size in (0.5, 0))
    assert tight < loose / 2
    result = streamid.identify(record.v, record.i * np.where(np.arange(10) == 4, 1.1, 1), buses=source.buses)
    assert result.status == "unreliable"
    assert f"{source.buses[4]}.i reads +" in result.reasons[0]
    excused = {f"{source.buses[4]}.i": {"accuracy_class": 10}}
    result = streamid.identify(
        record.v, record.i * np.where(np.arange(10) == 4, 1.1, 1), buses=source.buses, channels=excused
    )
    assert honest(result, source.y, source.buses) < 0.005


def test_noise_is_learned_by_channel_or_taken_as_configured():
    source, record = minutes((12, 0, "overhead"), noise=0)
    rng = np.random.default_rng(0)
    noise = 2e-6 * 10 ** rng.uniform(-0.5, 0.5, 12)
    v, i = (
        z * (1 + sd * rng.normal(size=(*z.shape, 2)).view(complex)[..., 0])
        for z, sd in ((record.v, noise), (record.i, 1e-4))
    )
    result = streamid.identify(v, i)
    honest(result, source.y, source.buses)
    np.testing.assert_allclose([result.channels[f"b{k}.v"].noise for k in range(12)], noise, rtol=0.35)
    fixed = streamid.identify(v, i, channels={"b3.v": {"noise": float(1.1 * noise[3])}})
    assert fixed.channels["b3.v"].noise == pytest.approx(1.1 * noise[3], rel=0.01)


def test_data_without_noise():
    source, record = minutes("cigre_mv", 6 * HOUR, noise=0)
    assert honest(identify(source, record), source.y, source.buses) < 1e-3


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("duration", [15 * 60, HOUR, 3 * HOUR])
def test_a_short_record_is_right_or_says_why_not(duration, seed):
    source, record = minutes((14, 1, "lv"), duration, seed=seed, transformer_class=0.5)
    result = identify(source, record)
    assert honest(result, source.y, source.buses) < 0.15 if result.status == "ok" else result.reasons


def test_loads_that_move_together_are_named():
    network, rng = grid((6, 0, "overhead")), np.random.default_rng(0)
    i = -np.outer(rng.uniform(0.5, 1, 300), network.load.conj() / 11_500)
    i[:, 0] = -i.sum(axis=1)
    v = np.column_stack([np.zeros(300), i[:, 1:] @ np.linalg.inv(network.y[1:, 1:]).T]) + 11_500
    v, i = (z * (1 + 2e-6 * rng.normal(size=(300, 6, 2)).view(complex)[..., 0]) for z in (v, i))
    result = streamid.identify(v, i)
    assert result.status != "ok"
    assert any("b1, b2" in reason and "move together" in reason for reason in result.reasons), result.reasons


def test_a_line_that_carries_nothing_is_left_out():
    network = grid((10, 0, "overhead"))
    leaf = int(np.flatnonzero((network.y != 0).sum(axis=0) == 2)[-1])
    source = Feed(replace(network, load=network.load * (np.arange(10) != leaf)), Conditions(every=60, junctions=True))
    result = identify(source, source.record(DAY))
    assert result.junctions == [f"b{leaf}"]
    assert f"b{leaf}" not in result.nodes
    assert [each.doubtful for each in result.sections] == [each.to_bus == f"b{leaf}" for each in result.sections]
    assert len(result.sections) == 9
    assert honest(result, source.y, source.buses) < 0.005


def test_a_warm_start_finds_a_line_that_its_model_lacks():
    radial = grid("ieee33")
    tie = next(pair for pair, line in radial.lines.items() if not line.closed)
    meshed = Feed(radial.with_line(tie, Line(0.05 - 0.05j, 0, True)), Conditions(every=60))
    warm = refine(problem_of(minutes("ieee33")[1])).model
    fit = refine(problem_of(meshed.record(DAY)), warm)
    assert pairs_of(fit.model) == sorted([*pairs_of(warm), list(tie)])
    assert error(fit.reduction.y, meshed.y) < 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_the_derivatives_are_those_of_the_prediction(seed):
    """On random meshes in one or three phases, with a transformer, a hidden junction and every kind of meter."""
    rng, phases = np.random.default_rng(seed), np.ones((5, 1 + 2 * (seed % 2)), bool)
    phases[4, 1:] = False
    nodes = int(phases.sum())
    bus_of, base = np.nonzero(phases)[0], np.array([2, 1, 1, 1, 1]) + 0j
    layout = Layout(phases, bus_of != 3, base, *np.ones((2, 2 * nodes)), bus_of == 1)

    def random(*shape):
        return rng.normal(size=(*shape, 2)).view(complex)[..., 0]

    pairs, terms = np.array([[0, 1], [1, 5], [5, 2], [5, 3], [2, 3], [2, 4]]), len(layout.basis)
    network = Network.without_sections(layout).with_junction(phases[0], 1).with_sections(pairs, 3 + random(6, terms))
    upstream = np.where(bus_of == 2, np.arange(nodes) - phases.shape[1], -1)
    ports = Ports(layout, np.isin(bus_of, (0, 3)), Unmetered(upstream, *random(2, 3, nodes)) if seed > 1 else None)
    model = Model.of(ports, network, np.zeros(2 * nodes, complex))
    model = model.moved(0.03 * random(len(model.parameters)))
    data, whitener = random(2 * nodes, 4), random(*[len(model.ports.rows)] * 2)
    slopes, step = Sensitivity(model, whitener, data).of_parameters(), 1e-6 * random(len(model.parameters))
    moved = whitener @ (model.moved(-step).constraint - model.moved(step).constraint) @ data / 2
    assert error(slopes.left.T @ (step[:, None] * slopes.right), moved) < 1e-6


def test_an_impedance_of_zero_is_no_trouble_to_the_circuit():
    layout = Layout.single_phase(3)
    network = Network.without_sections(layout).with_sections(np.array([[0, 1], [1, 2]]), np.array([[2 + 1j], [0]]))
    hybrid = Circuit(network, Ports(layout, np.array([True, False, False]))).hybrid
    np.testing.assert_allclose(hybrid, [[0, -1, -1], [1, 2 + 1j, 2 + 1j], [1, 2 + 1j, 2 + 1j]], atol=1e-12)


def test_two_lightly_loaded_neighbours_are_not_left_in_the_wrong_order():
    source, record = minutes((40, 2, "lv"), 235 * 60, seed=11, transformer_class=0.5)  # at night
    problem = problem_of(record)
    model, z = refine(problem).model, -1 / source.y.diagonal(1)[:4]
    others = model.network.only_sections(~np.isin(model.network.pairs, [1, 2, 3, 4]).all(axis=1))
    wrong = others.with_sections(np.array([[1, 3], [2, 3], [2, 4]]), np.array([[z[1] + z[2]], [-z[2]], [z[2] + z[3]]]))
    point, _ = search(problem, replace(model, network=wrong))
    assert pairs_of(point.model) == np.argwhere(np.triu(source.y, 1)).tolist()


def chain(impedances):
    """Tuples of buses in a row, with 0.01 % noise on the frames of a minute."""
    rng, n = np.random.default_rng(0), len(impedances) + 1
    i = -30 * (1 + 0.3 * rng.normal(size=(400, n - 1)) + 0.1j * rng.normal(size=(400, n - 1)))
    drops = np.cumsum(np.cumsum(-i[:, ::-1], axis=1)[:, ::-1] * impedances, axis=1)
    v = 230 + rng.normal(size=(400, 1)) - np.column_stack([np.zeros(400), drops])
    i = np.column_stack([-i.sum(axis=1), i])
    v, i = (x * (1 + 2e-6 * (rng.normal(size=x.shape) + 1j * rng.normal(size=x.shape))) for x in (v, i))
    return SimpleNamespace(v=v, i=i)


def test_a_negative_impedance_is_never_ok():
    for sign, is_ok in ((1, True), (-1, False)):
        record = chain(np.array([18, 4 * sign, 15, 10]) * (1e-3 + 3e-4j))
        assert (streamid.identify(record.v, record.i).status == "ok") == is_ok
