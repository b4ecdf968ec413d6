import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamid.formats.drops import Drops
from streamid.formats.messages import decode_messages
from streamid.formats.sources import Sources
from streamid.reporting.report import report
from support.feeds import START, fed, message

CHANNELS = ["a.i", "a.v"]
GOOD = {"a.v": [10, 90]}


def decode(*payloads):
    drops = Drops()
    return decode_messages(payloads, Sources.plain(CHANNELS), drops), {
        str(reason): n for reason, n in drops.counts.items()
    }


@pytest.mark.parametrize("t", [START + 0.5, "2026-01-01T00:00:00.5Z", "2026-01-01t01:00:00.500000000+01:00"])
@pytest.mark.parametrize("stat", [None, 0, 0x0800, 0x0400])
def test_a_message_becomes_complex_values(t, stat):
    frames, drops = decode(message(t, {"a.v": [10, 450], "a.i": [2, -180]}, stat=stat, note="passed over"))
    assert (frames.t.tolist(), frames.channel.tolist(), drops) == ([START + 0.5], [1, 0], {})
    np.testing.assert_allclose(frames.value, [10j, -2], atol=1e-12)


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (None, "empty"),
        (message(START, {}), "empty"),
        (b'{"t": 1', "malformed"),
        (b"[]", "malformed"),
        (b'{"t": 1, "phasors": {"\xff": [1, 2]}}', "malformed"),
        (message(None, GOOD), "malformed"),
        (message(True, GOOD), "malformed"),
        (message(10**400, GOOD), "malformed"),
        (message(-(10**400), GOOD), "malformed"),
        (message(START, {"a.v": [np.nan, 0]}, stat=10**400), "malformed"),
        (message("2026-01-01T00:00:00", GOOD), "malformed"),
        (message(START, GOOD, stat="ok"), "malformed"),
        pytest.param(b'{"x":' + b"[" * 100_000, "malformed", id="nested"),
        pytest.param(b" " * (2 << 20), "too_large", id="large"),
        *((message(START, GOOD, stat=bit), "stat") for bit in (0x8000, 0x4000, 0x2000, 0x1000)),
        (message(START, {"b.v": [1, 2]}), "unknown_channel"),
    ],
)
def test_a_bad_message_is_counted_and_its_neighbours_are_kept(payload, reason):
    frames, drops = decode(message(START, GOOD), payload, message(START + 1, GOOD))
    assert (frames.t.tolist(), drops) == ([START, START + 1], {reason: 1})


@pytest.mark.parametrize(
    "value",
    [
        [1, -(10**400)],
        None,
        [None, 0],
        [np.nan, 0],
        [1, np.inf],
        [-1, 0],
        [1e30, 0],
        [10**400, 0],
        [1],
        [1, 2, 3],
        "1",
        {},
    ],
)
def test_a_bad_phasor_costs_only_itself(value):
    frames, drops = decode(message(START, {"a.i": value, **GOOD}))
    assert (frames.channel.tolist(), drops) == ([1], {"bad_value": 1})


SEED = message(START, {"a.v": [7309.2, -0.41], "a.i": [5.2, 148.9]}, stat=0)
_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.just("2026-01-01T00:00:00Z"),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["t", "phasors", "stat", *CHANNELS]), inner)
    ),
)
_edits = st.tuples(
    st.integers(0, len(SEED)), st.integers(0, 4), st.binary(max_size=4) | st.sampled_from([b"e999", b"\\ud800", b"-"])
)
_payloads = st.one_of(
    _edits.map(lambda edit: SEED[: edit[0]] + edit[2] + SEED[edit[0] + edit[1] :]),
    st.builds(message, _values, _values, stat=_values),
    st.builds(
        message,
        st.floats() | st.just(START),
        st.dictionaries(st.sampled_from(CHANNELS), st.lists(st.floats(), min_size=2, max_size=2) | _values),
    ),
    st.binary(max_size=30),
)


@settings(max_examples=200)
@given(st.lists(_payloads, max_size=6))
def test_fuzzed_messages_raise_nothing_and_let_nothing_impossible_through(payloads):
    frames, drops = decode(*payloads)
    assert (np.abs(frames.value) <= 1.0001e7).all()
    assert len(frames) + sum(drops.values()) >= len(payloads)
    feeder = fed(["a", "b"], payloads)
    json.loads(report(feeder.view()).to_json(), parse_constant=pytest.fail)
    "".join(map(feeder.drops.describe, feeder.drops.counts)).encode()  # fit for a log
