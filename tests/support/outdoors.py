"""Feeders outdoors with a meter at every load."""

from dataclasses import replace

import numpy as np

from streamid.reporting.report import report
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.outdoors import OUTDOORS
from streamid_sim.scoring import score
from support.feeds import START, grid, honest, tracked


def outdoors(network="ieee33", *steps, seed=0, junctions=True, **effects):
    conditions = outdoor_conditions(every=60, seed=seed, junctions=junctions, scenario=steps)
    return Feed(grid(network), replace(conditions, outdoors=replace(OUTDOORS, **effects)))


def identified(source, duration, **settings):
    return report(tracked(source, duration, **settings).view())


def check(result, source):
    """The score of a result that is `ok`, has the true sections, and is within its error bars."""
    honest(result, source.mean_y(0, result.t_end - START - 1), source.buses)
    found = score(result, source)
    assert (found.false, found.missed) == ([], 0)
    assert np.sqrt(np.mean(found.deviations**2)) < 1.7
    return found
