"""Three-phase feeds of the OpenDSS feeders in tests/feeders."""

import tomllib
from functools import cache
from pathlib import Path

import numpy as np

from streamid.config import FeederConfig, parse_section
from streamid.formats.frames import Frames
from streamid.planning.opendss import read_script
from streamid.reporting.report import report
from streamid.tracking.feeder import Feeder
from streamid_sim.configuration import feeder_section
from streamid_sim.feed import Conditions, Feed, outdoor_conditions
from streamid_sim.opendss import grid_of

FEEDERS = Path(__file__).parents[1] / "feeders"


@cache
def grid(name):
    return grid_of(read_script(FEEDERS / f"{name}.dss"))


def feed(name, outdoors=False, **conditions):
    conditions = {"every": 60, "junctions": True, "transformer_class": 0.5} | conditions
    return Feed(grid(name), outdoor_conditions(**conditions) if outdoors else Conditions(**conditions))


def settings(source):
    return tomllib.loads(feeder_section("test", source))["feeders"]["test"]


def tracked(source, minutes, first=0, feeder=None, config=None):
    """A feeder that has been given these minutes of the feed."""
    feeder = feeder or Feeder("test", parse_section(FeederConfig, config or settings(source)))
    record = source.record(60 * minutes)
    rows = np.hstack([record.i, record.v])[first:]
    sent = ~np.isnan(rows).all(axis=1)
    feeder.push(Frames.from_rows(record.t[first:][sent], rows[sent]))
    return feeder


@cache
def village():
    """A day of it, and its result."""
    source = feed("village")
    return source, report(tracked(source, 1440).view())
