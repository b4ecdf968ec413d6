"""Messages to a Kafka topic, at the pace of their own time or flat out."""

import asyncio
import math
import time
from collections.abc import Iterator

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError
from aiokafka.partitioner import DefaultPartitioner

from streamid.config import KafkaConfig
from streamid.errors import StreamidError
from streamid.service.broker import client_options, create_topics, started
from streamid_sim.delivery import Timed

_TICK = 0.02  # seconds between sends, at least
_LONGEST_GAP = 3600  # a longer step in the data's time is a gap or a wrong clock, and is not waited for


class Pace:
    """Maps the data's time to the wall clock. `speed` may be changed at any time, and may be infinite."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self._data = math.nan
        self._wall = 0.0

    def delay(self, t: float) -> float:
        """How long to wait before a message that is due at `t`."""
        step = t - self._data
        if not abs(step) <= _LONGEST_GAP:
            self._data, self._wall = t, max(self._wall, time.monotonic())
        elif step > 0:
            self._data, self._wall = t, self._wall + step / self.speed
        return self._wall - time.monotonic()


async def send(kafka: KafkaConfig, feeder: str, batches: Iterator[list[Timed]], pace: Pace) -> int:
    """Send everything in order, keyed by the feeder, and return the number of messages."""
    try:
        await create_topics(kafka, {kafka.input_topic: {}})
        async with started(AIOKafkaProducer(**client_options(kafka), acks="all", max_batch_size=1 << 19)) as producer:
            return await _send(producer, kafka.input_topic, feeder.encode(), batches, pace)
    except KafkaError as error:
        raise StreamidError(f"cannot write to Kafka at {kafka.bootstrap}: {error}") from None


async def _send(producer: AIOKafkaProducer, topic: str, key: bytes, batches: Iterator[list[Timed]], pace: Pace) -> int:
    partitions = sorted(await producer.partitions_for(topic))
    partition = DefaultPartitioner()(key, partitions, partitions)
    records, sent = producer.create_batch(), 0

    async def flush() -> None:
        nonlocal records
        if records.record_count():
            await (await producer.send_batch(records, topic, partition=partition))
            records = producer.create_batch()

    while (batch := await asyncio.to_thread(next, batches, None)) is not None:
        for due, message in batch:
            if pace.speed < math.inf and (delay := pace.delay(due)) > _TICK:
                await asyncio.gather(flush(), asyncio.sleep(delay))
            while records.append(key=key, value=message, timestamp=None) is None:
                await flush()
        await flush()
        sent += len(batch)
    return sent
