"""OpenDSS scripts: read, simulated, compared and written."""

import json
from dataclasses import replace

import dss
import numpy as np
import pandapower
import pytest

from streamid import StreamidError
from streamid.planning.compare import compare
from streamid.planning.dss_export import write_dss
from streamid.planning.export import to_pandapower
from streamid.planning.on_file import read_model
from streamid.planning.opendss import read_script
from streamid.planning.table import to_dataframe
from streamid.reporting.report import report
from streamid_sim import varying_flow
from streamid_sim.scenario import Switch
from support import feeds
from support.programs import streamid
from support.three_phase import FEEDERS, feed, grid, tracked, village

VILLAGE = (FEEDERS / "village.dss").read_text()


def volts(*commands):
    engine = dss.DSS.NewContext()
    engine.AllowChangeDir = False
    for command in (*commands, "set controlmode=off tolerance=1e-6 maxiterations=100", "solve"):
        engine.Text.Command = command
    circuit = engine.ActiveCircuit
    assert circuit.Solution.Converged
    names = [name[:-1] + "abc"[int(name[-1]) - 1] for name in circuit.AllNodeNames]
    return dict(zip(names, circuit.AllBusVolts.view(complex), strict=True))


def between_phases(v, bus):
    own = np.array([v[f"{bus}.{phase}"] for phase in "abc"])
    return np.abs(own - np.roll(own, 1))


def differences(result, tmp_path, *edits):
    (path := tmp_path / "model.dss").write_text("\n".join([VILLAGE, *edits]))
    return compare(result, read_model(path))


@pytest.mark.parametrize(("name", "taps"), [("village", {"ra": 5, "rb": -2, "rc": 8}), ("orchard", {"r1": 7, "r2": 3})])
def test_the_simulator_s_load_flow_is_that_of_opendss(name, taps):
    own = grid(name)
    boosts = own.regulators.boosts(np.array([[*taps.values()]]))
    v = varying_flow.solve(own, -own.load[None], own.source[None], boosts=boosts)[0][0]
    settings = [f"Transformer.{each}.taps=[1 {1 + 0.00625 * tap}]" for each, tap in taps.items()]
    theirs = volts(f'redirect "{FEEDERS / name}.dss"', "batchedit load..* vminpu=0.5 vmaxpu=2", *settings)
    ours = dict(zip(own.buses, v, strict=True))
    for bus in {bus for bus in own.names if own.names.count(bus) == 3}:
        assert between_phases(ours, bus) == pytest.approx(between_phases(theirs, bus), rel=1e-3)


def test_the_controls_keep_their_voltages_in_band():
    source = feed("village", transformer_class=0)
    v = dict(zip(source.buses, np.abs(source.record(86400).v.T), strict=True))
    assert 50 < np.count_nonzero(np.abs(np.diff(v["boost.a"] / v["hill.a"])) > 0.003) * 3 < 500
    assert 121 < v["boost.a"].min() / 52.9 < v["boost.a"].max() / 52.9 < 127


def test_a_right_model_shows_no_difference_outdoors(tmp_path):
    source = feed("village", outdoors=True)
    assert differences(report(tracked(source, 1440).view()), tmp_path) == []


@pytest.mark.parametrize(
    ("edit", "kind", "name"),
    [
        ("Line.l5.length=2.6", "impedance", "Line.l5"),
        ("Line.l6.length=1", "impedance", "Line.l6"),
        ("Transformer.t1.xhl=5", "impedance", "Transformer.t1"),
        ("Transformer.t1.taps=[1.025 1]", "tap", "Transformer.t1"),
        ("Line.tie.enabled=yes", "extra", "Line.tie"),
    ],
)
def test_a_wrong_model_is_found(edit, kind, name, tmp_path):
    found = differences(village()[1], tmp_path, edit)
    assert kind in [each.kind for each in found]
    assert {each.candidates[0].split()[0] for each in found} == {name}


@pytest.mark.parametrize("placement", [{}, {"through": ("hill",), "meters": ("school", "dairy", "market")}])
def test_the_switches_on_file_explain_another_tree(placement, tmp_path):
    moved = Switch(at=0, open=(("market", "school"),), close=(("school", "dairy"),))
    result = report(tracked(feed("village", scenario=(moved,), **placement), 2000).view())
    found = differences(result, tmp_path)
    assert sorted((each.kind, each.candidates[0].split()[0]) for each in found) == [
        ("closed", "Line.tie"),
        ("extra", "Line.l4"),
    ]


