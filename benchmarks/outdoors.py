"""The line estimate outdoors, on random feeders: its errors, and whether its error bars and status can be believed."""

import numpy as np

from benchmarks.common import DAY, error, feeder_for, in_parallel, percent, push, save_plot, table, write_section
from streamid.estimation.structure import kron_reduce
from streamid.reporting.report import report
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.networks import load_network, to_grid
from streamid_sim.random_feeders import random_feeder
from streamid_sim.scoring import score

DAYS = (0.5, 1, 3, 7)
COLUMNS = (
    "ok",
    "median error",
    "95 % intervals cover",
    "ok with a false section",
    "largest error of Y ÷ stated",
    "false events",
)
# Name: the kinds of line, the most loops, and whether the junctions have meters.
GROUPS = {
    "overhead": (("overhead",), 0, True),
    "cable": (("cable",), 0, True),
    "low voltage": (("lv",), 0, True),
    "meshed": (("overhead", "cable", "lv"), 3, True),
    "junctions unmetered": (("overhead", "cable", "lv"), 0, False),
}


def trial(group, seed):
    """One outcome for each of `DAYS`."""
    if group in GROUPS:
        (kinds, loops, junctions), rng = GROUPS[group], np.random.default_rng([seed, 5])
        loops, unloaded = int(rng.integers(1, loops + 1)) if loops else 0, 0.15 if junctions else 0.35
        net = random_feeder(int(rng.integers(8, 41)), seed, kinds[seed % len(kinds)], loops, unloaded)
    else:
        net, junctions = load_network(group), True
    feed = Feed(to_grid(net), outdoor_conditions(every=60, seed=seed, junctions=junctions))
    return [each | {"group": group} for each in follow(feed, DAYS)]


def follow(feed, looks):
    """One outcome after each of these numbers of days."""
    feeder, record, done, outcomes = feeder_for(feed), feed.record(max(looks) * DAY), 0, []
    for days in looks:
        push(feeder, record, done, done := round(1440 * days))
        result = report(feeder.view())
        outcome = {"seed": feed.conditions.seed, "days": days, "status": result.status, "events": len(result.events)}
        if result.sections:
            truth = kron_reduce(feed.mean_y(0, days * DAY), np.array([feed.buses.index(bus) for bus in result.nodes]))
            outcome |= {"score": score(result, feed), "y": error(result.y, truth), "reasons": result.reasons}
            outcome |= {"stated": result.estimates["refined"].rel_error}
            outcome |= {"wcwf": error(result.estimates["wcwf"].y, truth)} if "wcwf" in result.estimates else {}
        outcomes.append(outcome)
    return outcomes


def median_error(outcomes):
    return np.median(np.concatenate([each["score"].errors for each in outcomes if "score" in each] or [[np.nan]]))


def row(label, outcomes):
    good = [each for each in outcomes if each["status"] == "ok"]
    deviations = np.concatenate([each["score"].deviations for each in outcomes if "score" in each])
    return (
        label,
        f"{len(good)} of {len(outcomes)}",
        percent(median_error(outcomes)),
        f"{100 * np.mean(np.abs(deviations) < 1.96):.1f} %",
        sum(any(not section.doubtful for section in each["score"].false) for each in good),
        f"{max((each['y'] / each['stated'] for each in good), default=0):.1f}",
        sum(each["events"] for each in outcomes),
    )


def run(quick=False):
    seeds = range(1000, 1002 if quick else 1040)
    jobs = [(group, seed) for group in GROUPS for seed in seeds] + [("ieee33", seed) for seed in seeds[:6]]
    outcomes = [outcome for each in in_parallel(trial, jobs) for outcome in each]

    def chosen(groups, days):
        return [each for each in outcomes if each["group"] in groups and each["days"] == days]

    rows = [row(group, chosen([group], 7)) for group in GROUPS] + [row("**all**", chosen(GROUPS, 7))]
    write_section("outdoors", table(("feeders", *COLUMNS), rows))
    rows = [row(f"{days:g}", chosen(GROUPS, days)) for days in DAYS]
    write_section("outdoors-days", table(("days", *COLUMNS), rows))
    rows = [
        (
            f"{days:g}",
            percent(median_error(these)),
            *(percent(np.median([e[key] for e in these if key in e])) for key in ("y", "wcwf")),
        )
        for days in DAYS
        for these in [chosen(["ieee33"], days)]
    ]
    write_section(
        "outdoors-ieee33", table(("days", "median error of a section", "error of Y", "WCWF's error of Y"), rows)
    )
    lines = {group: (DAYS, [100 * median_error(chosen([group], days)) for days in DAYS]) for group in GROUPS}
    save_plot("outdoors", lines, "days of data", "median error of a section, %", "linear")
    return outcomes
