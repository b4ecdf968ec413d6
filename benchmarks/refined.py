"""The refined estimate on the textbook feeder, whose lines are constant and whose noise is white."""

import numpy as np

from benchmarks import networks
from benchmarks.common import WEEK, error, feeder_for, in_parallel, percent, push, table, write_section
from streamid.estimation.structure import kron_reduce
from streamid.reporting.report import report
from streamid_sim.feed import Conditions, Feed


def trial(name, seed, size):
    conditions = Conditions(
        every=60, seed=seed, transformer_class=size, junctions=networks.NETWORKS[name][1], slack_sd=0.005 * (seed > 0)
    )
    feed = Feed(networks.grid(name), conditions)
    push(feeder := feeder_for(feed, accuracy_class=size, tracking=False), feed.record(WEEK))
    result = report(feeder.view())
    truth = kron_reduce(feed.y, np.array([feed.buses.index(bus) for bus in result.nodes]))
    outcome = {"name": name, "size": size, "nodes": len(feed.y), "ok": result.status == "ok", "scores": []}
    outcome |= {method: error(each.y, truth) for method, each in result.estimates.items()}
    for line in result.branches:
        if y := -truth[result.nodes.index(line.from_bus), result.nodes.index(line.to_bus)]:
            outcome["scores"] += [(line.r_ohm - (1 / y).real) / line.r_sd, (line.x_ohm - (1 / y).imag) / line.x_sd]
    return outcome | {"exact": np.array_equal(result.y != 0, np.abs(truth) > 1e-9 * np.abs(truth).max())}


def rms(outcomes, key):
    return percent(np.sqrt(np.mean([each[key] ** 2 for each in outcomes if key in each])))


def run(quick=False):
    names = list(networks.NETWORKS)[: 3 if quick else None]
    outcomes = in_parallel(
        trial, [(name, seed, size) for name in names for seed in range(1 if quick else 2) for size in (0, 0.5)]
    )
    rows = []
    for name in names:
        these = [each for each in outcomes if each["name"] == name]
        ideal, real = ([each for each in these if each["size"] == size] for size in (0, 0.5))
        covered = np.mean([abs(score) < 1.96 for each in these for score in each["scores"]])
        counts = f"{sum(each['ok'] for each in these)} / {sum(each['exact'] for each in these)} / {len(these)}"
        rows.append(
            (
                name,
                these[0]["nodes"],
                rms(ideal, "refined"),
                rms(real, "refined"),
                rms(real, "wcwf"),
                f"{100 * covered:.0f} %",
                counts,
            )
        )
    header = (
        "network",
        "nodes",
        "ideal",
        "class 0.5",
        "WCWF, class 0.5",
        "95 % intervals cover",
        "ok / exact lines / runs",
    )
    write_section("refined", table(header, rows))
