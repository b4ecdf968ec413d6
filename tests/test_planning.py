"""`streamid compare` and `streamid export`."""

import copy
import csv
import json
import re
import sys
from dataclasses import replace
from functools import cache

import msgspec
import numpy as np
import pandapower
import pandapower.networks
import pytest
import scipy.io
from pandapower.converter.pypower import from_ppc

import streamid
from streamid import StreamidError
from streamid.cli import results
from streamid.formats.result import Branch, Estimate, Result
from streamid.planning.compare import compare, comparison
from streamid.planning.export import to_pandapower
from streamid.planning.model_file import planning_model
from streamid.planning.reduction import Network
from streamid.planning.table import to_dataframe
from streamid_sim.feed import Conditions, Feed
from streamid_sim.networks import load_network, to_grid
from streamid_sim.random_feeders import random_feeder
from support import programs
from support.feeds import DAY


def with_taps():
    net = pandapower.networks.create_cigre_network_mv()
    net.bus["name"] = None
    net.trafo = net.trafo.assign(
        tap_side="hv", tap_neutral=0.0, tap_step_percent=1.5, tap_pos=[-2.0, 1.0], tap_changer_type="Ratio"
    )
    return net


NETWORKS = {
    "ieee33": lambda: load_network("ieee33"),
    "cable": lambda: random_feeder(30, 2, "cable", junctions=0.4),
    "taps": with_taps,
}
HOT = 55


def warmed(net, celsius, seed=0):
    """The lines are within 7.5 K of `celsius`, and the windings 30 K above it."""
    net, own = copy.deepcopy(net), np.random.default_rng(seed).uniform(-7.5, 7.5, len(net.line))
    net.line["r_ohm_per_km"] *= 1 + 0.004 * (celsius + own - 20)
    reactance = np.sqrt(net.trafo.vk_percent**2 - net.trafo.vkr_percent**2)
    net.trafo["vkr_percent"] *= 1 + 0.004 * (celsius + 30 - 20)
    net.trafo["vk_percent"] = np.hypot(reactance, net.trafo.vkr_percent)
    return net


def outdoors(net, celsius, seed=0, deviations=(0.003, 0.02)):
    """A result for the warmed network, in which each R and each X has an error of its own share of |z|."""
    rng, model = np.random.default_rng([seed, 1]), planning_model(warmed(net, celsius, seed))
    measured = sorted({0, *net.load.bus})
    series = np.array([each.y * each.closed for each in model.elements])
    y, branches = Network(model.elements, len(model.buses), measured, model.shunts).reduce(series).y, []
    nodes = [model.buses[k] for k in measured]
    for a, b in np.argwhere(np.triu(y, 1)):
        sd = np.exp(rng.uniform(*np.log(deviations), 2)) / abs(y[a, b])
        z = -1 / y[a, b] + complex(*rng.normal(0, sd))
        y[a, b] = y[b, a] = -1 / z
        branches.append(Branch(nodes[a], nodes[b], z.real, z.imag, *sd, False))
    return Result(feeder="f", nodes=nodes, status="ok", best="y", estimates={"y": Estimate(y)}, branches=branches)


@cache
def identified(name, size=0.5, celsius=None):
    net = NETWORKS[name]()
    feed = Feed(to_grid(net if celsius is None else warmed(net, celsius)), Conditions(every=60, transformer_class=size))
    record = feed.record(3 * DAY)
    levels = {bus: {"nominal_kv": 20, "shift_deg": 30} for bus in feed.buses} | {"b0": {"nominal_kv": 110}}
    return net, streamid.identify(record.v, record.i, buses=feed.buses, bus=levels if name == "taps" else {})


def differences(name, plant):
    net, result = identified(name, celsius=HOT)
    plant(net := copy.deepcopy(net))
    return compare(result, planning_model(net))


