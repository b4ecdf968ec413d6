import json

import numpy as np
import pytest

import streamid
from support.feeds import DAY, START, error, feed, matrix, minutes

KEYS = {"schema", "feeder", "nodes", "t_start", "t_end", "windows", "status", "reasons", "best", "estimates"}


def strict(result):
    return json.loads(result.to_json(), parse_constant=pytest.fail)


def test_arrays_in_and_y_out():
    source, record = minutes("cigre_mv")
    result = streamid.identify(record.v, record.i, buses=source.buses)
    assert (result.status, result.windows, result.nodes) == ("ok", 1440, source.buses)
    assert all("could go unseen" in reason for reason in result.reasons)
    assert error(result.y, source.y) < min(0.01, 3 * result.estimates[result.best].rel_error)
    document = strict(result)
    assert (document["t_start"], document["t_end"]) == (START, START + DAY)
    np.testing.assert_array_equal(matrix(document), result.y)


def test_frames_with_times_are_averaged():
    source = feed(step=2, noise=1e-6)
    record = source.record(600)
    record.v[::7, 2] = np.nan
    result = streamid.identify(record.v, record.i, t=record.t, window="2s")
    assert (result.status, result.windows) == ("ok", 300)
    assert error(result.y, source.y) < 0.005


@pytest.mark.parametrize("rows", [0, 1, 5, 200])
@pytest.mark.parametrize("kind", ["constant", "zero", "no current", "one current", "no voltage", "random", "missing"])
def test_useless_data_gives_a_whole_document_and_a_reason(rows, kind):
    rng = np.random.default_rng(0)
    v, i = 230 + rng.normal(size=(rows, 3)), rng.normal(size=(rows, 3))
    v, i = {
        "constant": (0 * v + 230, 0 * i + [2, -1, -1]),
        "zero": (0 * v, 0 * i),
        "no current": (v, 0 * i),
        "one current": (v, i * [1, 0, 0]),
        "no voltage": (v * [1, 1, 0], i),
        "random": (v, i),
        "missing": (v * [1, np.nan, 1], i),
    }[kind]
    document = strict(streamid.identify(v, i))
    assert set(document) >= KEYS | {"branches", "events"}
    assert document["status"] != "ok"
    assert document["reasons"]


def test_forgetting_lets_go_of_the_past():
    source, record = minutes("small", 2 * DAY)
    v = record.v[:, :1] + (record.v - record.v[:, :1]) * np.repeat([0.9999, 1], 1440)[:, None]
    old = source.y / 0.9999
    remembering, forgetting = (streamid.identify(v, record.i, **kw) for kw in ({}, {"half_life": "3h"}))
    assert error(forgetting.y, source.y) < error(forgetting.y, old)
    assert error(remembering.y, old) < error(forgetting.y, old)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"i": np.ones((3, 5))}, "one shape"),
        ({"t": [1]}, "t: expected 5"),
        ({"buses": "ab"}, "buses"),
        ({"widow": 1}, "'window'"),
    ],
)
def test_a_wrong_call_raises(change, expected):
    with pytest.raises(streamid.StreamidError, match=expected):
        streamid.identify(**{"v": np.ones((5, 3)), "i": np.ones((5, 3))} | change)
