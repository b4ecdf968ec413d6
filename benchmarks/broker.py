"""What the benchmarks of the daemon on Apache Kafka share."""

import asyncio
import math
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from aiokafka.partitioner import DefaultPartitioner

from streamid.config import KafkaConfig
from streamid_sim.kafka import Pace, send
from streamid_sim.networks import load_network, to_grid

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.brokers import ApacheKafka
from support.programs import Daemon, Topics

__all__ = ["SHAPES", "Daemon", "Topics", "grid", "megabytes", "names_for", "produce", "running_broker"]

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


@contextmanager
def running_broker():
    """A folder to work in, and the broker's address."""
    with tempfile.TemporaryDirectory() as name, ApacheKafka(folder := Path(name)) as broker:
        yield folder, broker.bootstrap


def produce(topics, names, batches):
    """Every feeder gets the same messages, a batch at a time in turn."""
    kafka = KafkaConfig(bootstrap=topics.bootstrap, input_topic=topics.input)
    turns = [batches] if len(names) == 1 else ([batch] for batch in batches)
    return sum(asyncio.run(send(kafka, name, iter(turn), Pace(math.inf))) for turn in turns for name in names)


def megabytes(daemon, key):
    lines = Path(f"/proc/{daemon.process.pid}/status").read_text().splitlines()
    return int(next(line for line in lines if line.startswith(key)).split()[1]) / 1000
