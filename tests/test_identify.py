"""`streamid identify` on files."""

import io
import json
import sys
from datetime import UTC, datetime

import pytest
import typer

from streamid import StreamidError
from streamid.cli.identify import identify
from streamid_sim.delivery import Delivery
from streamid_sim.files import write_csv
from support.feeds import DAY, START, YEAR, error, feed, matrix, payloads
from support.programs import streamid

SOURCE = feed(every=60)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("feed") / "north.csv"
    write_csv(path, SOURCE.blocks(DAY / 4), SOURCE.buses, Delivery(), 0)
    return [line.split(",") for line in path.read_text().splitlines()]


@pytest.fixture
def run(tmp_path):
    def run(*tables, **options):
        paths = [tmp_path / f"part{k}.csv" for k in range(len(tables))]
        for path, rows in zip(paths, tables, strict=True):
            path.write_text("".join(",".join(row) + "\n" for row in rows))
        identify(paths, tmp_path / "result.json", **options)
        return json.loads((tmp_path / "result.json").read_text())

    return run


def test_the_command_writes_a_result_and_a_summary(tmp_path):
    (tmp_path / "[b]north.jsonl").write_bytes(b"\n".join([b"{oops", *payloads(SOURCE, DAY), b""]))
    said = streamid("identify", "[b]north.jsonl", "--out", "result.json", cwd=tmp_path).stdout
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["feeder"], result["nodes"], result["status"]) == ("[b]north", SOURCE.buses, "ok")
    assert error(matrix(result), SOURCE.y) < 0.002
    assert "[b]north: 4 nodes, 1,440 windows" in said
    assert "Status: ok" in said
    assert "1 message [malformed]" in said


def test_files_by_device_or_by_period_equal_one_file(table, run):
    whole = run(table)
    assert whole["windows"] == 360
    assert run([row[:9] for row in table], [row[:1] + row[9:] for row in table]) == whole
    assert run(table[:1] + table[200:], table[:200]) == whole


@pytest.mark.parametrize("wrong", [0, START + 10 * YEAR, START - 10 * YEAR])
@pytest.mark.parametrize("at", [1, 100, 361])
def test_a_wrong_time_in_one_file_does_not_upset_the_merge(table, run, wrong, at):
    left, right = [row[:9] for row in table], [row[:1] + row[9:] for row in table]
    result = run([*left[:at], [str(wrong), *left[5][1:]], *left[at:]], right)
    assert (result["estimates"], sum(result["dropped"].values())) == (run(table)["estimates"], 1)


def test_rfc_3339_times(table, run):
    dated = [[datetime.fromtimestamp(float(row[0]), UTC).isoformat(), *row[1:]] for row in table[1:]]
    assert run(table[:1] + dated) == run(table)


def test_a_longer_window_and_a_row_cut_short(table, run):
    result = run([*table[:-1], table[-1][:5]], window="2m")
    assert (result["windows"], result["dropped"]) == (180, {"malformed": 1})


def test_a_result_is_written_whatever_the_status(table, run):
    assert run(table[:1])["status"] == run(table[:3])["status"] == "collecting"
    assert "Unix seconds" in run(table[:1] + [[str(YEAR * 400), *row[1:]] for row in table[1:3]])["reasons"][0]


def test_a_configuration_picks_and_orders_the_buses(table, run, tmp_path):
    config = tmp_path / "c.toml"
    config.write_text('[feeders.a]\nbuses = ["b3", "b2", "b1", "b0"]\n[feeders.b]\nbuses = ["b0", "b9"]\n')
    assert error(matrix(run(table, config=config, feeder="a"))[::-1, ::-1], matrix(run(table))) < 1e-5
    with pytest.raises(StreamidError, match=r"b9\.i"):
        run(table, config=config, feeder="b")
    with pytest.raises(StreamidError, match=r"--feeder.*a, b"):
        run(table, config=config)


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda t: [], "expected a header"),
        (lambda t: t[1:], "expected a header"),
        (lambda t: [row[:-1] for row in t], r"'b3.i.mag' has no angle"),
        (lambda t: [row[:-2] for row in t], r"no channel 'b3.i' \(seen: 'b3.v'\)"),
        (lambda t: [row + row[-2:] for row in t], "appears twice"),
        (lambda t: [*t[:7], [t[7][0], "high", *t[7][2:]]], "line 8, column 'b0.v.mag': expected a number.*got 'high'"),
        (lambda t: [*t[:7], ["12 noon", *t[7][1:]]], "line 8.*'12 noon'"),
    ],
)
def test_an_unreadable_file_names_the_cause(table, run, spoil, expected):
    with pytest.raises(StreamidError, match=expected):
        run(spoil(table))


def test_one_phase_at_every_bus_stands_for_all_three(table, run):
    header = [name.replace(".v.", ".va.").replace(".i.", ".ia.") for name in table[0]]
    assert run([header, *table[1:]])["branches"] == run(table)["branches"]


def test_the_result_says_when_most_of_a_file_s_channels_are_not_configured(table, run, tmp_path):
    (config := tmp_path / "c.toml").write_text('[feeders.a]\nbuses = ["b0", "b1", "b2", "b3"]\n')
    others = [[f"x{k}{name}" for k in (1, 2) for name in table[0][1:]], *(row[1:] * 2 for row in table[1:])]
    result = run([row + more for row, more in zip(table, others, strict=True)], config=config)
    assert "x1b0.v" in " ".join(result["reasons"])
    assert not run(table, config=config)["reasons"]


def test_require_ok_fails_unless_the_status_is_ok_and_still_writes_the_result(table, run, tmp_path):
    assert run(table, require_ok=True)["status"] == "ok"
    with pytest.raises(typer.Exit) as stopped:
        run(table[:3], require_ok=True)
    assert (stopped.value.exit_code, json.loads((tmp_path / "result.json").read_text())["status"]) == (3, "collecting")


def test_the_result_is_written_before_anything_is_printed(table, run, tmp_path, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    undated = [[str(60 * k), *row[1:]] for k, row in enumerate(table[1:9])]  # which calls for a note
    with monkeypatch.context() as patch, pytest.raises(BrokenPipeError):
        patch.setattr(sys, "stdout", Closed())
        patch.setattr(sys, "stderr", Closed())
        run(table[:1] + undated)
    assert json.loads((tmp_path / "result.json").read_text())["windows"] == 8


def test_an_input_is_never_overwritten(tmp_path):
    (path := tmp_path / "feed.csv").write_text("precious")
    with pytest.raises(StreamidError, match="would be overwritten"):
        identify([path], path)
    assert path.read_text() == "precious"
