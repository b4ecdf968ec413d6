"""Feeds and measures that many tests share."""

import json
from functools import cache

import numpy as np

from streamid.config import FeederConfig, parse_section
from streamid.estimation.structure import kron_reduce
from streamid.formats.events import TopologyChange
from streamid.formats.frames import Frames
from streamid.formats.result import read_matrix
from streamid.reporting.report import report
from streamid.tracking.feeder import Feeder
from streamid_sim.delivery import Delivery, messages
from streamid_sim.feed import Conditions, Feed
from streamid_sim.grid import Grid
from streamid_sim.networks import load_network, to_grid
from streamid_sim.random_feeders import random_feeder

START = 1_767_225_600
HOUR, DAY, YEAR = 3600, 86400, 365 * 86400


@cache
def grid(name):
    if isinstance(name, tuple):
        return to_grid(random_feeder(*name))
    if name != "small":
        return to_grid(load_network(name))
    y = np.zeros((4, 4), complex)  # b0 - b1 - b2, and b1 - b3
    for a, b, z in ((0, 1, 2 + 3j), (1, 2, 3 + 2j), (1, 3, 4 + 4j)):
        y[np.ix_([a, b], [a, b])] += np.array([[1, -1], [-1, 1]]) / z
    load = np.array([0, 9e4 + 3e4j, 6e4 + 2e4j, 7e4 + 3e4j])
    return Grid(["b0", "b1", "b2", "b3"], y, np.array([0]), np.array([7300 + 0j]), load, np.zeros(4), 0 * load)


def feed(name="small", **conditions):
    return Feed(grid(name), Conditions(**conditions))


@cache
def minutes(name="small", duration=DAY, **conditions):
    """A feed of minute averages, and its record. Copy the arrays before changing them."""
    source = feed(name, every=60, **conditions)
    return source, source.record(duration)


def payloads(source, duration, **delivery):
    batches = messages(source.blocks(duration), source.buses, Delivery(**delivery), source.conditions.seed)
    return [message for batch in batches for _, message in batch]


def message(t, phasors, **more):
    return json.dumps({"t": t, "phasors": phasors, **more}).encode()


def fed(buses, *batches, flush=True, name="test", **settings):
    """A feeder, new for these buses or the one given, after these batches of messages."""
    feeder = (
        buses
        if isinstance(buses, Feeder)
        else Feeder(name, parse_section(FeederConfig, {"buses": list(buses), **settings}))
    )
    for batch in batches:
        feeder.push(feeder.decoder.decode(batch))
    if flush:
        feeder.flush()
    return feeder


def tracked(source, duration, first=0, feeder=None, **settings):
    """A feeder that has been given a feed of minute averages, from the row `first` on."""
    feeder, record = feeder or fed(source.buses, flush=False, **settings), source.record(duration)
    pushed(feeder, record, slice(first, None))
    return feeder


def results(source, rows, feeder=None, first=0):
    """The result once each of these numbers of windows has closed."""
    feeder, record = feeder or fed(source.buses, flush=False), source.record(60 * (max(rows) + 2))
    for row in rows:
        pushed(feeder, record, slice(first, row + 2))
        first = row + 2
        yield report(feeder.view())


def pushed(feeder, record, rows=slice(None)):
    frames = Frames.from_rows(record.t[rows], np.hstack([record.i[rows], record.v[rows]]))
    feeder.push(frames.keep(np.ones(len(frames.value), bool)))


def truth_at(source, result):
    return source.y_at(result.t_end - START - 1)


def changes(result):
    return [(e.opened, e.closed, e.changed) for e in result.events if isinstance(e, TopologyChange)]


def honest(result, truth, buses):
    """The error of a result that is `ok`, having checked it against the one stated."""
    assert result.status == "ok", result.reasons
    off = error(result.y, kron_reduce(truth, np.array([buses.index(bus) for bus in result.nodes])))
    assert off < 3 * result.estimates[result.best].rel_error
    return off


def dropped(feeder):
    return {str(reason): count for reason, count in feeder.drops.counts.items()}


def error(y, truth):
    return np.linalg.norm(y - truth) / np.linalg.norm(truth)


def matrix(document, method=None):
    return read_matrix(document["estimates"][method or document["best"]], len(document["nodes"]))