def lines_named(difference):
    return sorted(int(re.match(r"line (\d+)", name)[1]) for name in difference.candidates)


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("celsius", [-15, HOT])
def test_a_right_model_has_no_differences_in_any_weather(name, celsius):
    net, result = identified(name, celsius=celsius)
    found = comparison(result, planning_model(net))
    assert found.differences == []
    assert found.celsius == pytest.approx(celsius, abs=3)


@pytest.mark.parametrize(("buses", "junctions"), [(2, 0), (3, 0), (4, 0), (30, 0), (30, 0.4)])
def test_outdoor_error_bars_raise_no_false_difference(buses, junctions):
    net = random_feeder(buses, 1, junctions=junctions)
    model = planning_model(net)
    for seed, celsius in enumerate(range(-20, 61, 10)):
        assert compare(outdoors(net, celsius, seed), model) == []


@pytest.mark.parametrize("celsius", [-20, 60])
def test_outdoors_a_length_a_conductor_a_tie_and_a_missing_line_are_found(celsius):
    net = load_network("ieee33")
    result = outdoors(net, celsius, deviations=(0.015, 0.02))
    net.line.loc[5, "length_km"] *= 1.25
    net.line.loc[7, "r_ohm_per_km"] *= 1.4
    net.line.loc[33, "in_service"] = True
    net.line = net.line.drop(22)
    assert sorted((each.kind, *each.buses) for each in compare(result, planning_model(net))) == [
        ("extra", "b8", "b14"),
        ("impedance", "b5", "b6"),
        ("impedance", "b7", "b8"),
        ("missing", "b22", "b23"),
    ]


def test_a_tight_reactance_shows_a_wrong_length_that_the_resistance_cannot():
    net = load_network("ieee33")
    result = outdoors(net, HOT, deviations=(0.003, 0.003))
    loose = [msgspec.structs.replace(each, r_sd=7 * each.r_sd) for each in result.branches]
    net.line.loc[11, "length_km"] *= 1.05
    assert [lines_named(each) for each in compare(replace(result, branches=loose), planning_model(net))] == [[11]]


@pytest.mark.parametrize(("buses", "wrong"), [(3, [0]), (3, [1]), (4, [2]), (30, range(0, 29, 3))])
@pytest.mark.parametrize("factor", [0.7, 1.5])
def test_wrong_conductors_do_not_move_the_temperature(buses, wrong, factor):
    net = random_feeder(buses, 1, "cable")
    result = outdoors(net, 35, deviations=(0.003, 0.01))
    net.line.loc[list(wrong), "r_ohm_per_km"] *= factor
    found = comparison(result, planning_model(net))
    assert sorted(map(lines_named, found.differences)) == [[k] for k in wrong]
    assert found.celsius == pytest.approx(35, abs=8)


@pytest.mark.parametrize("buses", [3, 30])
@pytest.mark.parametrize("factor", [0.6, 1.4])
def test_no_weather_explains_conductors_that_are_all_wrong(buses, factor):
    net = random_feeder(buses, 1, "cable")
    result = outdoors(net, 20, deviations=(0.003, 0.01))
    net.line["r_ohm_per_km"] *= factor
    found = comparison(result, planning_model(net))
    assert (len(found.differences), found.celsius) == (buses - 1, None)


def test_alpha_on_file_is_used_and_a_load_flows_temperature_is_not():
    net = load_network("ieee33")
    result = outdoors(net, 40, deviations=(0.003, 0.003))
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, np.nan
    assert comparison(result, planning_model(net)).celsius == pytest.approx(40, abs=2)
    net.line["alpha"] = 0.008
    assert comparison(result, planning_model(net)).celsius == pytest.approx(30, abs=2)


