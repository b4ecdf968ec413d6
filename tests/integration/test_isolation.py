"""Faults that have to be planted inside the daemon, which therefore runs in the test's own process."""

import asyncio
import json
import threading
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaConsumer

from streamid.config import parse_config
from streamid.service import consumer, health, worker
from streamid.service.daemon import serve
from streamid.tracking.feeder import Feeder
from streamid_sim.processes import free_port
from support.brokers import uses_apache_kafka
from support.feeds import HOUR, START, feed, payloads
from support.programs import fetch, until

SOURCE = feed(every=10)


@asynccontextmanager
async def daemon(topics, names, **kafka):
    listen = f"127.0.0.1:{free_port()}"
    tables = {"feeders": {name: {"buses": SOURCE.buses} for name in names}, "http": {"listen": listen}}
    config = parse_config(tables | {"kafka": topics.settings() | kafka})
    task = asyncio.create_task(serve(config.kafka, config.http, config.feeders))
    try:
        yield lambda route: fetch(f"http://{listen}{route}")
    finally:
        task.cancel()
        await asyncio.wait([task])


async def test_a_slow_or_broken_feeder_holds_up_no_other_on_its_partition(topics, monkeypatch):
    push, released = Feeder.push, threading.Event()

    def troubled(feeder, frames):
        if feeder.setup.name == "broken":
            raise ZeroDivisionError
        if feeder.setup.name == "slow":
            released.wait(100)
        return push(feeder, frames)

    monkeypatch.setattr(Feeder, "push", troubled)
    monkeypatch.setattr(worker, "_LARGEST_BACKLOG", 10_000)
    monkeypatch.setattr(consumer, "_FETCH_BYTES", 1 << 18)
    stream, names = payloads(SOURCE, 12 * HOUR + 30), ("slow", "broken", "well")

    def scenario(get):
        def done(name):
            result = json.loads(get(f"/feeders/{name}/estimate")[1] or "{}")
            return (result.get("t_end"), result.get("windows")) == (START + 12 * HOUR, 720)

        topics.create_input()
        for first in range(0, len(stream), 3000):
            for name in names:
                if uses_apache_kafka():  # Catching up must pass over what was aborted, too.
                    topics.transact(name.encode(), [(stream[first : first + 3000], True), (stream[:50], False)])
                else:
                    topics.send(name.encode(), stream[first : first + 3000])
        until(lambda: done("well"))
        assert not done("slow")
        assert 'streamid_internal_errors_total{feeder="broken"} 0' not in get("/metrics")[1]
        released.set()
        until(lambda: done("slow"))
        assert json.loads(get("/feeders/slow/estimate")[1])["dropped"] == {}
        until(lambda: 'streamid_consumer_lag_messages{partition="0"} 0' in get("/metrics")[1])

    async with daemon(topics, names) as get:
        try:
            await asyncio.to_thread(scenario, get)
        finally:
            released.set()


async def test_a_stalled_consumer_fails_healthz(topics, monkeypatch):
    async def nothing(*_, **__):
        await asyncio.sleep(3600)

    def scenario(get):
        topics.create_input()
        until(lambda: get("/readyz")[0] == 200 == get("/healthz")[0])
        monkeypatch.setattr(AIOKafkaConsumer, "getmany", nothing)
        until(lambda: get("/healthz")[0] == 503)
        assert "no progress" in get("/healthz")[1]

    async with daemon(topics, ["north"], stall_timeout="2s") as get:
        await asyncio.to_thread(scenario, get)


async def test_a_feeder_whose_producer_changes_its_key_is_told_the_new_one(topics, monkeypatch):
    def scenario(get):
        topics.create_input().send(b"north", stream := payloads(SOURCE, 60))
        until(lambda: 'streamid_feeder_messages_total{feeder="north"} 24' in get("/metrics")[1])
        topics.send(b"NORTH", stream)
        until(lambda: "streamid_messages_total 48" in get("/metrics")[1])
        assert "NORTH" not in get("/feeders")[1]
        monkeypatch.setattr(health, "_SILENT_SECONDS", 0)
        until(lambda: "the keys seen are 'NORTH'\"" in get("/feeders")[1])

    async with daemon(topics, ["north"]) as get:
        await asyncio.to_thread(scenario, get)
