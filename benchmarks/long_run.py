"""The daemon on Apache Kafka over a month of data: how soon it answers, and how much memory it takes."""

import json
import time
from dataclasses import replace

import numpy as np

from benchmarks.broker import SHAPES, Daemon, Topics, grid, megabytes, names_for, produce, running_broker
from benchmarks.common import DAY, table, write_section
from streamid_sim.delivery import Delivery, messages
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.outdoors import OUTDOORS


def long_run(folder, bootstrap, label, days):
    count, network = SHAPES[label]
    feed, topics, names = (
        Feed(grid(network), outdoor_conditions(every=60, outdoors=replace(OUTDOORS, gaps=0))),
        Topics(bootstrap).create_input(2),
        names_for(count),
    )
    rows = [
        row
        for batch in messages(feed.blocks(days * DAY + 3 * 3600), feed.buses, Delivery(concentrated=True), 0)
        for row in batch
    ]
    memory, delays, done = [], [], 0

    def advance(daemon, end):
        nonlocal done
        produce(topics, names, [rows[k : min(k + 5000, end)] for k in range(done, end, 5000)])
        sent, done = time.perf_counter(), end
        t_end = feed.conditions.start + 60 * (end - 2)
        daemon.wait(lambda: all(each["t_end"] == t_end for each in json.loads(daemon.get("/feeders")[1])), 1800)
        return time.perf_counter() - sent

    with Daemon(folder, topics, {name: {"buses": feed.buses} for name in names}, session_timeout="10s") as daemon:
        for day in (days // 3, 2 * days // 3, days):
            advance(daemon, day * 1440 + 2)
            memory.append(f"{megabytes(daemon, 'VmRSS'):.0f}")
        delays = [advance(daemon, done + 15) for _ in range(5)]
        assert daemon.metric("status", status="ok") == count
    return label, " / ".join(memory) + " MB", f"{np.median(delays):.2g} s"


def run(quick=False):
    with running_broker() as (folder, bootstrap):
        days = 3 if quick else 30
        rows = [long_run(folder, bootstrap, label, days) for label in list(SHAPES)[: 1 if quick else None]]
        write_section(
            "long-run",
            table(("load", f"memory after {days // 3} / {2 * days // 3} / {days} days", "delay to the estimate"), rows),
        )
