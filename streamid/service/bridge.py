"""From PMUs and concentrators that speak C37.118.2 to the input topic."""

import asyncio
import logging
import signal
import socket
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress

import msgspec
from aiokafka import AIOKafkaProducer

from streamid.config import DeviceConfig, KafkaConfig, split_address
from streamid.formats.c37118.decoder import Decoder
from streamid.formats.c37118.frames import Command, command
from streamid.formats.drops import Drops
from streamid.formats.messages import Message
from streamid.service.broker import RETRY_SECONDS, TRANSIENT, client_options, create_topics, started
from streamid.service.logs import DropLog

log = logging.getLogger(__name__)

_MOST_WAITING = 1_000_000  # messages kept while Kafka is away
_BATCH = 5000
_ASK_AGAIN_SECONDS = 1


class Outbox:
    """A device cannot be asked to repeat itself, so its messages wait here while the broker is away."""

    def __init__(self, kafka: KafkaConfig) -> None:
        self._kafka = kafka
        self._waiting: deque[tuple[bytes, bytes]] = deque()
        self._sending: list[tuple[bytes, bytes]] = []
        self._lost = 0

    def put(self, feeder: str, messages: list[Message]) -> None:
        self._waiting += ((feeder.encode(), msgspec.json.encode(message)) for message in messages)
        while len(self._waiting) > _MOST_WAITING:
            self._waiting.popleft()
            self._lost += 1
            log.error("Kafka has been away too long: %d messages lost so far", self._lost)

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
                    while True:  # A batch that failed is sent again whole; the daemon drops the repeats.
                        self._sending = self._sending or [
                            self._waiting.popleft() for _ in range(min(_BATCH, len(self._waiting)))
                        ]
                        await asyncio.gather(
                            *[await producer.send(kafka.input_topic, value, key) for key, value in self._sending]
                        )
                        self._sending = []
                        await asyncio.sleep(0 if self._waiting else 0.02)
            except TRANSIENT as error:
                log.error("cannot write to Kafka at %s, and will keep trying: %s", kafka.bootstrap, error)
            await asyncio.sleep(RETRY_SECONDS)


async def bridge(kafka: KafkaConfig, devices: Mapping[str, DeviceConfig]) -> None:
    client_options(kafka)  # so that a missing secret or certificate is an error at once
    stop, outbox = asyncio.Event(), Outbox(kafka)
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with asyncio.TaskGroup() as group:
        sending = group.create_task(outbox.run())
        listening = [group.create_task(_follow(name, device, outbox)) for name, device in devices.items()]
        await stop.wait()
        for task in listening:
            task.cancel()
        try:
            await asyncio.wait_for(outbox.drained(), 10)
        except TimeoutError:
            log.warning("stopping with messages that Kafka has not taken")
        sending.cancel()


async def _follow(name: str, device: DeviceConfig, outbox: Outbox) -> None:
    drops, drop_log, last_problem = Drops(), DropLog(f"device {name}"), None
    while True:
        decoder = Decoder(drops)
        try:
            with await _connect(device) as connection:
                await _listen(name, device, connection, decoder, outbox, lambda: drop_log.update(drops))
        except OSError as error:
            problem = error.strerror or str(error) or f"nothing for {device.timeout:g} s"
            if problem != last_problem or decoder.configured:
                log.warning("device %s at %s: %s; will keep trying", name, device.address, problem)
            last_problem = problem
        await asyncio.sleep(RETRY_SECONDS)


async def _connect(device: DeviceConfig) -> socket.socket:
    loop, kind = asyncio.get_running_loop(), socket.SOCK_STREAM if device.protocol == "tcp" else socket.SOCK_DGRAM
    family, *_, address = (await loop.getaddrinfo(*split_address("address", device.address), type=kind))[0]
    connection = socket.socket(family, kind)
    try:
        connection.setblocking(False)
        if device.protocol == "udp-listen":
            connection.bind(address)
        else:
            await asyncio.wait_for(loop.sock_connect(connection, address), device.timeout)
    except BaseException:
        connection.close()
        raise
    return connection


async def _listen(
    name: str,
    device: DeviceConfig,
    connection: socket.socket,
    decoder: Decoder,
    outbox: Outbox,
    tick: Callable[[], None],
) -> None:
    loop, asked, heard, running = asyncio.get_running_loop(), -1e9, time.monotonic(), False

    async def tell(what: Command) -> None:
        if device.protocol != "udp-listen":
            await loop.sock_sendall(connection, command(device.idcode, what, int(time.time())))

    # A device that sends unasked repeats its configuration only once a minute.
    while device.protocol == "udp-listen" or time.monotonic() - heard < device.timeout:
        if decoder.wants_configuration and time.monotonic() - asked > _ASK_AGAIN_SECONDS:
            asked = time.monotonic()
            await tell(Command.SEND_CFG3 if device.configuration_frame == 3 else Command.SEND_CFG2)
        if decoder.configured and not running:
            log.info("device %s: connected, with %d channels", name, len(decoder.kinds))
            running = True
            await tell(Command.START)
        with suppress(TimeoutError):
            async with asyncio.timeout(_ASK_AGAIN_SECONDS):
                data = await loop.sock_recv(connection, 1 << 16)
            if not data and device.protocol == "tcp":
                raise ConnectionError("it closed the connection")
            outbox.put(device.feeder, decoder.feed(data, final=device.protocol != "tcp"))
            heard = time.monotonic()
            await asyncio.sleep(0)
        tick()
    raise TimeoutError
