import numpy as np
import pytest

from streamid.formats.drops import Drops
from streamid.formats.messages import decode_messages
from support.feeds import START, message

CHANNELS = ["a.i", "a.v"]
GOOD = {"a.v": [10, 90]}


def decode(*payloads):
    drops = Drops()
    return decode_messages(payloads, CHANNELS, drops), {str(reason): n for reason, n in drops.counts.items()}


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
    "value", [None, [None, 0], [np.nan, 0], [1, np.inf], [-1, 0], [1e30, 0], [10**400, 0], [1], [1, 2, 3], "1", {}]
)
def test_a_bad_phasor_costs_only_itself(value):
    frames, drops = decode(message(START, {"a.i": value, **GOOD}))
    assert (frames.channel.tolist(), drops) == ([1], {"bad_value": 1})
