"""pandapower models: their admittances, their buses' names, and their files. pandapower's load flow is the truth."""

import copy
import json
import sys
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.control import ContinuousTapControl, SplineCharacteristic

import streamid
from streamid import StreamidError
from streamid.cli import results
from streamid.config import load_config
from streamid.estimation.structure import kron_reduce
from streamid.formats.result import Branch, Estimate, Result
from streamid.planning.compare import compare
from streamid.planning.model_file import bus_names, planning_model
from streamid.planning.on_file import configured_model, read_model
from streamid.planning.pandapower_file import read_network
from streamid.planning.reduction import Network
from streamid_sim.feed import Conditions, Feed
from streamid_sim.networks import load_network, to_grid
from support.three_phase import FEEDERS


def bus(net, name, kv=20, mw=0.0):
    index = pp.create_bus(net, kv, name)
    if mw:
        pp.create_load(net, index, mw, mw / 3)
    return index


def line(net, a, b, km=2, nf=0, **more):
    return pp.create_line_from_parameters(net, a, b, km, 0.3, 0.4, nf, 0.4, **more)


@cache
def _start():
    net = pp.create_empty_network(sn_mva=7)
    pp.create_ext_grid(net, bus(net, "head"))
    line(net, 0, bus(net, "mill", mw=1))
    return net


def network(extend):
    extend(net := copy.deepcopy(_start()))
    return net


def transformer(net, high=1, low=None, kv=(20, 10), vk=6, **tap):
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"} | tap
    low = bus(net, "quay", kv[1], 1.5) if low is None else low
    pp.create_transformer_from_parameters(net, high, low, 5, *kv, 1, vk, 6, 0.8, **tap)


def tap_table(net):
    transformer(net, tap_dependency_table=True, id_characteristic_table=0)
    step = np.arange(-2, 3)
    table = {"id_characteristic": 0, "step": step, "voltage_ratio": 1 + 0.02 * step, "angle_deg": 0.5 * step}
    net["trafo_characteristic_table"] = pd.DataFrame(table | {"vk_percent": 6 + 0.5 * step, "vkr_percent": 1.0})


def parallel_taps(net):
    transformer(net)
    transformer(net, low=2, tap_pos=-1)


def three_windings(net, opened=False, **tap):
    """Its mv winding has a negative reactance."""
    buses = 1, bus(net, "quay", 10, 1.5), bus(net, "yard", 6, not opened)
    tap = {"tap_side": "mv", "tap_neutral": 0, "tap_pos": 3, "tap_step_percent": 1.5, "tap_step_degree": 0} | tap
    values = 20, 10, 6, 5, 5, 3, 10, 5, 17, 0.5, 0.4, 0.6, 8, 0.5
    pp.create_transformer3w_from_parameters(net, *buses, *values, tap_changer_type="Ratio", **tap)
    pp.create_switch(net, buses[2], 0, "t3", closed=not opened)


def at_junction(net, add):
    line(net, 1, junction := bus(net, "joint"), 5, 300)
    line(net, junction, bus(net, "quay", mw=1.5), 5, 300, parallel=2)
    add(net, junction)


def unused_parts(net, junction):
    line(net, junction, 0, in_service=False)
    pp.create_switch(net, 0, line(net, junction, 0, 20, 400), "l", closed=False)
    line(net, junction, dead := bus(net, "mill"), 10, 400)
    net.bus.loc[dead, "in_service"] = False
    pp.create_shunt(net, junction, -2, in_service=False)
    pp.create_switch(net, junction, 0, "b", closed=False, z_ohm=0.1)


def behind_sections(net):
    """Two sections of one busbar share its name."""
    pp.create_switch(net, 1, section := bus(net, "mill"), "b")
    transformer(net, section)


def switch_with_impedance(net):
    pp.create_switch(net, 1, bus(net, "quay", mw=1.5), "b", z_ohm=0.8)
    net.user_pf_options["switch_rx_ratio"] = 0.5


