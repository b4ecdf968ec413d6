"""The estimate from a handful of meters."""

import json
import tomllib
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import streamid
from streamid.cli.identify import identify
from streamid.cli.init import init
from streamid.cli.simulate import simulate
from streamid.config import FeederConfig, parse_section
from streamid.errors import StreamidError
from streamid.estimation.structure import kron_reduce
from streamid.formats.result import read_result
from streamid_sim.feed import Block
from streamid_sim.scoring import score
from streamid_sim.three_phase import unbalanced
from support.feeds import DAY, HOUR, error, grid, honest, minutes
from support.sparse import LOADS, RECLOSERS, check, check_honest, estimated, few, recorded, result_of, settings


def said(result, text):
    return any(text in reason for reason in result.reasons)


@pytest.mark.parametrize(
    ("placement", "median"),
    [
        ({"meters": LOADS}, 0.04),
        ({"meters": 28}, 0.02),
        ({"through": RECLOSERS}, 0.015),
        ({"through": RECLOSERS, "meters": ("b17", "b21", "b31")}, 0.025),
        ({"through": ("b12",)}, 0.015),
    ],
)
def test_the_tree_between_the_meters_is_found(placement, median):
    source, result = recorded(7, **placement)[0], result_of(7, **placement)
    assert np.median(check(result, source).errors) < median
    honest(result, source.mean_y(0, 7 * DAY), source.buses)
    assert (result.source, list(result.estimates)) == ("b0", ["refined"])
    assert said(result, "WCWF and MAP_λ")
    assert said(result, "the least certain section is")
    assert read_result(result.to_json()).meters == result.meters


def test_the_unmetered_share_is_that_of_the_energy():
    source, record = recorded(7, meters=LOADS, solar=0)
    energy = (record.v * record.i.conj()).real.sum(axis=0)
    assert estimated(source, record).unmetered_share == pytest.approx(1 + energy[1:].sum() / energy[0], abs=0.04)
    assert result_of(7, through=RECLOSERS).unmetered_share == pytest.approx(1)
    everything = minutes((10, 0))[1]
    assert streamid.identify(everything.v, everything.i).unmetered_share == 0


def test_one_load_without_a_meter_is_no_trouble():
    source, record = minutes((12, 0, "overhead"), 8 * HOUR)
    keep = np.arange(12) != 6
    result = streamid.identify(record.v[:, keep], record.i[:, keep], buses=np.array(source.buses)[keep].tolist())
    assert honest(result, source.y, source.buses) < 0.02
    assert 0 < result.unmetered_share < 0.3


def test_the_source_may_stand_in_any_column():
    (source, record), order = recorded(7, meters=LOADS), np.roll(np.arange(len(LOADS) + 1), 4)
    buses = np.array(source.buses)[order].tolist()
    result = streamid.identify(record.v[:, order], record.i[:, order], buses=buses, tracking=False)
    assert result.source == "b0"
    assert error(result.y, result_of(7, meters=LOADS).y[np.ix_(order, order)]) < 0.005


def test_a_meter_of_voltage_alone_keeps_its_place_among_the_sections():
    source, record = recorded(7, through=RECLOSERS, meters=("b9",))
    result = estimated(source, record, b9={"injection": "unmetered"})
    check(result, source)
    assert result.meters == {"b0": "injection", "b9": "voltage"} | dict.fromkeys(RECLOSERS, "through")
    assert ("b9" in result.nodes, result.junctions) == (False, [])
    assert said(result, "Y leaves out b9")


@pytest.mark.parametrize("bus", ["b3", "b9"])
def test_a_meter_of_voltage_alone_does_not_take_the_place_of_a_junction(bus):
    source, record = recorded(through=RECLOSERS, meters=(bus, "b24"))
    result = estimated(source, record, **{bus: {"injection": "unmetered"}})
    assert (result.status, len(result.sections)) == ("ok", 6)
    check_honest(result, source)


