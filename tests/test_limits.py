"""Files beyond the limits, terminals that lack symbols, closed pipes, Ctrl-C, and the first mistakes with a result."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import streamid
from streamid import StreamidError
from streamid.cli import results
from streamid.config import load_config
from streamid.formats import result_file
from streamid.formats.result import Branch, Estimate, Result
from streamid.planning.pandapower_file import read_network
from streamid_sim.scenario import load_scenario

DEEP = 100_000
RESULT = Result(
    feeder="f",
    nodes=["a", "b"],
    status="unreliable",
    reasons=["why"],
    best="y",
    estimates={"y": Estimate(np.array([[1, -1], [-1, 1]]) + 0j)},
    branches=[Branch("a", "b", 1.0, 0.0, 0.1, 0.1, False)],
)


@pytest.mark.parametrize("read", [load_config, load_scenario])
@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * DEEP + "]" * DEEP,
        "a = " + "{a = " * DEEP + "1" + "}" * DEEP,
        "a = " + "[" * 70 + "]" * 70,
        "a . 'b'." * DEEP + "a = 1",
        "[feeders" + '."a"' * DEEP + "]",
    ],
    ids=["arrays", "tables", "a little", "dotted key", "header"],
)
def test_nested_toml_is_refused(tmp_path, read, text):
    (path := tmp_path / "deep.toml").write_text(text)
    with pytest.raises(StreamidError, match=r"deep\.toml: it is nested too deeply"):
        read(path)


@pytest.mark.parametrize("read", [result_file.load_result, read_network])
def test_nested_json_is_refused(tmp_path, read):
    (path := tmp_path / "deep.json").write_text('{"schema": 1, "a": ' + "[" * DEEP + "]" * DEEP + "}")
    with pytest.raises(StreamidError, match=r"deep\.json: .*it is nested too deeply"):
        read(path)


@pytest.mark.parametrize(("read", "mib"), [(load_config, 16), (read_network, 128), (result_file.load_result, 256)])
def test_a_file_that_is_too_large_is_told_its_limit(tmp_path, read, mib):
    with (path := tmp_path / "large").open("wb") as stream:
        stream.truncate((mib << 20) + 1)
    with pytest.raises(StreamidError, match=f"too large: the limit for .* is {mib} MiB"):
        read(path)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"best": "z"}, "not among the `estimates`"),
        ({"period": {"start": float("nan"), "end": 1}}, "`period`"),
        ({"nodes": ["a", "a"]}, "twice"),
        ({"branches": [json.loads(RESULT.to_json())["branches"][0] | {"r_ohm": [[1], []]}]}, "do not fit"),
    ],
)
def test_a_result_whose_parts_disagree_is_refused(tmp_path, change, expected):
    (path := tmp_path / "r.json").write_text(json.dumps(json.loads(RESULT.to_json()) | change))
    with pytest.raises(StreamidError, match=expected):
        results.export(path, tmp_path / "y.csv", anyway=True)


@pytest.mark.parametrize(("name", "text"), [("grid.json", '{"_class": "pandapowerNet"}'), ("grid.dss", "Clear")])
def test_swapped_arguments_are_told_the_right_command(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(StreamidError, match=rf"planning model.*streamid compare \S+r\.json \S+{name}$"):
        results.compare(tmp_path / name, tmp_path / "r.json")


def test_a_refused_export_says_what_to_do(tmp_path):
    (path := tmp_path / "r.json").write_bytes(RESULT.to_json())
    with pytest.raises(StreamidError, match=r"unreliable \(why\).*add --anyway"):
        results.export(path, tmp_path / "y.csv")
    path.write_bytes(Result(feeder="f", nodes=[], reasons=["few windows"]).to_json())
    with pytest.raises(StreamidError, match=r"no estimate \(few windows\).*add data"):
        results.export(path, tmp_path / "y.csv")


def command(body, **options):
    """`main`, with this code in place of the subcommands' imports and their work."""
    code = f"import streamid.cli as cli, os, signal, sys\n{body}\ncli._application = application\ncli.main()"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, "-c", code], check=False, **options)


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [("ascii", r"1 +/- 2 ohm, -3 degC, Z\u00fcrich"), ("cp1252", "1 ± 2 ohm, -3 °C, Zürich")],
)
def test_a_narrow_encoding_spells_out_what_it_lacks(encoding, expected):
    text = ascii("1 ± 2 Ω, −3 °C, Zürich")
    body = f"application = lambda _: lambda: [print({text}, file=each) for each in (sys.stdout, sys.stderr)]"
    done = command(body, env=os.environ | {"PYTHONIOENCODING": encoding})
    assert done.stdout.decode(encoding).strip() == done.stderr.decode(encoding).strip() == expected


def test_the_work_goes_on_when_the_reader_of_the_output_has_gone():
    reader, writer = os.pipe()
    os.close(reader)
    body = "application = lambda _: lambda: [print('x' * 99999), print('done', file=sys.stderr), print('y')]"
    with os.fdopen(writer, "w") as pipe:
        done = command(body, stdout=pipe)
    assert (done.returncode, done.stderr) == (0, b"done\n")


IMPORT = """
def slow_import(*_):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("as an extension module reports it")
"""


@pytest.mark.parametrize(("when", "status"), [("slow_import", -signal.SIGINT), ("lambda _: slow_import", 130)])
def test_ctrl_c_during_an_import_prints_nothing(when, status):
    done = command(f"{IMPORT}signal.signal(signal.SIGINT, signal.default_int_handler)\napplication = {when}")
    assert (done.returncode, done.stderr) == (status, b"")


def test_nothing_slow_is_imported_before_main_and_the_public_names_remain():
    code = "import sys, streamid.cli; print(*sys.modules)"
    assert not {"numpy", "typer", "msgspec"} & set(
        subprocess.check_output([sys.executable, "-c", code], text=True).split()
    )
    assert streamid.Result is Result
    assert set(streamid.__all__) <= set(dir(streamid))
    assert not hasattr(streamid, "nothing")
