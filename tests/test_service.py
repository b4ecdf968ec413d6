"""Parts of the daemon that need no broker."""

import json
import time
from itertools import pairwise

import numpy as np
import pytest

from streamid.formats.drops import Drop, Drops
from streamid.formats.result import Branch, ChannelState, Estimate, Result
from streamid.service.keys import KeysSeen
from streamid.service.logs import DropLog
from streamid.service.outcome import LARGEST_RECORD, fitted


def test_drops_are_logged_at_a_limited_rate_and_none_is_left_out(caplog):
    drops, now = Drops(), 0
    log = DropLog("feeder north", clock=lambda: now)
    for now in range(200):
        drops.add(Drop.LATE, 10 * (now < 100))
        log.update(drops)
    assert [record.getMessage().split()[3] for record in caplog.records] == ["10", "600", "390"]


@pytest.mark.parametrize(
    ("nodes", "omitted"), [(30, []), (120, ["wiener", "map_lambda"]), (600, ["wiener", "map_lambda", "wcwf"])]
)
def test_matrices_too_large_for_a_record_are_named_as_omitted(nodes, omitted):
    names, dense = (
        [f"bus number {k}" for k in range(nodes)],
        np.random.default_rng(0).normal(size=(nodes, 2 * nodes)).view(complex),
    )
    estimates = {"refined": Estimate(np.triu(np.tril(dense, 1), -1))} | dict.fromkeys(
        ("wcwf", "map_lambda", "wiener"), Estimate(dense)
    )
    branches = [Branch(a, b, *dense.real[0, :4].tolist(), False) for a, b in pairwise(names)]
    channels = {f"{name}.{kind}": ChannelState(1, None, *dense.real[0, :5].tolist()) for name in names for kind in "vi"}
    record, whole = fitted(
        Result(feeder="north", nodes=names, best="refined", estimates=estimates, branches=branches, channels=channels)
    )
    assert len(record) <= LARGEST_RECORD
    assert (json.loads(record)["omitted"], whole) == (omitted, not omitted)
    assert set(json.loads(record)["estimates"]) == set(estimates) - set(omitted)


def test_the_keys_seen_are_bounded_and_the_unknown_come_first():
    keys = KeysSeen([b"north", b"south"])
    keys.note([b"south", *(b"%d" % k * 500 for k in range(1000)), None])
    seen = keys.since(0)
    assert (len(seen), seen[0], seen[-1], max(map(len, seen[1:]))) == (21, None, b"south", 200)
    assert keys.since(time.monotonic()) == []
