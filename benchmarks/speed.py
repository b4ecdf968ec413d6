"""How fast the daemon catches up on Apache Kafka, beside a bare consumer on the same topic."""

import asyncio
import json
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
from aiokafka import AIOKafkaConsumer

from benchmarks.broker import SHAPES, Daemon, Topics, grid, megabytes, names_for, produce, running_broker
from benchmarks.common import table, write_section
from streamid_sim import raw
from streamid_sim.delivery import Delivery, messages
from streamid_sim.feed import Conditions, Feed

RATE = 50
QUIX_MESSAGES = 100_000
ONE, TEN, LARGE = SHAPES


class Load(NamedTuple):
    shape: str
    is_raw: bool
    concentrated: bool
    seconds: int  # of each feeder's data

    @property
    def values(self):
        return f"{'C37.118' if self.is_raw else 'JSON'}, {'a concentrator' if self.concentrated else 'each μPMU'}"


class Rate(NamedTuple):
    """Messages for each second."""

    wall: float
    processor: float


LOADS = [
    Load(ONE, False, False, 900),
    Load(TEN, False, False, 130),
    Load(LARGE, False, False, 130),
    Load(ONE, False, True, 900),
    Load(ONE, True, False, 400),
    Load(ONE, True, True, 7200),
    Load(TEN, True, True, 900),
]


def fill(topics, names, feed, load):
    """Write the load to the topic, and return the number of messages."""
    arguments = feed.blocks(load.seconds), feed.buses, Delivery(concentrated=load.concentrated), 0
    return produce(topics, names, raw.values(*arguments, RATE) if load.is_raw else messages(*arguments))


def bare_loop(topics, total):
    async def run():
        async with AIOKafkaConsumer(
            topics.input, bootstrap_servers=topics.bootstrap, auto_offset_reset="earliest"
        ) as consumer:
            first = seen = sum(map(len, (await consumer.getmany(timeout_ms=20_000)).values()))
            started, used = time.perf_counter(), time.process_time()
            while seen < total:
                seen += sum(map(len, (await consumer.getmany(timeout_ms=1000)).values()))
            count = total - first
            return Rate(count / (time.perf_counter() - started), count / (time.process_time() - used))

    return asyncio.run(run())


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
    """The `Rate` of this many daemons together, and the peak memory of the first."""
    with ExitStack() as stack:
        group = {"group": uuid.uuid4().hex, "state_topic": uuid.uuid4().hex, "session_timeout": "10s"}
        daemons = [stack.enter_context(Daemon(folder, topics, feeders, **group)) for _ in range(count)]
        daemons[0].wait(lambda: all(daemon.metric("messages_total") for daemon in daemons))
        started, first = time.perf_counter(), sum(daemon.metric("messages_total") for daemon in daemons)
        used = sum(map(processor_seconds, daemons))
        wait_until_read(daemons, total)
        seconds, used = time.perf_counter() - started, sum(map(processor_seconds, daemons)) - used
        assert not any(daemon.metric("dropped_messages_total") for daemon in daemons)
        return Rate((total - first) / seconds, (total - first) / used), megabytes(daemons[0], "VmHWM")


def beside_quix(folder, topics, rate):
    script = Path(__file__).with_name("quix_average.py")
    command = [sys.executable, script, topics.bootstrap, topics.input, str(QUIX_MESSAGES), folder / "quix"]
    other = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return (
        f"Quix Streams averages {QUIX_MESSAGES:,} of the first row's messages at {other:,.0f} a second:"
        f" streamid is {rate / other:.1f} times as fast."
    )


def run(quick=False):
    rows, notes, per_bus = [], [], []
    with running_broker() as (folder, bootstrap):
        for load in (LOADS[0], LOADS[-2]) if quick else LOADS:
            (count, network), topics = SHAPES[load.shape], Topics(bootstrap).create_input(2)
            feed, names = Feed(grid(network), Conditions(rate=RATE)), names_for(count)
            total, feeders = fill(topics, names, feed, load), {n: {"buses": feed.buses} for n in names}
            if not rows:
                bare_loop(topics, total)  # warms the broker
            bare, (daemon, peak) = bare_loop(topics, total), catch_up(folder, topics, feeders, total)
            per_core = daemon.processor / total * count * load.seconds
            per_bus.append(np.array(daemon) / total * count * load.seconds * len(feed.buses))
            ratios = f"{daemon.wall / bare.wall:.2f} ({daemon.processor / bare.processor:.2f})"
            rates = f"{bare.wall:,.0f}", f"{daemon.wall:,.0f}", ratios
            gain = "{:.1f} ({:.1f})".format(*per_bus[-1] / per_bus[0])
            rows.append((load.shape, load.values, *rates, f"{per_core:,.0f}", gain, f"{peak:.0f} MB"))
            if load == LOADS[0] and not quick:
                notes.append(beside_quix(folder, topics, daemon.wall))
            if load == LOADS[1]:
                both = catch_up(folder, topics, feeders, total, 2)[0].wall
                notes.append(
                    f"Two daemons read the second row's messages {both / daemon.wall:.2f} times as fast as one."
                )
    header = (
        "load",
        "messages",
        "bare loop, messages/s",
        "daemon, messages/s",
        "ratio",
        "such feeders a core",
        "speed-up",
        "peak memory",
    )
    write_section("throughput", table(header, rows) + "".join(f"\n{note}\n" for note in notes))
