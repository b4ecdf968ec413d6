"""`compare` and `export` with few meters."""

import csv

import numpy as np
import pandapower
import pytest

import streamid
from streamid.planning.compare import compare, comparison
from streamid.planning.export import WRITERS, to_pandapower
from streamid.planning.model_file import planning_model
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.networks import load_network, to_grid
from streamid_sim.random_feeders import random_feeder
from support.feeds import DAY
from support.sparse import LOADS, RECLOSERS, recorded, result_of

PLACEMENTS = {"loads": {"meters": LOADS}, "reclosers": {"through": (*RECLOSERS, "b19")}}


def line(net, a, b):
    return net.line.index[net.line.from_bus.isin((a, b)) & net.line.to_bus.isin((a, b))][0]


def differences(placement, net):
    return compare(result_of(7, **PLACEMENTS[placement]), planning_model(net))


def named(difference):
    return {name.partition("(")[2][:-1] for name in difference.candidates}


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_a_right_model_has_no_differences(placement):
    found = comparison(result_of(7, **PLACEMENTS[placement]), planning_model(load_network("ieee33")))
    assert found.differences == []
    assert 0 < found.celsius < 50


@pytest.mark.parametrize("seed", range(4))
def test_nor_has_it_on_a_random_feeder(seed):
    kind = ("overhead", "cable")[seed % 2]
    result = result_of(network=(30, seed, kind), seed=seed, meters=8 * (seed < 2), through=seed)
    assert compare(result, planning_model(random_feeder(30, seed, kind))) == []


def test_a_wrong_length_lists_the_lines_of_its_section():
    net = load_network("ieee33")
    net.line.loc[line(net, 8, 9), "length_km"] *= 2.5
    (found,) = differences("reclosers", net)
    assert (found.kind, found.buses) == ("impedance", ("b5", "b12"))
    assert named(found) == {f"b{k}–b{k + 1}" for k in range(5, 12)}
    assert "b8–b9" in found.candidates[0]
    assert all(name in found.text for name in found.candidates)


def test_a_double_circuit_on_file_is_one_section():
    net = load_network("ieee33")
    net.line.loc[k := line(net, 8, 9), "length_km"] *= 2
    own = net.line.loc[k]
    pandapower.create_line_from_parameters(net, 8, 9, own.length_km, own.r_ohm_per_km, own.x_ohm_per_km, 0, 1)
    assert differences("reclosers", net) == []


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_the_switch_positions_that_explain_another_tree_are_named(placement):
    net = load_network("ieee33")
    net.line.loc[line(net, 11, 21), "in_service"] = True
    pandapower.create_switch(net, 11, line(net, 11, 21), "l")
    pandapower.create_switch(net, 10, line(net, 10, 11), "l", closed=False)
    found = {each.kind: each for each in differences(placement, net)}
    assert (sorted(found), named(found["closed"])) == (["closed", "open"], {"b10–b11"})
    assert set(found["open"].buses) == {"b11", "b21"}


def test_a_tie_that_is_closed_on_file_alone_and_a_meter_that_is_cut_off_on_file():
    meshed, cut = load_network("ieee33"), load_network("ieee33")
    meshed.line.loc[line(meshed, 11, 21), "in_service"] = True
    cut.line.loc[line(cut, 10, 11), "in_service"] = False
    (extra,), (closed,) = differences("loads", meshed), differences("loads", cut)
    assert (extra.kind, closed.kind, named(closed)) == ("extra", "closed", {"b10–b11"})
    assert named(extra) & {"b11–b21", "b21–b11"}


def test_a_lateral_that_leaves_elsewhere_on_file_has_no_switch_to_explain_it():
    net = load_network("ieee33")
    net.line.loc[line(net, 5, 25), "from_bus"] = 15
    found = differences("loads", net)
    assert "missing" in {each.kind for each in found} <= {"missing", "impedance"}


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_a_load_flow_on_the_export_gives_the_measured_drops(placement, tmp_path):
    (source, record), result = recorded(7, **PLACEMENTS[placement]), result_of(7, **PLACEMENTS[placement])
    net = to_pandapower(result)
    pandapower.runpp(net, numba=False)
    assert (len(net.line), len(net.bus)) == (len(result.sections), len(result.sections) + 1)
    assert list(net.bus.name[: len(source.buses)]) == source.buses
    volts = np.abs(record.v / [source.gain_v]).mean(axis=0)
    drops, solved = 1 - volts / volts[0], 1 - net.res_bus.vm_pu[: len(volts)] / net.res_bus.vm_pu[0]
    assert np.abs(solved - drops).max() < 0.4 * drops.max()
    assert net.res_ext_grid.p_mw[0] == pytest.approx(3e-6 * result.operating_point["b0"].p_w, rel=0.05)
    for suffix, write in WRITERS.items():
        write(result, tmp_path / f"out{suffix}")
    with (tmp_path / "out.csv").open(encoding="utf-8") as stream:
        assert [row["to"] for row in csv.DictReader(stream)] == [each.to_bus for each in result.sections]


def test_a_transformer_between_few_meters():
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 6, [20, 20, 20, 0.4, 0.4, 0.4])
    pandapower.create_ext_grid(net, 0)
    pandapower.create_lines_from_parameters(net, [0, 1, 3, 4], [1, 2, 4, 5], [3, 3, 0.1, 0.1], 0.3, 0.2, 0, 1)
    pandapower.create_transformer_from_parameters(net, 2, 3, 0.4, 20, 0.4, 1.3, 4, 0, 0)
    pandapower.create_loads(net, [1, 2, 3, 4, 5], [1, 1, 0.04, 0.04, 0.04], 0.01)
    source = Feed(to_grid(net), outdoor_conditions(every=60, meters=("b2", "b3", "b5")))
    record, levels = source.record(7 * DAY), {"b0": 20, "b2": 20, "b3": 0.4, "b5": 0.4}
    bus = {name: {"nominal_kv": kv} for name, kv in levels.items()}
    result = streamid.identify(record.v, record.i, buses=source.buses, bus=bus, tracking=False)
    assert compare(result, planning_model(net)) == []
    net.trafo["vk_percent"] = 6
    assert [each.candidates[0][:11] for each in compare(result, planning_model(net))] == ["transformer"]
    pandapower.runpp(exported := to_pandapower(result), numba=False)
    assert (exported.res_bus.vm_pu > 0.9).all()