@pytest.mark.parametrize("seed", [1, 4, 21])
def test_a_meter_of_voltage_alone_beyond_a_through_meter_stays_beyond_it(seed):
    source = few(network=(30, seed, ("overhead", "cable")[seed % 3], 0), through=3, meters=4, seed=seed)
    blind = [bus for bus in source.buses[1:] if bus not in source.through][:3]
    result = estimated(source, source.record(3 * DAY), **{bus: {"injection": "unmetered"} for bus in blind})
    assert (result.status, score(result, source).false) == ("ok", [])
    check_honest(result, source)


def test_the_source_needs_no_current():
    source, record = recorded(7, through=RECLOSERS)
    result = estimated(source, record, b0={"injection": "unmetered"})
    check_honest(result, source)
    assert (result.source, result.unmetered_share, score(result, source).missed) == ("b0", None, 0)


@pytest.mark.parametrize("windows", [20, 60, 240])
def test_a_short_record_says_what_would_help(windows):
    source, record = recorded(7, meters=LOADS)
    result = estimated(source, Block(record.t[:windows], record.v[:windows], record.i[:windows]))
    assert result.status == "collecting"
    assert said(result, "more time") or said(result, "more days") or said(result, "too few windows")


def test_a_junction_that_is_too_near_to_be_found_widens_the_error_bars_around_it():
    source, record = recorded(7, meters=LOADS)
    found = score(estimated(source, Block(record.t[:720], record.v[:720], record.i[:720])), source)
    assert (found.missed, found.false) == (1, [])
    assert np.abs(found.deviations).max() < 3.5


def test_panels_under_the_same_clouds_do_not_pass_for_impedance():
    source, record = recorded(7, meters=12, solar=0.8)
    check_honest(estimated(source, record), source)


def test_a_metered_load_that_hardly_varies_is_named():
    network = grid("ieee33")
    load = np.where(np.array(network.buses) == "b21", 1e-3 * network.load, network.load)
    source = few(network=replace(network, load=load), meters=LOADS, solar=0)
    result = estimated(source, source.record(3 * DAY))
    check_honest(result, source)
    assert any("b21" in reason and "meter" in reason for reason in result.reasons)


@pytest.mark.parametrize("tracking", [True, False])
def test_a_lone_current_that_only_follows_its_voltage_gives_no_impedance(tracking):
    source, record = recorded(meters=("b9",))
    currents = np.column_stack([record.i[:, 0], -1e-3j * record.v[:, 1]])
    result = streamid.identify(record.v, currents, buses=source.buses, tracking=tracking)
    assert (result.status, result.sections, result.events) == ("collecting", [], [])
    assert said(result, "more than its voltage accounts for")


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_among_few_meters_is_right_or_not_ok(seed):
    source = few(network=(25, seed, "overhead", 1), meters=8, seed=seed)
    result = estimated(source, source.record(7 * DAY))
    assert result.reasons
    if result.status == "ok":
        honest(result, source.mean_y(0, 7 * DAY), source.buses)


def test_three_phases():
    source = few(network=unbalanced(grid((12, 1)), 0, 1), through=3, meters=1)
    record, buses = source.record(3 * DAY), list(dict.fromkeys(node[:-2] for node in source.buses))
    through = {bus: {f"through_{p}": f"{bus}.i{p}" for p in "abc"} for bus in {node[:-2] for node in source.through}}
    result = streamid.identify(record.v, record.i, buses=buses, bus=through, phases="abc", tracking=False)
    truth = kron_reduce(source.mean_y(0, 3 * DAY), np.array([source.buses.index(node) for node in result.nodes]))
    assert error(result.y, truth) < min(3 * result.estimates["refined"].rel_error, 0.2)
    assert result.status != "unreliable"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"b12": {"through": "-b12.i"}}, "the through current at b12 has the wrong sign"),
        ({"b12": {}}, "the current at b12 counts away from the source: name its channel as `through`"),
    ],
)
def test_a_wrong_sign_is_named(change, cause):
    result = estimated(*recorded(7, through=RECLOSERS), **change)
    assert (result.status, result.reasons[0][: len(cause)]) == ("unreliable", cause)