def test_three_errors_in_ieee_33_through_the_command(tmp_path):
    net, result = identified("ieee33", celsius=HOT)
    net = copy.deepcopy(net)
    net.line.loc[7, "length_km"] *= 1.05
    net.line.loc[33, "in_service"] = True
    pandapower.create_switch(net, net.line.from_bus[33], 33, "l")
    net.line = net.line.drop(22)
    pandapower.to_json(net, tmp_path / "model.json")
    (tmp_path / "result.json").write_bytes(result.to_json())
    said = programs.streamid("compare", "result.json", "model.json", "--out", "found.json", cwd=tmp_path).stdout
    found = json.loads((tmp_path / "found.json").read_text())
    assert sorted((each["kind"], each["buses"]) for each in found) == [
        ("impedance", ["b7", "b8"]),
        ("missing", ["b22", "b23"]),
        ("open", ["b8", "b14"]),
    ]
    assert [each["sigmas"] for each in found] == sorted((each["sigmas"] for each in found), reverse=True)
    assert "line 33 (b8–b14) is closed on file, but open" in said
    celsius = int(re.search(r"Mean conductor temperature: (\d+) °C", said)[1])
    assert celsius == pytest.approx(HOT, abs=3)
    r = net.line.r_ohm_per_km[7] * net.line.length_km[7]
    on_file = (
        rf"has {r:.4g} \+ (j\S+) Ω on file, which is {r * (1 + 0.004 * (celsius - 20)):.4g} \+ \1 Ω at {celsius} °C"
    )
    assert re.search(on_file, said)


def test_three_errors_in_a_cable_network_with_junctions():
    net, result = identified("cable", celsius=HOT)
    hidden = {bus for bus in net.bus.index if f"b{bus}" not in result.nodes}
    live = net.line[net.line.in_service]
    at = {bus: list(live.index[(live.from_bus == bus) | (live.to_bus == bus)]) for bus in hidden}
    chain = next(
        lines
        for bus, lines in at.items()
        if len(lines) == 2 and {*live.from_bus[lines], *live.to_bus[lines]} & hidden == {bus}
    )
    star = next(lines[-1] for lines in at.values() if len(lines) > 2)
    tie = net.line.index[~net.line.in_service][0]

    def plant(net):
        net.line.loc[chain[0], "length_km"] *= 1.1
        net.line.loc[star, "length_km"] *= 0.8
        net.line.loc[tie, "in_service"] = True

    found = {(each.kind, *lines_named(each)) for each in differences("cable", plant)}
    assert len(found) == 3
    assert ("impedance", *chain) in found
    assert ("extra", tie) in found
    assert any(each[0] == "impedance" and star in each for each in found)


def test_a_wrong_tap_and_a_switch_that_is_really_closed():
    def plant(net):
        net.trafo.loc[0, "tap_pos"] = 0
        pandapower.create_switch(net, net.line.from_bus[3], 3, "l", closed=False)

    closed, tap = differences("taps", plant)
    assert (closed.kind, closed.buses, tap.kind) == ("closed", ("b4", "b5"), "tap")
    assert float(re.search(r"near (\S+), not 0", tap.text)[1]) == pytest.approx(-2, abs=0.7)


def test_buses_that_the_model_lacks_and_a_result_that_is_not_ok_are_refused(tmp_path):
    with pytest.raises(StreamidError, match="no bus named 'b30'"):
        compare(identified("ieee33")[1], planning_model(NETWORKS["cable"]()))
    (tmp_path / "r.json").write_bytes(replace(identified("ieee33")[1], status="unreliable", reasons=["why"]).to_json())
    with pytest.raises(StreamidError, match=r"unreliable \(why\)"):
        results.export(tmp_path / "r.json", tmp_path / "y.npz")
    results.export(tmp_path / "r.json", tmp_path / "y.npz", anyway=True)


def read_matpower(path):
    tables = re.findall(r"mpc\.(\w+) = \[(.*?)\];", path.read_text(), re.DOTALL)
    case = {
        name: np.array([row.split() for row in body.strip().rstrip(";").split(";")], float) for name, body in tables
    }
    return from_ppc(case | {"baseMVA": 1, "version": "2"})


def volts(net, names):
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True)
    solved = net.res_bus.vm_pu * net.bus.vn_kv * np.exp(1j * np.radians(net.res_bus.va_degree))
    return dict(zip(names, solved, strict=True))


