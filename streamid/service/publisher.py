"""Writes events, results and snapshots to Kafka, however long the broker is away.

Events go first. A snapshot therefore never reaches the broker before the events that led up to it, and whoever
carries on from that snapshot need not find them again.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Any

import msgspec
from aiokafka import AIOKafkaProducer

from streamid.config import KafkaConfig
from streamid.formats.events import Event
from streamid.service import store
from streamid.service.broker import RETRY_SECONDS, TRANSIENT, client_options, create_topics, started
from streamid.service.worker import Checkpoint, Worker

log = logging.getLogger(__name__)

# Compaction keeps each feeder's last result for good, and the lag keeps a week of history.
_ESTIMATES_SETTINGS = {"cleanup.policy": "compact", "min.compaction.lag.ms": str(7 * 86400 * 1000)}
_EVENTS_SETTINGS = {"retention.ms": "-1"}


class Publisher:
    def __init__(self, kafka: KafkaConfig, observe: Callable[[Worker], None]) -> None:
        self._kafka, self._observe = kafka, observe
        self._events: deque[Event] = deque()
        self._results: dict[Worker, None] = {}
        self._checkpoints: dict[Worker, Checkpoint] = {}
        self._has_work = asyncio.Event()
        self.failure: str | None = f"not yet connected to Kafka at {kafka.bootstrap}"
        self.published = 0
        self.errors = 0

    def send_events(self, events: list[Event]) -> None:
        self._events += events
        self._has_work.set()

    def send_result(self, worker: Worker) -> None:
        self._observe(worker)
        self._results[worker] = None
        self._has_work.set()

    def send_checkpoint(self, worker: Worker, checkpoint: Checkpoint) -> None:
        self._checkpoints[worker] = checkpoint
        self._has_work.set()

    def forget(self, worker: Worker) -> None:
        """The feeder is another daemon's now."""
        self._results.pop(worker, None)
        self._checkpoints.pop(worker, None)

    async def run(self, still_owner: Callable[[], Awaitable[bool]]) -> None:
        """`still_owner` asks the group, so that a daemon that was frozen and replaced publishes no old result."""
        kafka = self._kafka
        while True:
            try:
                await create_topics(
                    kafka, {kafka.estimates_topic: _ESTIMATES_SETTINGS, kafka.events_topic: _EVENTS_SETTINGS}
                )
                async with started(AIOKafkaProducer(**client_options(kafka), acks="all")) as producer:
                    while True:
                        self._has_work.clear()
                        await self._send_all(producer, still_owner)
                        self.failure = None
                        await (asyncio.sleep(0.1) if self._results else self._has_work.wait())
            except TRANSIENT as error:
                self.errors += 1
                self.failure = f"cannot write to Kafka at {kafka.bootstrap}: {error}"
                log.error("%s; will keep trying", self.failure)
            await asyncio.sleep(RETRY_SECONDS)

    async def _send_all(self, producer: Any, still_owner: Callable[[], Awaitable[bool]]) -> None:
        await self._send_events(producer)
        if self._results and await still_owner():
            for worker in list(self._results):
                if worker in self._results and (outcome := worker.latest):
                    await self._send(producer, self._kafka.estimates_topic, worker.name, outcome.record)
                    if worker.latest is outcome:
                        self._results.pop(worker, None)
        if self._checkpoints:  # One at a time, so that many large ones do not hold up a result.
            worker, checkpoint = next(iter(self._checkpoints.items()))
            await self._send_events(producer)
            worker.records.append(
                await store.write(producer, self._kafka, worker.name, checkpoint.header, checkpoint.snapshot)
            )
            worker.saved, worker.saved_at = checkpoint.header, monotonic()
            if (newest := self._checkpoints.pop(worker, checkpoint)) is not checkpoint:
                self._checkpoints[worker] = newest
            self._has_work.set()
            await store.delete(producer, self._kafka, [key for keys in worker.records[:-2] for key in keys])
            del worker.records[:-2]  # The one before stays, in case the last is damaged.

    async def _send_events(self, producer: Any) -> None:
        while self._events:
            await self._send(
                producer, self._kafka.events_topic, self._events[0].feeder, msgspec.json.encode(self._events[0])
            )
            self._events.popleft()

    async def _send(self, producer: Any, topic: str, feeder: str, value: bytes) -> None:
        await producer.send_and_wait(topic, value, feeder.encode())
        self.published += 1
