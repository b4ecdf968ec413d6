"""Three-phase feeders of 278 nodes outdoors, with every bus metered and with ten meters, and their speed."""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import DAY, in_parallel, percent, push, table, timed, write_section
from benchmarks.three_phase_feeder import TRUNK, script
from streamid.config import FeederConfig, parse_section
from streamid.formats.result import read_result
from streamid.planning.opendss import read_script
from streamid.reporting.report import report
from streamid.tracking.feeder import Feeder
from streamid_sim import files
from streamid_sim.configuration import feeder_section
from streamid_sim.delivery import Delivery
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.opendss import grid_of
from streamid_sim.scoring import score_phases


def feed_of(seed, is_sparse):
    """Ten meters are the source's, three more at two regulators, and six of the through current on the trunk."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "feeder.dss")).write_text(script(seed, 2 if is_sparse else 4))
        grid = grid_of(read_script(path))
    taken = {bus for pair in grid.regulators.buses for bus in pair}
    free = [f"n{k}" for k in range(2, TRUNK) if f"n{k}" not in taken]
    through = tuple(np.random.default_rng(seed).choice(free, 6, replace=False).tolist())
    return Feed(grid, outdoor_conditions(every=60, seed=seed, junctions=True, through=through if is_sparse else 0))


def outcome(result, feed):
    score = score_phases(result, feed) if result.sections else None
    return result.status, len(result.events), score


def with_ten_meters(seed, days):
    feed = feed_of(seed, True)
    feeder = Feeder("f", parse_section(FeederConfig, tomllib.loads(feeder_section("f", feed))["feeders"]["f"]))
    push(feeder, feed.record(days * DAY))
    return outcome(report(feeder.view()), feed)


def with_all_meters(seed, days):
    """By the command, from a file. Also its seconds, those of `pandas.read_csv`, and its megabytes."""
    feed = feed_of(seed, False)
    with tempfile.TemporaryDirectory() as folder:
        data, config, out = (Path(folder, name) for name in ("feed.csv", "streamid.toml", "result.json"))
        files.write_csv(data, feed.blocks(days * DAY), feed.buses, Delivery(three_phase=True), seed)
        config.write_text(feeder_section("f", feed))
        command = [sys.executable, "-m", "streamid", "identify", data, "--config", config, "--out", out]
        usage, seconds = timed(lambda: os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)[2], 1)
        speed = seconds, timed(lambda: pd.read_csv(data), 3)[1], usage.ru_maxrss / 1e3
        return outcome(read_result(out.read_bytes()), feed), speed


def row(label, outcomes):
    scores = [score for _, _, score in outcomes if score]
    errors, deviations = (np.concatenate([getattr(each, key) for each in scores]) for key in ("errors", "deviations"))
    good = [score for status, _, score in outcomes if status == "ok"]
    return (
        label,
        f"{len(good)} of {len(outcomes)}",
        percent(np.median(errors)),
        f"{100 * np.mean(errors < 0.05):.0f} %",
        f"{100 * np.mean(np.abs(deviations) < 1.96):.1f} %",
        sum(any(not section.doubtful for section in each.false) for each in good),
        sum(events for _, events, _ in outcomes),
    )


def run(quick=False):
    full, speeds = zip(*in_parallel(with_all_meters, [(seed, 3) for seed in range(1 if quick else 2)]), strict=True)
    sparse = in_parallel(with_ten_meters, [(seed, 7) for seed in range(2 if quick else 10)])
    header = (
        "meters",
        "ok",
        "median error",
        "within 5 %",
        "95 % intervals cover",
        "ok with a false section",
        "false events",
    )
    write_section("three-phase", table(header, [row("every bus, 3 days", full), row("ten, 7 days", sparse)]))
    rows = [
        (k, f"{own:.0f} s", f"{read:.2f} s", f"{own / read:.0f}", f"{size:.0f} MB")
        for k, (own, read, size) in enumerate(speeds)
    ]
    write_section("three-phase-speed", table(("feeder", "`identify`", "`read_csv`", "ratio", "peak memory"), rows))
