"""One scenario on a feeder that has learned its grid: what was reported, when, and whether it was true."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks import networks, scenarios
from benchmarks.common import DAY, error, feeder_for, push
from streamid.estimation.structure import kron_reduce
from streamid.formats.events import SensorFault, SensorRecovered, TopologyChange
from streamid.reporting.report import report
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.outdoors import OUTDOORS

LEARNING, LASTS = 3 * DAY, 60  # seconds, windows
CHECKED = {2, 3, 5, 10, 15, 30, 45, LASTS - 1}  # windows after the step, and after its undoing


@dataclass
class Outcome:
    kind: str
    step: object
    seen: int | None = None  # windows until the status left `ok`, or an event came
    named: int | None = None  # windows until the event
    right: bool = False  # exactly the events that were due, for the step and for its undoing
    confused: bool = False  # a sensor's fault was reported as a change of the grid
    recovered: list = field(default_factory=lambda: [None, None])  # windows until `ok` with the new Y, and back
    events: list = field(default_factory=list)
    ratios: list = field(default_factory=list)  # of the error to the one stated, in each result that was `ok`
    unnoticed: list = field(default_factory=list)  # the errors of those above 3 that came before the event


def conditions(seed, junctions=True, **more):
    """Outdoors, but without gaps, so that a delay can be counted in windows."""
    return outdoor_conditions(every=60, junctions=junctions, seed=seed, outdoors=replace(OUTDOORS, gaps=0), **more)


def error_of(result, feed):
    truth = feed.mean_y(0, result.t_end - feed.conditions.start - 1)
    return error(result.y, kron_reduce(truth, np.array([feed.buses.index(bus) for bus in result.nodes])))


def trials(name, seed, rounds, junctions=True, kinds=scenarios.CHANGES + scenarios.FAULTS):
    """Learn once, and then try scenarios on copies of the state, at any time of the next day."""
    grid, rng = networks.grid(name), np.random.default_rng([seed, *name.encode()])
    quiet = Feed(grid, conditions(seed, junctions))
    record, feeder, done = quiet.record(LEARNING + DAY), feeder_for(quiet), 0
    starts = np.sort(rng.integers(LEARNING // 60, (LEARNING + DAY) // 60, rounds * len(kinds)))
    outcomes = []
    for kind, at in zip(rng.permutation(kinds * rounds), starts.tolist(), strict=True):
        push(feeder, record, done, at)
        done = at
        if scenario := scenarios.draw(kind, grid, 60 * at, 60 * (at + LASTS), rng):
            feed = Feed(grid, conditions(seed, junctions, scenario=(scenario.step,)))
            at_junction = not {bus for pair in scenario.closed for bus in pair} <= set(feed.buses)
            label = scenarios.HIDDEN_TIE if at_junction else str(kind)
            outcomes.append(follow(copy.deepcopy(feeder), feed, scenario, label, at))
    return outcomes


def follow(feeder, feed, scenario, kind, at):
    record, outcome, events = feed.record(60 * (at + 2 * LASTS)), Outcome(kind, scenario.step), []
    for row in range(at, len(record.t)):
        events += push(feeder, record, row, row + 1)
        if (windows := round((feeder.t_end - record.t[at]) / 60)) < 1:
            continue
        in_doubt, (back, since) = feeder.tracker.doubt_since is not None, divmod(windows - 1, LASTS)
        if outcome.seen is None and not back and (events or in_doubt):
            outcome.seen = windows
        if outcome.named is None and not back and events:
            outcome.named = windows
        due = since + 1 in CHECKED and not (scenario.channels and (since + 1) % 15)
        if due and not in_doubt and (result := report(feeder.view())).status == "ok":
            off, stated = error_of(result, feed), result.estimates[result.best].rel_error
            outcome.ratios.append(off / stated)
            if len(events) <= back:
                outcome.unnoticed += [off] if off > 3 * stated else []
            elif outcome.recovered[back] is None:
                outcome.recovered[back] = since + 1
    changes = [event for event in events if isinstance(event, TopologyChange)]
    faults, wells = (
        sorted(e.channel for e in events if isinstance(e, kind)) for kind in (SensorFault, SensorRecovered)
    )
    outcome.events = events
    outcome.confused = bool(scenario.channels and changes)
    outcome.right = faults == wells == sorted(scenario.channels) and _are_due(changes, scenario, feed)
    return outcome


def _are_due(changes, scenario, feed):
    """Where junctions have no μPMU, an event must name the branch of Y that moved most, and none that did not move."""
    lists = [tuple(map(frozenset, (e.opened, e.closed, e.changed))) for e in changes]
    if scenario.channels:
        return not lists
    if feed.conditions.junctions:
        there = scenario.opened, scenario.closed, scenario.changed
        return lists == [there, (scenario.closed, scenario.opened, scenario.changed)]
    moved = np.triu(np.abs(feed.y_at(scenario.step.at) - feed.y), 1)
    some, most = (
        {(feed.buses[a], feed.buses[b]) for a, b in np.argwhere(moved > share * moved.max())} for share in (1e-3, 0.999)
    )
    return len(lists) == 2 and all(most <= frozenset().union(*each) <= some for each in lists)
