"""Writes each feeder's newest result to the estimates topic, however long the broker is away."""

import asyncio
import logging
from contextlib import suppress

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from streamid.config import KafkaConfig
from streamid.service.broker import client_options, create_topics
from streamid.service.worker import Published

log = logging.getLogger(__name__)

LARGEST_RECORD = 1_000_000  # a broker's default limit is 1 MiB, with its headers
_RETRY_SECONDS = 2

# Compaction keeps each feeder's last result for good, and the lag keeps a week of history.
_ESTIMATES_SETTINGS = {"cleanup.policy": "compact", "min.compaction.lag.ms": str(7 * 86400 * 1000)}


class Publisher:
    def __init__(self, kafka: KafkaConfig) -> None:
        self._kafka = kafka
        self._pending: dict[str, Published] = {}
        self._has_work = asyncio.Event()
        self.failure: str | None = f"not yet connected to Kafka at {kafka.bootstrap}"
        self.published = 0
        self.errors = 0

    def offer(self, published: Published) -> None:
        self._pending[published.result.feeder] = published
        self._has_work.set()

    async def run(self) -> None:
        while True:
            try:
                await self._session()
            except (KafkaError, OSError) as error:
                self.errors += 1
                self.failure = f"cannot write to {self._kafka.estimates_topic}: {error}"
                log.error("%s; will keep trying", self.failure)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _session(self) -> None:
        await create_topics(self._kafka, {self._kafka.estimates_topic: _ESTIMATES_SETTINGS})
        producer = AIOKafkaProducer(**client_options(self._kafka), acks="all")
        try:
            await producer.start()
            while True:
                while self._pending:
                    name, published = next(iter(self._pending.items()))
                    await producer.send_and_wait(self._kafka.estimates_topic, fitted(published), key=name.encode())
                    self.published += 1
                    if (newest := self._pending.pop(name)) is not published:
                        self._pending[name] = newest
                self.failure = None
                self._has_work.clear()
                await self._has_work.wait()
        finally:
            with suppress(KafkaError, TimeoutError):
                await asyncio.wait_for(producer.stop(), 5)


def fitted(published: Published) -> bytes:
    """The document, less as many matrices as it takes to fit in one record, from the last: they are listed best first."""
    result, document, omit = published.result, published.document, []
    for name in reversed(result.estimates):
        if len(document) > LARGEST_RECORD:
            omit.append(name)
            document = result.to_json(omit)
    return document
