"""From PMUs and concentrators that speak C37.118.2 to the input topic."""

import asyncio
import logging
import signal
from collections import deque
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import msgspec
from aiokafka import AIOKafkaProducer

from streamid.config import DeviceConfig, KafkaConfig
from streamid.formats.c37118.decoder import as_messages
from streamid.formats.c37118.frames import idcode_of
from streamid.formats.c37118.repeater import Repeater
from streamid.formats.c37118.streams import Described
from streamid.service.broker import RETRY_SECONDS, TRANSIENT, client_options, create_topics, started
from streamid.service.devices import follow

log = logging.getLogger(__name__)

_MOST_WAITING, _BATCH = 1_000_000, 5000  # readings of one PMU at one instant
_GATHER_SECONDS = 0.1  # A device's frames are read more cheaply together.


class _Frame(NamedTuple):
    device: DeviceConfig
    described: Described

    @property
    def pmus(self) -> int:
        return len(self.described[1].configuration.pmus)


class Outbox:
    """A device cannot be asked to repeat itself, so its frames wait here while the broker is away."""

    def __init__(self, kafka: KafkaConfig) -> None:
        self._kafka = kafka
        self._waiting: deque[_Frame] = deque()
        self._sending: list[_Frame] = []
        self._load = self._lost = 0

    def put(self, device: DeviceConfig, described: list[Described]) -> None:
        frames = [_Frame(device, each) for each in described]
        self._waiting += frames
        self._load += sum(frame.pmus for frame in frames)
        while self._load > _MOST_WAITING:
            self._take()
            self._lost += 1
            log.error("Kafka has been away too long: %d frames lost so far", self._lost)

    async def drained(self) -> None:
        while self._waiting or self._sending:  # noqa: ASYNC110
            await asyncio.sleep(0.05)

    async def run(self) -> None:
        kafka = self._kafka
        while True:
            try:
                await create_topics(kafka, {kafka.input_topic: {}})
                async with started(
                    AIOKafkaProducer(**client_options(kafka), acks="all", max_batch_size=1 << 19)
                ) as producer:
                    await self._send_forever(producer)
            except TRANSIENT as error:
                log.error("cannot write to Kafka at %s, and will keep trying: %s", kafka.bootstrap, error)
            await asyncio.sleep(RETRY_SECONDS)

    async def _send_forever(self, producer: AIOKafkaProducer) -> None:
        """A batch that failed is sent again whole, with its configurations. The daemon drops the repeats."""
        topic, repeater = self._kafka.input_topic, Repeater()
        while True:
            self._sending = self._sending or self._take_batch()
            await asyncio.gather(*[await producer.send(topic, value, key) for key, value in self._records(repeater)])
            self._sending = []
            await asyncio.sleep(0 if self._load >= _BATCH else _GATHER_SECONDS)

    def _records(self, repeater: Repeater) -> Iterator[tuple[bytes, bytes]]:
        messages = iter(as_messages([each.described for each in self._sending if each.device.format == "json"]))
        for device, (_, layout, frame) in self._sending:
            key = device.feeder.encode()
            if device.format == "json":
                yield from ((key, msgspec.json.encode(message)) for message in next(messages))
            else:
                yield from ((key, value) for value in repeater.values((key, idcode_of(frame)), layout.frames, frame))

    def _take_batch(self) -> list[_Frame]:
        batch, rest = [], max(self._load - _BATCH, 0)
        while self._load > rest:
            batch.append(self._take())
        return batch

    def _take(self) -> _Frame:
        self._load -= self._waiting[0].pmus
        return self._waiting.popleft()


async def bridge(kafka: KafkaConfig, devices: Mapping[str, DeviceConfig]) -> None:
    client_options(kafka)  # so that a missing secret or certificate is an error at once
    stop, outbox = asyncio.Event(), Outbox(kafka)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with asyncio.TaskGroup() as group:
        sending = group.create_task(outbox.run())
        listening = [group.create_task(follow(name, each, partial(outbox.put, each))) for name, each in devices.items()]
        await stop.wait()
        for task in listening:
            task.cancel()
        try:
            await asyncio.wait_for(outbox.drained(), 10)
        except TimeoutError:
            log.warning("stopping with messages that Kafka has not taken")
        sending.cancel()