MODELS = {
    "switch with impedance": switch_with_impedance,
    "second tap": partial(
        transformer,
        tap2_side="lv",
        tap2_neutral=0,
        tap2_pos=-1,
        tap2_step_percent=2,
        tap2_step_degree=0,
        tap2_changer_type="Ratio",
    ),
    "tap table": tap_table,
    "no tap changer type": partial(transformer, tap_changer_type=None),
    "tap with an angle": partial(transformer, tap_step_degree=30, tap_side="lv"),
    "ideal phase shifter": partial(transformer, tap_changer_type="Ideal", tap_step_percent=0, tap_step_degree=2),
    "negative vk": partial(transformer, vk=-6),
    "hv_bus at the lower voltage": lambda net: transformer(net, bus(net, "quay", 10, 1.5), 1, (10, 20)),
    "parallel taps": parallel_taps,
    "busbar sections": behind_sections,
    "three windings": three_windings,
    "tap at the star point": partial(three_windings, tap_side="hv", tap_at_star_point=True, shift_lv_degree=150),
    "an open winding": partial(three_windings, opened=True),
    "impedance": lambda net: pp.create_impedance(net, 1, bus(net, "quay", mw=1.5), 0.01, 0.03, 10),
    "impedance between levels": lambda net: pp.create_impedance(net, 1, bus(net, "quay", 10, 1.5), 0.01, 0.03, 10),
    "capacitor": partial(at_junction, add=lambda net, at: pp.create_shunt(net, at, -1.5, step=2)),
    "ward": partial(at_junction, add=lambda net, at: pp.create_ward(net, at, 0, 0, 2, 1)),
    "unused parts": partial(at_junction, add=unused_parts),
}


def result_of(net, deviation=3e-4):
    """With pandapower's own Y between the source and the loads, and these relative error bars."""
    pp.runpp(net := copy.deepcopy(net), numba=False, calculate_voltage_angles=True)
    case, buses = net._ppc["internal"], [0, *net.load.bus]
    kv, rows = net.bus.vn_kv[buses].to_numpy(), net._pd2ppc_lookups["bus"][buses]
    y = kron_reduce(case["Ybus"].toarray(), rows) * net.sn_mva / np.outer(kv, kv)
    nodes, branches = list(net.bus.name[buses]), []
    for a, b in np.argwhere(np.triu(np.abs(y) > 1e-9, 1)):
        high, low = (a, b) if kv[a] >= kv[b] else (b, a)
        ratio = -y[low, low] / y[low, high] if kv[a] != kv[b] and np.count_nonzero(np.abs(y[low]) > 1e-9) == 2 else 0
        z, ratio = complex(-1 / y[low, high] / (ratio or 1)), complex(ratio)
        ratios = {"ratio": abs(ratio), "ratio_sd": 1e-3 * abs(ratio)} if ratio else {}
        branches.append(Branch(nodes[a], nodes[b], z.real, z.imag, *[deviation * abs(z)] * 2, False, **ratios))
    return Result(feeder="f", nodes=nodes, status="ok", best="y", estimates={"y": Estimate(y)}, branches=branches)


@cache
def case(name):
    return (net := network(MODELS[name])), result_of(net)


def differences(name, table, column, value):
    net, result = case(name)
    (net := copy.deepcopy(net))[table].loc[0, column] = value
    return compare(result, planning_model(net))


@pytest.mark.parametrize("name", MODELS)
def test_a_right_model_has_pandapower_s_y_and_only_a_wrong_line_is_accused(name):
    net, result = case(name)
    model = planning_model(net)
    series = np.array([each.y * each.closed for each in model.elements])
    y = Network(model.elements, len(model.buses), model.find(result.nodes), model.shunts).reduce(series).y
    np.testing.assert_allclose(y, result.y, rtol=1e-5, atol=1e-8)
    assert compare(result, model) == []
    wrong = replace(model, elements=[replace(model.elements[0], y=model.elements[0].y / 1.2), *model.elements[1:]])
    assert [(each.kind, each.buses) for each in compare(result, wrong)] == [("impedance", ("head", "mill"))]


@pytest.mark.parametrize("name", ["second tap", "tap table", "hv_bus at the lower voltage", "busbar sections"])
def test_a_wrong_tap_is_the_only_difference_and_its_position_is_told(name):
    found = differences(name, "trafo", "tap_pos", 1)
    assert [each.kind for each in found] == ["tap"]
    assert "its tap is near 2.0, not 1" in found[0].text


def test_of_transformers_in_parallel_neither_tap_is_accused_alone():
    found = differences("parallel taps", "trafo", "tap_pos", 0)
    assert [(each.kind, len(each.candidates)) for each in found] == [("tap", 2)]


@pytest.mark.parametrize(
    ("name", "table", "column", "value", "kind", "blamed"),
    [
        ("switch with impedance", "switch", "z_ohm", 0.4, "impedance", "switch 0 (mill–quay)"),
        ("impedance", "impedance", "in_service", False, "closed", "impedance 0 (mill–quay)"),
        ("three windings", "switch", "closed", False, "closed", "the lv winding of transformer 0 (yard)"),
        ("three windings", "trafo3w", "vk_hv_percent", 11, "impedance", "the mv winding of transformer 0 (quay)"),
    ],
)
def test_each_kind_of_element_can_be_blamed(name, table, column, value, kind, blamed):
    found = differences(name, table, column, value)
    assert (kind, blamed) in [(each.kind, each.candidates[0]) for each in found]
    assert not any("line" in each.text for each in found)