@pytest.mark.parametrize("name", ["village", "orchard"])
def test_an_export_gives_the_original_s_voltages_under_its_loads(name, tmp_path):
    source = feed(name, transformer_class=0)
    result = report(tracked(source, 1440).view())
    write_dss(result, path := tmp_path / "estimate.dss")
    assert len(volts(f'redirect "{path}"')) == len(source.buses)
    loads = [
        line.replace("Load.", "Load.o")
        for line in (FEEDERS / f"{name}.dss").read_text().splitlines()
        if "Load." in line
    ]
    ours = volts(f'redirect "{path}"', "batchedit load..* enabled=no", *loads, "vsource.source.pu=1")
    boosts = source._operation.day(0).boosts[round((result.period.end - source.conditions.start) / 60) - 1]
    names = [each.device for each in read_script(FEEDERS / f"{name}.dss").controls]
    theirs = volts(
        f'redirect "{FEEDERS / name}.dss"', *(f"{n}.taps=[1 {1 + b}]" for n, b in zip(names, boosts, strict=True))
    )
    for bus in {bus for bus in source.grid.names if source.grid.names.count(bus) == 3}:
        assert between_phases(ours, bus) == pytest.approx(between_phases(theirs, bus), rel=1.5e-3), bus


def test_a_balanced_result_is_exported_and_compared_with_its_own_script(tmp_path):
    result = report(feeds.tracked(feeds.feed((8, 0), every=60), 10 * feeds.HOUR).view())
    write_dss(result, path := tmp_path / "estimate.dss")
    assert compare(result, read_model(path)) == []
    v = volts(f'redirect "{path}"')
    for bus, point in result.operating_point.items():
        assert abs(v[f"{bus}.a"]) == pytest.approx(point.v, rel=1e-3)


def test_names_stay_names_in_a_script(tmp_path):
    name = 'x"\nDOScmd touch a.b !é'
    result = village()[1]
    sections = [
        type(each)(**{k: name if (v := getattr(each, k)) == "farm" else v for k in each.__struct_fields__})
        for each in result.sections
    ]
    write_dss(replace(result, feeder=name, sections=sections), path := tmp_path / "estimate.dss")
    assert "x_doscmd_touch_a_b_" in read_script(path).kv


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (VILLAGE + "DOScmd touch {marker}", "OpenDSS cannot run it.*DOScmd is disabled"),
        (VILLAGE.replace("linecode=pair", "linecode=none"), "OpenDSS cannot run it.*none"),
        (VILLAGE.partition("Set VoltageBases")[0], "no base voltages"),
        ("", "OpenDSS cannot run it"),
    ],
    ids=["shell", "unknown", "no bases", "empty"],
)
def test_a_bad_script_is_refused_and_runs_no_program(text, expected, tmp_path, monkeypatch):
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    (path := tmp_path / "bad.dss").write_text(text.replace("{marker}", str(tmp_path / "marker")))
    with pytest.raises(StreamidError, match=expected):
        read_script(path)
    assert list(tmp_path.iterdir()) == [path]


def test_from_a_script_to_a_script_on_the_command_line(tmp_path):
    feed_file, model, config = tmp_path / "village.csv", FEEDERS / "village.dss", tmp_path / "streamid.toml"
    printed = streamid("simulate", "--network", model, "--duration", "12h", "--every", "60s", "--out", feed_file).stdout
    config.write_text(
        printed.partition("For the daemon:")[2].partition("Wrote")[0] + f"model = {json.dumps(str(model))}"
    )
    summary = streamid("identify", feed_file, "--config", config, "--out", result := tmp_path / "result.json").stdout
    assert "Status: ok" in summary
    assert "beyond the error bars: none" in summary
    assert "beyond the error bars: none" in streamid("compare", result, model).stdout
    streamid("export", result, "--out", tmp_path / "estimate.dss")
    assert "beyond the error bars: none" in streamid("compare", result, tmp_path / "estimate.dss").stdout


def test_three_phases_as_a_dataframe_and_the_trunk_as_a_balanced_network():
    result = village()[1]
    section = next(each for each in result.sections if each.phases == "abc" and each.kind == "line")
    table = to_dataframe(result).set_index(["from", "to", "phases"])
    assert len(table) == sum(len(each.phases) ** 2 for each in result.sections)
    row = table.loc[section.from_bus, section.to_bus, "ac"]
    assert (row.x_ohm, row.x1_ohm) == (section.x_ohm[0][2], section.x1_ohm)
    with pytest.raises(StreamidError, match=r"one or two phases.*\(\.dss\)"):
        to_pandapower(result)

    trunk = [each for each in result.sections if each.phases == "abc"]
    net = to_pandapower(replace(result, sections=trunk))
    pandapower.runpp(net, numba=False)
    assert net.line.set_index("name").x_ohm_per_km[f"{section.from_bus}–{section.to_bus}"] == section.x1_ohm
    for bus in {each.to_bus for each in trunk} & set(result.meters):
        k, measured = list(net.bus.name).index(bus), np.mean([result.operating_point[f"{bus}.{p}"].v for p in "abc"])
        assert net.res_bus.vm_pu[k] * net.bus.vn_kv[k] * 1e3 / np.sqrt(3) == pytest.approx(measured, rel=0.03)
