"""Switching and sensor faults: how soon they are seen, named and recovered from, and how often falsely."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from benchmarks import networks, scenarios
from benchmarks.common import DAY, error, feeder_for, in_parallel, push, table, write_section
from streamid.estimation.structure import kron_reduce
from streamid.formats.events import SensorFault, SensorRecovered, TopologyChange
from streamid.tracking.report import report
from streamid_sim.feed import Conditions, Feed

NETWORKS = ("IEEE 33", "CIGRE MV", "random meshed cable, 45", "random LV, 40")
LEARNING, LASTS, AFTER = 2 * DAY, 3600, 3600
RECOVERED_ERROR = 0.01


@dataclass
class Outcome:
    kind: str
    step: object
    seen: int | None = None  # windows until the status left `ok`, or an event came
    named: int | None = None  # windows until the event
    right: bool = False  # exactly the events that were due, for the step and for its undoing
    confused: bool = False  # a sensor's fault was reported as a change of the grid
    recovered: int | None = None  # windows until `ok` with the new Y
    dishonest: int = 0  # results that were `ok` and more than three times their stated error off
    events: tuple = ()


def conditions(seed, **more):
    return Conditions(every=60, transformer_class=0.5, junctions=True, seed=seed, **more)


def trials(name, seed, rounds, kinds=scenarios.CHANGES + scenarios.FAULTS):
    """Learn once, and then try scenarios on copies of the state, at any time of the next day."""
    grid, rng = networks.grid(name), np.random.default_rng([seed, 1])
    quiet = Feed(grid, conditions(seed))
    record, feeder, done = quiet.record(LEARNING + DAY), feeder_for(quiet), 0
    starts = np.sort(rng.integers(LEARNING // 60, (LEARNING + DAY) // 60, rounds * len(kinds)))
    outcomes = []
    for kind, at in zip(rng.permutation(kinds * rounds), starts.tolist(), strict=True):
        push(feeder, record, done, at)
        done = at
        scenario = scenarios.draw(kind, grid, 60 * at, 60 * at + LASTS, rng)
        feed = Feed(grid, conditions(seed, scenario=(scenario.step,)))
        outcomes.append(follow(copy.deepcopy(feeder), feed, scenario, str(kind), at))
    return outcomes


def follow(feeder, feed, scenario, kind, at):
    record, outcome, events = feed.record(60 * at + LASTS + AFTER), Outcome(kind, scenario.step), []
    for row in range(at, len(record.t)):
        events += push(feeder, record, row, row + 1)
        windows = round((feeder.t_end - record.t[at]) / 60)
        if outcome.seen is None and (events or feeder.tracker.doubt_since is not None):
            outcome.seen = windows
        if outcome.named is None and events:
            outcome.named = windows
        recovering = kind in scenarios.CHANGES and events and outcome.recovered is None and windows <= 15
        if recovering or windows in (15, LASTS // 60 + 15):
            result = report(feeder.view())
            if result.status == "ok":
                truth = feed.y_at(feeder.t_end - feed.conditions.start - 1)
                off = error(result.y, kron_reduce(truth, np.array([feed.buses.index(bus) for bus in result.nodes])))
                outcome.dishonest += off > 3 * result.estimates[result.best].rel_error
                if recovering and off < RECOVERED_ERROR:
                    outcome.recovered = windows
    changes = [tuple(map(frozenset, (e.opened, e.closed, e.changed))) for e in events if isinstance(e, TopologyChange)]
    faults, wells = (
        sorted(e.channel for e in events if isinstance(e, kind)) for kind in (SensorFault, SensorRecovered)
    )
    due = [(scenario.opened, scenario.closed, scenario.changed), (scenario.closed, scenario.opened, scenario.changed)]
    outcome.confused = bool(scenario.channels and changes)
    outcome.right = faults == wells == sorted(scenario.channels) and changes == ([] if scenario.channels else due)
    return replace(outcome, events=tuple(events))


def false_alarms(name, days):
    grid = networks.grid(name)
    feed = Feed(grid, conditions(99, scenario=scenarios.disturbances(grid, days, np.random.default_rng(99))))
    feeder, record = feeder_for(feed), feed.record(days * DAY)
    events, doubts = [], 0
    for row in range(0, len(record.t), 15):
        events += push(feeder, record, row, row + 15)
        doubts += feeder.tracker.doubt_since is not None
    result = report(feeder.view())
    spikes = result.dropped.get("spike", 0)
    return name, len(events), doubts, f"{spikes} of {3 * days}", result.status, f"{100 * error(result.y, feed.y):.2f} %"


def run(quick=False):
    seeds, rounds = (range(1), 1) if quick else (range(10, 13), 2)
    outcomes = [o for each in in_parallel(trials, [(n, s, rounds) for n in NETWORKS for s in seeds]) for o in each]

    def spread(values):
        known = [value for value in values if value is not None]
        missed = f", {len(values) - len(known)} never" if len(known) < len(values) else ""
        return f"{np.median(known):g} / {max(known)}{missed}" if known else "-"

    rows = []
    for kind in (*scenarios.CHANGES, *scenarios.FAULTS, "all"):
        these = [o for o in outcomes if kind in (o.kind, "all")]
        recovery = spread([o.recovered for o in these if o.kind in scenarios.CHANGES])
        right = f"{np.mean([o.right for o in these]):.0%}".replace("%", " %")
        rows.append(
            (kind, len(these), spread([o.seen for o in these]), spread([o.named for o in these]), right, recovery)
        )
    text = table(("scenario", "runs", "seen", "named", "named correctly", "recovered"), rows)
    text += (
        f"\nSensor faults reported as a change of the grid: {sum(o.confused for o in outcomes)}. Results that were `ok`"
        f" and more than three times their stated error off: {sum(o.dishonest for o in outcomes)}.\n"
    )
    write_section("events", text)
    days = 2 if quick else 30
    header = ("network", "events", "quarter hours in doubt", "spikes left out", "status at the end", "error")
    write_section("false-alarms", table(header, in_parallel(false_alarms, [(name, days) for name in NETWORKS])))
    return outcomes