@pytest.mark.parametrize(
    ("table", "column", "value", "expected"),
    [
        ("line", "x_ohm_per_km", np.nan, r"line 0 \(head–mill\) lacks a value"),
        ("line", "to_bus", 99, "`to_bus` of line 0 is not among the buses"),
        ("trafo", "vkr_percent", 9, "cannot be compared"),
    ],
)
def test_an_element_without_an_admittance_is_refused(table, column, value, expected):
    with pytest.raises(StreamidError, match=expected):
        differences("second tap", table, column, value)


def test_a_public_network_with_every_kind_of_element_opens_from_its_file(tmp_path):
    pp.to_json(net := pandapower.networks.example_multivoltage(), tmp_path / "net.json")
    model = read_model(tmp_path / "net.json")
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    v = (net.res_bus.vm_pu * net.bus.vn_kv * np.exp(1j * np.radians(net.res_bus.va_degree))).to_numpy()
    by_name = {each.name.rpartition(" (")[0]: each for each in model.elements}
    for table, noun in (("impedance", "impedance"), ("trafo", "transformer"), ("line", "line")):
        for name, flow in zip(net[table].name, net[f"res_{table}"].iloc[:, 2], strict=True):
            a, b = (each := by_name[f"{noun} {name}"]).ends
            megawatts = (v[b] * np.conj(each.y * (v[b] - v[a] / each.ratio))).real * each.closed
            assert megawatts == pytest.approx(flow, rel=0.02, abs=0.03), name


def renamed(*names):
    net = copy.deepcopy(case("capacitor")[0])
    net.bus["name"] = names
    return net


@pytest.mark.parametrize(
    ("names", "meters", "expected"),
    [
        (("head", "mill", "joint", "quay"), ["quay", "#2"], [3, 2]),
        (("head", "M\u00fchle 2", "joint", "quay"), ["Mu\u0308hle\u00a02"], [1]),
        ((None, None, None, None), ["b3", "b0"], [3, 0]),
        ((1, 2, 3, 4), ["b1", "1"], [1, 0]),
        (("head", "joint", "joint", "quay"), ["quay", "b1", "joint #2"], [3, 1, 2]),
        (("b1", "joint", "joint", "b2"), ["b1", "b2"], [0, 3]),
    ],
)
def test_a_bus_is_found_by_its_name_before_its_index(names, meters, expected):
    model = planning_model(net := renamed(*names))
    assert model.find(meters) == expected
    assert model.find(list(bus_names(net).values())) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("meters", "expected"),
    [
        (["joint"], "any of the model's 'joint #1', 'joint #2'. Pick one with `--bus"),
        (["b3"], "no bus named 'b3'.*model_bus"),
        (["b2", "#3"], "cannot both be"),
    ],
)
def test_a_name_that_fits_no_single_bus_says_how_to_map_it(meters, expected):
    with pytest.raises(StreamidError, match=expected):
        planning_model(renamed("b1", "joint", "joint", "b2")).find(meters)


def test_meters_are_mapped_by_flags_and_by_the_configuration(tmp_path):
    net = renamed("SS=1", "Mill Rd", "Mill Rd", "quay")
    net.line.loc[0, "length_km"] *= 1.5
    pp.to_json(net, model := tmp_path / "model.json")
    (result := tmp_path / "result.json").write_bytes(case("capacitor")[1].to_json())
    (config := tmp_path / "c.toml").write_text(
        '[feeders.f]\nbuses = ["head", "mill", "quay"]\nmodel = "model.json"\n'
        'bus.head.model_bus = "SS=1"\nbus.mill.model_bus = "#1"\n'
    )
    results.compare(result, model, out := tmp_path / "found.json", bus=["head=SS=1", "mill=#1"])
    (found,) = json.loads(out.read_text())
    assert (found["buses"], found["candidates"]) == (["head", "mill"], ["line 0 (SS=1–Mill Rd #1)"])
    results.report(result, model=model, config=config)
    assert "Mill Rd #1" in (tmp_path / "result.html").read_text("utf-8")
    assert configured_model("f", load_config(config).feeders["f"]).find(["mill", "quay"]) == [1, 3]
    with pytest.raises(StreamidError, match="--bus: expected METER=BUS"):
        results.compare(result, model, bus=["SS=head"])


def test_meters_are_mapped_to_an_opendss_model_in_any_case():
    model = read_model(FEEDERS / "village.dss", {"pmu 7": "FARM"})
    assert model.with_names_of(["pmu 7"]).buses[model.buses.index("farm")] == "pmu 7"


