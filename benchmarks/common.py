"""What the benchmarks share."""

import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from streamid.config import BusConfig, FeederConfig
from streamid.estimation.moments import Moments
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.problem import Problem
from streamid.formats.frames import Frames
from streamid.tracking.feeder import Feeder

DAY = 86400
WEEK = 7 * DAY
DOCS = Path(__file__).parents[1] / "docs"
PAGE = DOCS / "benchmarks.md"


def error(y, truth):
    return float(np.linalg.norm(y - truth) / np.linalg.norm(truth))


def percent(share):
    return "no fit" if np.isnan(share) else f"{float(f'{100 * share:.2g}'):g} %"


def moments_of(v, i):
    """Of tuples that are turned as the daemon turns them."""
    z = np.hstack([i, v]) * np.exp(-1j * np.angle(v.sum(axis=1, keepdims=True)))
    changes = np.diff(z, axis=0)
    z, changes = (each[~np.isnan(each).any(axis=1)] for each in (z, changes))
    return Moments(z.mean(axis=0), np.cov(z.T, ddof=0), len(z), steps=changes.T @ changes.conj() / (2 * len(changes)))


def problem_of(v, i, accuracy_class=0.5):
    return Problem(moments_of(v, i), Layout.single_phase(v.shape[1], accuracy_class))


def feeder_for(feed, **settings):
    through = {bus: BusConfig(through=f"{bus}.i") for bus in feed.through}
    return Feeder("benchmark", FeederConfig(buses=tuple(feed.buses), bus=through, **settings))


def push(feeder, record, first=0, end=None):
    rows = slice(first, end)
    values = np.hstack([record.i[rows], record.v[rows]])
    frames = Frames.from_rows(record.t[rows], values)
    return feeder.push(frames.keep(np.ones(len(frames.value), bool)))


def timed(action, repeats=1):
    """The result, and the least of the times taken."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - started)
    return result, min(times)


def in_parallel(function, arguments):
    with ProcessPoolExecutor(min(os.cpu_count(), 8)) as pool:
        return list(pool.map(function, *zip(*arguments, strict=True)))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def save_plot(name, lines, x_label, y_label, scale, ticks=()):
    from matplotlib.figure import Figure
    from matplotlib.ticker import FixedLocator, NullLocator

    axes = (figure := Figure(figsize=(6.4 + 2 * (len(lines) > 5), 3.8), layout="constrained")).subplots()
    for (label, (x, y)), marker in zip(lines.items(), "osD^vPX", strict=False):
        axes.plot(x, y, marker=marker, label=label)
    axes.set(xlabel=x_label, ylabel=y_label, xscale=scale, yscale=scale)
    for axis in (axes.xaxis, axes.yaxis) if ticks else ():
        axis.set(major_locator=FixedLocator(ticks), minor_locator=NullLocator(), major_formatter="{x:g}")
    axes.grid(alpha=0.3)
    axes.legend(**{"loc": "upper left", "bbox_to_anchor": (1, 1)} if len(lines) > 5 else {})
    if not os.environ.get("STREAMID_BENCH_QUICK"):
        figure.savefig(DOCS / "img" / f"{name}.png", dpi=110)


def write_section(name, text):
    """Print a result, and unless the run is a quick one, put it between its markers in the docs."""
    print(f"\n{name}\n{text}", flush=True)
    if not os.environ.get("STREAMID_BENCH_QUICK"):
        page, count = re.subn(
            rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)",
            lambda m: m[1] + text + m[2],
            PAGE.read_text(),
            flags=re.DOTALL,
        )
        assert count == 1, f"{PAGE} has no markers for {name}"
        PAGE.write_text(page)
