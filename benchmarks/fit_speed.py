"""The time and memory of a fit, and of `identify`."""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import WEEK, problem_of, table, timed, write_section
from streamid.estimation.refined.fit import refine
from streamid_sim.feed import Conditions, Feed, outdoor_conditions
from streamid_sim.networks import to_grid
from streamid_sim.outdoors import OUTDOORS
from streamid_sim.random_feeders import random_feeder


def fits(buses, is_outdoors):
    conditions = (
        outdoor_conditions(every=60, outdoors=replace(OUTDOORS, capacitor=0))
        if is_outdoors
        else Conditions(every=60, transformer_class=0.5)
    )
    record = Feed(to_grid(random_feeder(buses, 4)), conditions).record(WEEK)
    repeats = 3 if buses < 100 else 1
    problems = [problem_of(record.v, record.i) for _ in range(2 * repeats)]  # each caches its factors
    _, eigh = timed(lambda: np.linalg.eigh(problems[0].moments.cov), 5)
    fit, cold = timed(lambda: refine(problems.pop()), repeats)
    _, warm = timed(lambda: refine(problems.pop(), fit.point.model), repeats)
    times = (f"{t:.2g} s ({t / eigh:.0f})" for t in (cold, warm))
    return buses, "outdoors" if is_outdoors else "textbook", f"{1000 * eigh:.3g} ms", *times


def identify():
    with tempfile.TemporaryDirectory() as folder:
        feed = Path(folder, "week.csv")

        def streamid(*arguments):
            subprocess.run([sys.executable, "-m", "streamid", *arguments], check=True, capture_output=True)

        streamid("simulate", "--duration", "7d", "--every", "60s", "--outdoors", "--out", feed)
        _, whole = timed(lambda: streamid("identify", feed, "--out", feed.with_suffix(".json")), 3)
        _, reading = timed(lambda: pd.read_csv(feed), 3)
    return (
        f"`identify` on a week of IEEE 33 outdoors takes {whole:.1f} s, start-up included:"
        f" {whole / reading:.0f} times `pandas.read_csv`.\n"
    )


def run(quick=False):
    rows = [fits(buses, is_outdoors) for buses in ((33,) if quick else (33, 110, 330)) for is_outdoors in (False, True)]
    header = ("buses", "feed", "`eigh` of Σ_Z", "cold fit (÷ `eigh`)", "warm fit (÷ `eigh`)")
    write_section("fit-speed", table(header, rows) + "\n" + identify())
