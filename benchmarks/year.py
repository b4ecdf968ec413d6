"""A year outdoors with seasons, unattended: false events, the status, the estimate and memory."""

from dataclasses import replace

import numpy as np

from benchmarks import networks, scenarios
from benchmarks.common import DAY, feeder_for, in_parallel, percent, push, table, write_section
from streamid import snapshot
from streamid.formats.events import TopologyChange
from streamid.reporting.report import report
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.outdoors import OUTDOORS
from streamid_sim.scenario import Switch
from streamid_sim.scoring import score

# Name, whether its junctions have meters, whether each day has scripted disturbances, and whether it is switched once.
RUNS = (
    ("IEEE 33", True, True, False),
    ("IEEE 33", True, False, True),
    ("CIGRE MV", False, False, False),
    ("Kerber rural overhead", False, False, False),
)
_LOOK_EVERY = 2000  # windows


def year(name, junctions, is_disturbed, is_switched, days):
    grid = networks.grid(name)
    steps = scenarios.disturbances(grid, days, np.random.default_rng(99)) if is_disturbed else ()
    if is_switched:
        steps += (Switch(open=(("b10", "b11"),), close=(("b11", "b21"),), at=days // 5 * DAY + DAY // 2),)
    seasons = replace(OUTDOORS, seasonal_swing=15)
    feed = Feed(grid, outdoor_conditions(every=60, seed=99, junctions=junctions, outdoors=seasons, scenario=steps))
    feeder, events, statuses, sizes = feeder_for(feed), [], [], []
    for block in feed.blocks(days * DAY):
        for row in range(0, len(block.t), _LOOK_EVERY):
            events += push(feeder, block, row, row + _LOOK_EVERY)
            result = report(feeder.view())
            statuses += [result.status] if result.windows > 3 * 1440 else []
        sizes.append(len(snapshot.save(feeder)))
    found = score(result, feed)
    return (
        name + "; junctions unmetered" * (not junctions) + "; disturbed" * is_disturbed + "; switched" * is_switched,
        len(events) - (is_switched and any(isinstance(each, TopologyChange) for each in events)),
        f"{100 * statuses.count('ok') / len(statuses):.1f} %",
        percent(np.median(found.errors)),
        f"{100 * np.mean(np.abs(found.deviations) < 1.96):.0f} %",
        len(found.false),
        " / ".join(f"{max(part) / 1000:.0f}" for part in np.array_split(sizes[1:], 3)) + " kB",
    ), events


def run(quick=False):
    rows = in_parallel(year, [(*each, 8 if quick else 365) for each in RUNS])
    header = (
        "network",
        "false events",
        "results that were ok",
        "median error",
        "95 % intervals cover",
        "false sections",
    )
    write_section("year", table((*header, "largest state, by thirds"), [row for row, _ in rows]))
    return rows
