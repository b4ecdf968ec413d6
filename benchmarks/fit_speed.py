"""The time and memory of a fit, and of `identify`."""

import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import WEEK, problem_of, table, timed, write_section
from streamid.estimation.refined.fit import refine
from streamid_sim.feed import Conditions, Feed
from streamid_sim.networks import to_grid
from streamid_sim.random_feeders import random_feeder


def fits(buses):
    record = Feed(to_grid(random_feeder(buses, 4)), Conditions(every=60, transformer_class=0.5)).record(WEEK)
    repeats = 3 if buses < 100 else 1
    problems = [problem_of(record.v, record.i) for _ in range(2 * repeats + 1)]  # each caches its factor
    _, eigh = timed(lambda: np.linalg.eigh(problems[0].moments.cov), 5)
    _, cold = timed(lambda: refine(problems.pop()), repeats)
    tracemalloc.start()
    earlier = refine(problem_of(record.v[:5040], record.i[:5040]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    _, warm = timed(lambda: refine(problems.pop(), earlier.model), repeats)
    return (
        buses,
        f"{1000 * eigh:.3g} ms",
        *(f"{t:.2g} s ({t / eigh:.0f})" for t in (cold, warm)),
        f"{peak / 1e6:.0f} MB",
    )


def identify():
    with tempfile.TemporaryDirectory() as folder:
        feed = Path(folder, "week.csv")

        def streamid(*arguments):
            subprocess.run([sys.executable, "-m", "streamid", *arguments], check=True, capture_output=True)

        streamid("simulate", "--duration", "7d", "--every", "60s", "--transformer-class", "0.5", "--out", feed)
        _, whole = timed(lambda: streamid("identify", feed, "--out", feed.with_suffix(".json")), 3)
        _, reading = timed(lambda: pd.read_csv(feed), 3)
    return (
        f"`identify` on a week of IEEE 33 minute tuples takes {whole:.1f} s, start-up included:"
        f" {whole / reading:.0f} times `pandas.read_csv`.\n"
    )


def run(quick=False):
    rows = [fits(buses) for buses in ((10, 33) if quick else (10, 33, 56, 110, 220, 330))]
    header = ("buses", "`eigh` of Σ_Z", "cold fit (÷ `eigh`)", "warm fit (÷ `eigh`)", "peak of a cold fit's arrays")
    write_section("fit-speed", table(header, rows) + "\n" + identify())
