"""Few meters outdoors, on random feeders and placements: the error by meters and days, switching, and speed."""

from dataclasses import replace

import numpy as np

from benchmarks import scenarios
from benchmarks.common import (
    DAY,
    WEEK,
    feeder_for,
    in_parallel,
    percent,
    problem_of,
    push,
    save_plot,
    table,
    timed,
    write_section,
)
from benchmarks.outdoors import COLUMNS, follow, median_error, row
from streamid.estimation.refined.fit import refine
from streamid.formats.events import TopologyChange
from streamid.reporting.report import report
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.networks import to_grid
from streamid_sim.random_feeders import KINDS, random_feeder
from streamid_sim.scoring import by_meters

DAYS = (1, 3, 7, 14)
# Name: the meters besides the source's, of injections and of through currents.
PLACEMENTS = {
    "1 through": (0, 1),
    "3 through": (0, 3),
    "6 through": (0, 6),
    "2 through, 4 injections": (4, 2),
    "4 injections": (4, 0),
    "8 injections": (8, 0),
    "16 injections": (16, 0),
}


def feed_of(placement, seed):
    (meters, through), seed = PLACEMENTS[placement], seed + 1000 * list(PLACEMENTS).index(placement)
    buses = int(np.random.default_rng([seed, 5]).integers(25, 51))
    grid = to_grid(random_feeder(buses, seed, KINDS[seed % len(KINDS)], 0, 0.15))
    return Feed(grid, outdoor_conditions(every=60, seed=seed, meters=meters, through=through))


def trial(placement, seed):
    return [each | {"group": placement} for each in follow(feed_of(placement, seed), DAYS)]


def tree(feed, seconds):
    return set(by_meters(feed.mean_impedances(seconds, seconds + 60), "b0", feed.buses))


def switching(placement, seed):
    """The hours until the event, whether it was the only one, and the status at the end. None if no tie would do."""
    quiet, rng = feed_of(placement, seed), np.random.default_rng([seed, 6])
    at = 60 * int(rng.integers(2 * 1440, 3 * 1440))
    for _ in range(10):
        step = scenarios.draw("switching", quiet.grid, at, None, rng).step
        feed = Feed(quiet.grid, replace(quiet.conditions, scenario=(step,)))
        if tree(feed, at + 600) != tree(feed, 0):
            events = push(feeder := feeder_for(feed), feed.record(at + DAY))
            changes = [each.t_detected - feed.conditions.start - at for each in events if type(each) is TopologyChange]
            hours = min((each for each in changes if each > 0), default=np.inf) / 3600
            return hours, len(events) == len(changes) == 1, report(feeder.view()).status
    return None


def switchings(seeds):
    jobs = [(placement, seed) for placement in list(PLACEMENTS)[1:] for seed in seeds]
    hours, alone, status = map(np.array, zip(*filter(None, in_parallel(switching, jobs)), strict=True))
    counts = (len(hours), *(np.sum(hours <= limit) for limit in (1, 6, 24)), alone.sum())
    header = ("switchings", "found within 1 h", "6 h", "24 h", "exactly one event", "not found, and `ok`")
    return table(header, [(*counts, np.sum(np.isinf(hours) & (status == "ok")))])


def fit_times(buses):
    grid, times = to_grid(random_feeder(buses, 4)), []
    for meters in (None, buses // 2, 8):
        record = Feed(grid, outdoor_conditions(every=60, meters=meters)).record(WEEK)
        problems = [problem_of(record.v, record.i) for _ in range(3)]  # each caches its factors
        times.append(timed(lambda: refine(problems.pop()), 3)[1])  # noqa: B023
    return buses, f"{times[0]:.2g} s", *(f"{each / times[0]:.2f}" for each in times[1:])


def run(quick=False):
    seeds = range(2000, 2001 if quick else 2030)
    jobs = [(placement, seed) for placement in PLACEMENTS for seed in seeds]
    outcomes = [outcome for each in in_parallel(trial, jobs) for outcome in each]

    def chosen(groups, days):
        return [each for each in outcomes if each["group"] in groups and each["days"] == days]

    def cell(these):
        return f"{percent(median_error(these))}, {np.mean([each['status'] == 'ok' for each in these]):.0%} ok"

    rows = [(placement, *(cell(chosen([placement], days)) for days in DAYS)) for placement in PLACEMENTS]
    write_section("sparse", table(("meters besides the source's", *(f"{d} day" + "s" * (d > 1) for d in DAYS)), rows))
    write_section("sparse-days", table(("days", *COLUMNS), [row(days, chosen(PLACEMENTS, days)) for days in DAYS]))
    lines = {name: (DAYS, [100 * median_error(chosen([name], days)) for days in DAYS]) for name in PLACEMENTS}
    save_plot("sparse", lines, "days of data", "median error of a section, %", "log", (0.5, 1, 2, 3, 5, 7, 10, 14))
    write_section("sparse-switching", switchings(seeds[:10]))
    header = ("buses", "cold fit, all loads metered", "half of them, as a share of that", "8 of them")
    write_section("sparse-speed", table(header, [fit_times(buses) for buses in ((33,) if quick else (33, 110))]))
    return outcomes
