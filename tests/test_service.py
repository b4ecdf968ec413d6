"""Parts of the daemon that need no broker."""

import json

import numpy as np

from streamid.formats.drops import Drop, Drops
from streamid.formats.result import Estimate, Result
from streamid.service.logs import DropLog
from streamid.service.publisher import LARGEST_RECORD, fitted
from streamid.service.worker import Published


def test_drops_are_logged_at_a_limited_rate_and_none_is_left_out(caplog):
    drops, now = Drops(), 0
    log = DropLog("feeder north", lambda: now)
    for now in range(200):
        drops.add(Drop.LATE, 10 * (now < 100))
        log.update(drops)
    assert [record.getMessage().split()[3] for record in caplog.records] == ["10", "600", "390"]


def test_matrices_too_large_for_a_record_are_named_as_omitted():
    dense = Estimate(np.random.default_rng(0).normal(size=(120, 240)).view(complex))
    estimates = {"wcwf": dense, "map_lambda": dense, "wiener": dense}
    result = Result(feeder="north", nodes=[f"b{k}" for k in range(120)], best="wcwf", estimates=estimates)
    record = fitted(Published(result, result.to_json(), 0, None))
    assert len(record) <= LARGEST_RECORD
    assert (list(json.loads(record)["estimates"]), json.loads(record)["omitted"]) == (
        ["wcwf"],
        ["map_lambda", "wiener"],
    )
