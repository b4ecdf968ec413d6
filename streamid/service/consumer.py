"""Reads the input topic and hands each message to its feeder's worker."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import KafkaError

from streamid.config import KafkaConfig
from streamid.errors import quoted
from streamid.formats.drops import Drop, Drops
from streamid.service.broker import client_options
from streamid.service.logs import DropLog
from streamid.service.worker import Worker

log = logging.getLogger(__name__)

_RETRY_SECONDS = 2
_PROBE_SECONDS = 3
_STALLED_SECONDS = 120


class Consumer(ConsumerRebalanceListener):  # type: ignore[misc]
    """The state lives in memory, so no offset is committed: a new process rebuilds it from the oldest message."""

    def __init__(self, kafka: KafkaConfig, workers: Iterable[Worker]) -> None:
        self._kafka = kafka
        self._workers = {worker.name.encode(): worker for worker in workers}
        self._client: Any = None
        self._next: dict[TopicPartition, int] = {}
        self._served: dict[TopicPartition, set[Worker]] = defaultdict(set)
        self._joined = self._reachable = False
        self._turned_at = time.monotonic()
        self._drop_log = DropLog(f"topic {kafka.input_topic}")
        self.messages = 0
        self.drops = Drops()

    def not_alive(self) -> str | None:
        """What a restart might mend, if anything. A broker that is down is not such a thing."""
        idle = time.monotonic() - self._turned_at
        return f"the consumer has been stuck for {idle:.0f} s" if idle > _STALLED_SECONDS else None

    def not_ready(self) -> str | None:
        if not self._reachable:
            return f"no answer from Kafka at {self._kafka.bootstrap}"
        if not self._joined:
            return f"waiting for the topic {self._kafka.input_topic} and the group {self._kafka.group}"
        return self.not_alive()

    def lag(self) -> dict[int, int]:
        """For each partition, the messages that are at the broker or in a worker's queue."""
        lag = {}
        for partition in self._client.assignment() if self._client and self._joined else ():
            end = self._client.highwater(partition) or 0
            queued = sum(worker.backlog for worker in self._served[partition])
            lag[partition.partition] = max(end - self._next.get(partition, end), 0) + queued
        return lag

    async def run(self) -> None:
        while True:
            try:
                await self._session()
            except (KafkaError, OSError) as error:
                log.error("cannot read from Kafka at %s, and will keep trying: %s", self._kafka.bootstrap, error)
            self._turned_at = time.monotonic()
            await asyncio.sleep(_RETRY_SECONDS)

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self._joined = False

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        for partition in assigned:
            if partition in self._next:
                self._client.seek(partition, self._next[partition])
        self._joined = bool(self._client.partitions_for_topic(self._kafka.input_topic))
        log.info("reading %s, partitions %s", self._kafka.input_topic, sorted(each.partition for each in assigned))

    async def _session(self) -> None:
        self._client = client = AIOKafkaConsumer(
            **client_options(self._kafka),
            group_id=self._kafka.group,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            metadata_max_age_ms=5000,  # so that a topic made later is soon found
        )
        client.subscribe([self._kafka.input_topic], listener=self)
        probing = None
        try:
            await client.start()
            probing = asyncio.create_task(self._probe_forever(client))
            while True:
                self._turn(await client.getmany(timeout_ms=20 if client.paused() else 500))
                await asyncio.sleep(0)  # getmany() does not yield while it has data
        finally:
            self._joined = self._reachable = False
            if probing:
                probing.cancel()
            with suppress(KafkaError, TimeoutError):
                await asyncio.wait_for(client.stop(), 5)

    def _turn(self, fetched: dict[TopicPartition, list[Any]]) -> None:
        self._turned_at = time.monotonic()
        for partition, records in fetched.items():
            self._route(partition, records)
        for partition in self._client.assignment():
            full = any(worker.is_full for worker in self._served[partition])
            (self._client.pause if full else self._client.resume)(partition)
        self._drop_log.update(self.drops)
        for worker in self._workers.values():
            worker.log_drops()

    def _route(self, partition: TopicPartition, records: list[Any]) -> None:
        by_key: dict[bytes | None, list[bytes | None]] = defaultdict(list)
        for record in records:
            by_key[record.key].append(record.value)
        for key, payloads in by_key.items():
            if key is not None and (worker := self._workers.get(key)):
                self._served[partition].add(worker)
                worker.offer(payloads)
            else:
                self.drops.add(Drop.UNKNOWN_FEEDER, len(payloads), quoted(key and key.decode(errors="replace")))
        self.messages += len(records)
        self._next[partition] = records[-1].offset + 1

    async def _probe_forever(self, client: Any) -> None:
        """A silent topic and a dead broker look the same to a consumer, so ask the broker."""
        while True:
            try:
                await asyncio.wait_for(client.topics(), 2 * _PROBE_SECONDS)
                self._reachable = True
            except (KafkaError, TimeoutError):
                self._reachable = False
            await asyncio.sleep(_PROBE_SECONDS)