def test_a_feed_through_three_windings_is_compared_from_end_to_end():
    def extend(net):
        buses = 1, bus(net, "quay", 10, 1.5), bus(net, "yard", 6, 1)
        pp.create_transformer3w_from_parameters(net, *buses, 20, 10, 6, 5, 5, 5, 7, 8, 9, 1, 1.1, 1.2, 0, 0)

    feed = Feed(to_grid(net := network(extend)), Conditions(every=60))
    record, levels = feed.record(43200), {row.name: {"nominal_kv": row.vn_kv} for row in net.bus.itertuples()}
    result = streamid.identify(record.v, record.i, buses=feed.buses, bus=levels, tracking=False)
    assert compare(result, planning_model(net)) == []
    net.line.loc[0, "length_km"] *= 1.5
    assert [each.buses for each in compare(result, planning_model(net))] == [("head", "mill")]


def test_the_simulator_switches_a_double_circuit_as_one():
    grid = to_grid(network(lambda net: [line(net, 0, 1, 3, 200), line(net, 0, 1, in_service=False)]))
    assert not grid.with_change(("head", "mill"), closed=False).y.round(12).any()


@cache
def document():
    """With a controller, geodata and a standard type of its own."""
    net = copy.deepcopy(case("second tap")[0])
    ContinuousTapControl(net, 0, 1.0)
    net.bus["geo"] = '{"type": "Point", "coordinates": [1, 2]}'
    pp.create_std_type(
        net, {"r_ohm_per_km": np.float32(0.5), "x_ohm_per_km": 1, "c_nf_per_km": 0, "max_i_ka": 1}, "own"
    )
    return pp.to_json(net)


def test_a_file_cannot_have_a_module_imported_wherever_it_names_one(tmp_path, monkeypatch):
    (tmp_path / "marker_module.py").write_text(f"open({str(tmp_path / 'marker')!r}, 'w').close()\nclass Own: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    foreign = {"_module": "marker_module", "_class": "Own", "_object": "{}"}
    whole = json.loads(document())
    entries = whole["_object"]
    entries["extra"] = entries["std_types"]["line"]["own"]["note"] = entries["user_pf_options"]["note"] = foreign
    for name, column in (("line", "type"), ("controller", "object")):
        table = json.loads(entries[name]["_object"])
        table["data"][0][table["columns"].index(column)] = foreign | {"_object": json.dumps({"inner": foreign})}
        entries[name]["_object"] = json.dumps(table)
    entries["bus"]["_module"] = "marker_module"
    whole["_object"] = json.dumps(entries)  # as pandapower 2.0 wrote it
    (path := tmp_path / "model.json").write_text(json.dumps(whole), "utf-16")

    net = load_network(str(path))
    assert compare(case("second tap")[1], planning_model(net)) == []
    assert net.std_types["line"]["own"]["r_ohm_per_km"] == 0.5
    assert to_grid(net).buses == ["head", "mill", "quay"]
    assert "marker_module" not in sys.modules
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize("form", ["{}", "file://{}"])
def test_a_table_is_not_fetched_from_elsewhere(tmp_path, form):
    whole = json.loads(document())
    (elsewhere := tmp_path / "buses.json").write_text(whole["_object"]["bus"]["_object"])
    whole["_object"]["bus"]["_object"] = form.format(elsewhere)
    (path := tmp_path / "model.json").write_text(json.dumps(whole))
    with pytest.raises(StreamidError, match="`bus` does not hold a table"):
        read_network(path)


def test_an_impedance_that_follows_a_curve_as_in_pandapower_2(tmp_path):
    net = network(partial(transformer, tap_pos=1))
    net.trafo = net.trafo.drop(columns=["tap_dependency_table", "id_characteristic_table"], errors="ignore")
    curve = SplineCharacteristic(net, [-2, 0, 2], [5, 6, 9])
    net.trafo = net.trafo.assign(tap_dependent_impedance=True, vk_percent_characteristic=curve.index)
    pp.to_json(net, path := tmp_path / "model.json")
    assert abs(1 / read_model(path).elements[1].y) == pytest.approx(0.0725 * 10**2 / 5, rel=1e-3)


def test_a_grid_behind_an_open_tie_is_left_out_of_the_comparison():
    def extend(net):
        line(net, first := bus(net, "other"), bus(net, "beyond"))
        line(net, 1, first, in_service=False)
        line(net, 1, bus(net, "quay", mw=1))

    model = planning_model(net := network(extend))
    assert model.joined_to(["head", "quay"]).buses == ["head", "mill", "quay"]
    assert compare(result_of(net), model) == []
