"""The daemon on Apache Kafka: how fast it catches up, how soon it answers, and how much memory it takes."""

import asyncio
import json
import math
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from aiokafka import AIOKafkaConsumer
from aiokafka.partitioner import DefaultPartitioner

from benchmarks.common import DAY, table, write_section
from streamid.config import KafkaConfig
from streamid_sim.delivery import Delivery, messages
from streamid_sim.feed import Conditions, Feed, outdoor_conditions
from streamid_sim.kafka import Pace, send
from streamid_sim.networks import load_network, to_grid
from streamid_sim.outdoors import OUTDOORS

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.brokers import ApacheKafka
from support.programs import Daemon, Topics

SHAPES = {
    "1 feeder of 33 buses": (1, "ieee33"),
    "10 feeders of 33 buses": (10, "ieee33"),
    "1 feeder of 330 buses": (1, "overhead-330"),
}


@cache
def grid(name):
    return to_grid(load_network(name))


def names_for(count):
    """Feeders' names that fall on two partitions in turn."""
    names = [[], []]
    for k in range(200):
        names[DefaultPartitioner()(f"f{k}".encode(), [0, 1], [0, 1])].append(f"f{k}")
    return [names[k % 2][k // 2] for k in range(count)]


def produce(topics, names, batches):
    """Every feeder gets the same messages, a batch at a time in turn."""
    kafka, total = KafkaConfig(bootstrap=topics.bootstrap, input_topic=topics.input), 0
    for batch in batches:
        for name in names:
            total += asyncio.run(send(kafka, name, iter([batch]), Pace(math.inf)))
    return total


def bare_loop(topics, total):
    async def run():
        async with AIOKafkaConsumer(
            topics.input, bootstrap_servers=topics.bootstrap, auto_offset_reset="earliest"
        ) as consumer:
            first = seen = sum(map(len, (await consumer.getmany(timeout_ms=20_000)).values()))
            started = time.perf_counter()
            while seen < total:
                seen += sum(map(len, (await consumer.getmany(timeout_ms=1000)).values()))
            return (total - first) / (time.perf_counter() - started)

    return asyncio.run(run())


def status(daemon, key):
    return (
        int(
            next(
                line
                for line in Path(f"/proc/{daemon.process.pid}/status").read_text().splitlines()
                if line.startswith(key)
            ).split()[1]
        )
        / 1000
    )


def processor_seconds(daemon):
    return sum(map(int, Path(f"/proc/{daemon.process.pid}/stat").read_text().split()[13:15])) / 100


def wait_until_read(daemons, total, patience=1200):
    def done():
        time.sleep(0.1)
        return sum(d.metric("messages_total") for d in daemons) >= total and not any(
            d.metric("consumer_lag_messages") for d in daemons
        )

    daemons[0].wait(done, patience)


def catch_up(folder, topics, feeders, total, count=1):
    """Messages a second of wall time and of processor time, and the peak memory."""
    with ExitStack() as stack:
        group = {"group": uuid.uuid4().hex, "state_topic": uuid.uuid4().hex, "session_timeout": "10s"}
        daemons = [stack.enter_context(Daemon(folder, topics, feeders, **group)) for _ in range(count)]
        daemons[0].wait(lambda: all(daemon.metric("messages_total") for daemon in daemons))
        started, first = time.perf_counter(), sum(daemon.metric("messages_total") for daemon in daemons)
        used = sum(map(processor_seconds, daemons))
        wait_until_read(daemons, total)
        seconds, used = time.perf_counter() - started, sum(map(processor_seconds, daemons)) - used
        return (total - first) / seconds, (total - first) / used, status(daemons[0], "VmHWM")


def throughput(folder, bootstrap, size):
    rows, notes = [], ""
    for label, (count, network) in SHAPES.items():
        feed, topics, names = Feed(grid(network), Conditions()), Topics(bootstrap).create_input(2), names_for(count)
        total = produce(
            topics, names, messages(feed.blocks(size / count / 50 / len(feed.buses)), feed.buses, Delivery(), 0)
        )
        feeders = {name: {"buses": feed.buses} for name in names}
        bare_loop(topics, total)  # warms the broker
        bare, (rate, per_core, peak) = bare_loop(topics, total), catch_up(folder, topics, feeders, total)
        second = f"{catch_up(folder, topics, feeders, total, 2)[0] / rate:.2f}" if count > 1 else "-"
        rows.append(
            (
                label,
                f"{bare:,.0f}",
                f"{rate:,.0f}",
                f"{rate / bare:.2f}",
                f"{per_core / 50 / len(feed.buses):.0f}",
                second,
                f"{peak:.0f} MB",
            )
        )
        if not notes:
            quix = [
                sys.executable,
                Path(__file__).with_name("quix_average.py"),
                bootstrap,
                topics.input,
                "500000",
                folder / "quix",
            ]
            other = json.loads(subprocess.run(quix, check=True, stdout=subprocess.PIPE).stdout)
            notes = f"\nQuix Streams averages 500,000 of the first row's messages at {other:,.0f} a second:"
            notes += f" streamid is {rate / other:.1f} times as fast.\n"
    header = (
        "load",
        "bare loop, messages/s",
        "daemon, messages/s",
        "ratio",
        "such feeders a core",
        "gain from a second daemon",
        "peak memory",
    )
    write_section("throughput", table(header, rows) + notes)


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
            memory.append(f"{status(daemon, 'VmRSS'):.0f}")
        delays = [advance(daemon, done + 15) for _ in range(5)]
        assert daemon.metric("status", status="ok") == count
    return label, " / ".join(memory) + " MB", f"{np.median(delays):.2g} s"


def run(quick=False):
    with tempfile.TemporaryDirectory() as name, ApacheKafka(folder := Path(name)) as broker:
        throughput(folder, broker.bootstrap, 1_000_000 if quick else 3_000_000)
        days = 3 if quick else 30
        rows = [long_run(folder, broker.bootstrap, label, days) for label in list(SHAPES)[: 1 if quick else None]]
        write_section(
            "long-run",
            table(("load", f"memory after {days // 3} / {2 * days // 3} / {days} days", "delay to the estimate"), rows),
        )