@pytest.mark.parametrize("name", NETWORKS)
def test_a_load_flow_on_the_export_gives_the_true_voltages_on_new_loads(tmp_path, name):
    true, result = identified(name, 0)
    (tmp_path / "result.json").write_bytes(result.to_json())
    for suffix in ("json", "m"):
        results.export(tmp_path / "result.json", tmp_path / f"case.{suffix}")
    true, net = copy.deepcopy(true), pandapower.from_json(tmp_path / "case.json")
    at_the_mean, matpower = volts(net, result.nodes), volts(read_matpower(tmp_path / "case.m"), result.nodes)
    assert max(abs(matpower[bus] / at_the_mean[bus] - 1) for bus in result.nodes) < 1e-6

    true.load[["p_mw", "q_mvar"]] *= np.random.default_rng(0).uniform(-0.3, 1.2, (len(true.load), 2))
    loads = true.load.groupby("bus")[["p_mw", "q_mvar"]].sum().rename(lambda bus: f"b{bus}")
    net.load[["p_mw", "q_mvar"]] = loads.reindex(net.load.name).fillna(0).to_numpy()
    net.ext_grid["vm_pu"] = true.ext_grid.vm_pu[0] * true.bus.vn_kv[0] / net.bus.vn_kv[0]
    expected, found = volts(true, [f"b{bus}" for bus in true.bus.index]), volts(net, result.nodes)
    # A ratio is known only as well as the instrument transformers' class allows.
    assert max(abs(found[bus] / expected[bus] - 1) for bus in result.nodes) < (1e-3 if name == "taps" else 1e-4)


def test_tables_and_matrices_keep_every_digit_and_every_name(tmp_path):
    result = identified("ieee33")[1]
    first = msgspec.structs.replace(result.branches[0], from_bus="=1+1")
    (tmp_path / "r.json").write_bytes(replace(result, branches=[first, *result.branches[1:]]).to_json())
    for suffix in ("csv", "mtx", "npz"):
        results.export(tmp_path / "r.json", tmp_path / f"y.{suffix}")
    rows, saved = list(csv.DictReader((tmp_path / "y.csv").read_text().splitlines())), np.load(tmp_path / "y.npz")
    assert (len(rows), rows[0]["from"], float(rows[0]["x_sd"])) == (32, "'=1+1", first.x_sd)
    assert saved["nodes"].tolist() == result.nodes == list(to_pandapower(result).bus.name)
    np.testing.assert_array_equal(saved["y"], result.y)
    np.testing.assert_allclose(scipy.io.mmread(tmp_path / "y.mtx").toarray(), result.y, rtol=1e-15)


def test_the_sections_as_a_dataframe_and_as_a_network_with_its_junctions():
    result = identified("cable", 0)[1]
    table, net = to_dataframe(result), to_pandapower(result)
    assert len(table) == len(net.line) == len(result.sections)
    assert len(net.bus) == len(result.sections) + 1 > len(result.nodes)
    assert table[["from", "to", "kind", "x_ohm"]].to_numpy().tolist() == [
        [each.from_bus, each.to_bus, "line", each.x_ohm] for each in result.sections
    ]
    assert (table.ratio.dtype, table.doubtful.dtype) == (float, bool)
    reduced = to_pandapower(replace(result, sections=[]))
    found, expected = volts(net, net.bus.name), volts(reduced, result.nodes)
    assert max(abs(found[bus] / expected[bus] - 1) for bus in result.nodes) < 1e-5
    assert list(to_dataframe(Result(feeder="f", nodes=[]))) == list(table)


@pytest.mark.parametrize(("convert", "package"), [(to_dataframe, "pandas"), (to_pandapower, "pandapower")])
def test_a_missing_package_names_its_extra(convert, package, monkeypatch):
    result = identified("ieee33", 0)[1]
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(StreamidError, match=rf"{package} is missing.*streamid\[sim\]"):
        convert(result)