def test_a_meter_on_another_feeder_is_named():
    (source, record), other = recorded(7, through=RECLOSERS), recorded(7, through=RECLOSERS, seed=1)[1]
    in_step, is_other = np.exp(1j * np.angle(record.v / other.v)[:, :1]), np.array(source.buses) == "b29"
    v, i = np.where(is_other, other.v * in_step, record.v), np.where(is_other, other.i * in_step, record.i)
    result = estimated(source, Block(record.t, v, i))
    assert result.status == "unreliable"
    assert "at b29 does not come from b0: the two are on different feeders" in result.reasons[0]


@pytest.mark.parametrize("factor", [0.8, 1.25])
def test_a_current_transformer_with_the_wrong_ratio_is_not_ok(factor):
    source, record = recorded(7, through=RECLOSERS)
    result = estimated(
        source, Block(record.t, record.v, record.i * np.where(np.array(source.buses) == "b5", factor, 1))
    )
    assert result.status == "unreliable"
    assert "b5" in result.reasons[0]


@pytest.mark.parametrize(
    ("bus", "key"),
    [
        ({"a": {"through": "x"}, "b": {"through": "y"}}, "the source"),
        ({"b": {"through_a": "x"}}, "through_b"),
        ({"b": {"through": "x", "through_a": "y"}}, "through_a"),
    ],
)
def test_mistakes_in_the_configuration_are_named(bus, key):
    with pytest.raises(StreamidError, match=key):
        parse_section(FeederConfig, {"buses": ["a", "b"], "bus": bus})


@pytest.mark.parametrize("turned", ["", "b5"])
def test_init_drafts_the_through_currents(tmp_path, turned):
    feed, config = tmp_path / "feed.csv", tmp_path / "streamid.toml"
    simulate(out=feed, duration="3d", every="60s", outdoors=True, through=",".join(RECLOSERS), meters="b17,b21")
    if turned:
        table = pd.read_csv(feed)
        table[f"{turned}.i.ang"] += 180
        table.to_csv(feed, index=False)
    init([feed], config)
    drafted = tomllib.loads(config.read_text())["feeders"]["feeder"]["bus"]
    assert drafted == {bus: {"through": "-" * (bus == turned) + f"{bus}.i"} for bus in RECLOSERS}
    identify([feed], tmp_path / "result.json", config=config)
    assert json.loads((tmp_path / "result.json").read_text())["status"] == "ok"


@pytest.mark.parametrize("meters", [None, "12"])
def test_init_takes_no_injection_for_a_through_current(tmp_path, meters):
    simulate(out=tmp_path / "feed.csv", duration="2d", every="60s", outdoors=True, solar=0.8, meters=meters)
    init([tmp_path / "feed.csv"], tmp_path / "streamid.toml")
    assert "through" not in (tmp_path / "streamid.toml").read_text()


def test_the_simulated_through_current_is_all_that_lies_behind_the_meter():
    (lateral, _), (every, record) = minutes("ieee33", HOUR, through=("b22",)), minutes("ieee33", HOUR)
    behind = record.i[:, [every.buses.index(bus) for bus in ("b22", "b23", "b24")]].sum(axis=1)
    assert error(lateral.record(HOUR).i[:, 1], -behind) < 1e-4
    assert (lateral.buses, settings(lateral)) == (["b0", "b22"], {"b22": {"through": "b22.i"}})


@pytest.mark.parametrize(("flags", "cause"), [({"meters": "99"}, "at most 32"), ({"through": "b0"}, "the source")])
def test_the_simulator_names_a_wrong_placement(tmp_path, flags, cause):
    with pytest.raises(StreamidError, match=cause):
        simulate(out=tmp_path / "feed.csv", duration="1h", every="60s", **flags)
