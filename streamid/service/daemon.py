"""Puts the daemon together and runs it until a signal."""

import asyncio
import gc
import logging
import math
import signal
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from aiohttp import web
from aiokafka.errors import KafkaError
from threadpoolctl import threadpool_limits

from streamid.config import FeederConfig, HttpConfig, KafkaConfig, split_address
from streamid.errors import StreamidError
from streamid.service import memory
from streamid.service.broker import client_options
from streamid.service.consumer import Consumer
from streamid.service.health import Health
from streamid.service.http import make_app
from streamid.service.link import Link
from streamid.service.metrics import Metrics
from streamid.service.publisher import Publisher
from streamid.service.roster import Roster

log = logging.getLogger(__name__)

_SAVING_SECONDS = 20
_COLLECTION_SECONDS = 2  # between collections of young objects
_COLLECTION_SHARE = 0.005  # of the time, for collections of all objects, which go through every feeder's state


async def serve(kafka: KafkaConfig, http: HttpConfig, feeders: Mapping[str, FeederConfig]) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    asyncio.get_running_loop().set_exception_handler(_log_unless_from_kafka)
    client_options(kafka)  # so that a missing secret or certificate is an error at once
    threadpool_limits(1)
    memory.keep_for_reuse()
    # Threads start on demand. With two for each feeder, one that is slow never makes another wait.
    threads = ThreadPoolExecutor(2 * len(feeders) + 2, "feeder")
    publisher = Publisher(kafka, lambda worker: metrics.observe(worker))
    roster = Roster(kafka, feeders, threads, publisher)
    link = Link(kafka)
    consumer = Consumer(kafka, link, roster)
    health = Health(kafka, link, consumer, publisher, roster)
    metrics: Metrics = Metrics(health)
    server = await _listen(make_app(roster, health, metrics.registry), http)
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(link.run(consumer.run, lambda: publisher.run(consumer.commit)))]
            tasks.append(group.create_task(_collect_garbage_forever()))
            await stop.wait()
            log.info("stopping")
            await consumer.stop_reading(_SAVING_SECONDS)
            for task in tasks:
                task.cancel()
    finally:
        roster.close()
        await server.cleanup()


def _log_unless_from_kafka(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """aiokafka lets a request run on after it was given up. That it then fails is no news."""
    if not isinstance(context.get("exception"), KafkaError):
        loop.default_exception_handler(context)


async def _collect_garbage_forever() -> None:
    """By the clock. By Python's count of objects, going through the batches of records takes as long as decoding."""
    gc.freeze()
    gc.disable()
    try:
        while True:
            started = time.thread_time()
            gc.collect()
            for _ in range(math.ceil((time.thread_time() - started) / _COLLECTION_SHARE / _COLLECTION_SECONDS) or 1):
                await asyncio.sleep(_COLLECTION_SECONDS)
                gc.collect(1)
    finally:
        gc.enable()


async def _listen(app: web.Application, http: HttpConfig) -> web.AppRunner:
    server = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await server.setup()
    try:
        await web.TCPSite(server, *split_address("http.listen", http.listen)).start()
    except OSError as error:
        raise StreamidError(f"http.listen: cannot listen on {http.listen}: {error.strerror}") from None
    log.info("serving http://%s/", http.listen)
    return server
