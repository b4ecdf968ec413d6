"""Feeders outdoors with few meters."""

from dataclasses import replace
from functools import cache

import numpy as np

import streamid
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.outdoors import OUTDOORS
from streamid_sim.scoring import score
from support.feeds import DAY, grid

LOADS = ("b4", "b9", "b13", "b17", "b19", "b21", "b24", "b28", "b31")
RECLOSERS = ("b5", "b12", "b29")


def few(*steps, network="ieee33", meters=0, through=0, seed=0, **conditions):
    placed = outdoor_conditions(every=60, seed=seed, scenario=steps, meters=meters, through=through, **conditions)
    return Feed(
        network if hasattr(network, "y") else grid(network), replace(placed, outdoors=replace(OUTDOORS, gaps=0))
    )


def settings(source):
    return {bus: {"through": f"{bus}.i"} for bus in source.through}


@cache
def recorded(days=3, **placement):
    source = few(**placement)
    return source, source.record(days * DAY)


def estimated(source, record, **more):
    return streamid.identify(record.v, record.i, buses=source.buses, bus=settings(source) | more, tracking=False)


@cache
def result_of(days=3, **placement):
    return estimated(*recorded(days, **placement))


def check(result, source):
    """The score of a result that is `ok`, has the true tree, and is within its error bars."""
    assert result.status == "ok", result.reasons
    found = score(result, source)
    assert (found.false, found.missed) == ([], 0)
    assert np.abs(found.deviations).max() < 4
    return found


def check_honest(result, source):
    """It says why it is not `ok`, or nothing in it is wrong without being marked so."""
    assert result.reasons
    if result.status == "ok":
        found = score(result, source)
        assert all(each.doubtful for each in found.false)
        assert np.abs(found.deviations).max() < 4
