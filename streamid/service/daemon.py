"""Puts the daemon together and runs it until a signal."""

import asyncio
import logging
import signal
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from aiohttp import web
from threadpoolctl import threadpool_limits

from streamid.config import FeederConfig, HttpConfig, KafkaConfig, split_address
from streamid.errors import StreamidError
from streamid.service.consumer import Consumer
from streamid.service.http import make_app
from streamid.service.metrics import Metrics
from streamid.service.publisher import Publisher
from streamid.service.worker import Published, Worker

log = logging.getLogger(__name__)


async def serve(kafka: KafkaConfig, http: HttpConfig, feeders: Mapping[str, FeederConfig]) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    def publish(published: Published) -> None:
        metrics.observe(published)
        publisher.offer(published)

    # Threads start on demand. With two for each feeder, one that is slow never makes another wait.
    with threadpool_limits(1), ThreadPoolExecutor(2 * len(feeders), "feeder") as threads:
        workers = {name: Worker(name, config, threads, publish) for name, config in feeders.items()}
        consumer, publisher = Consumer(kafka, workers.values()), Publisher(kafka)
        metrics = Metrics(consumer, publisher, list(workers.values()))
        app = make_app(workers, metrics.registry, consumer.not_alive, lambda: consumer.not_ready() or publisher.failure)
        server = await _listen(app, http)
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [
                    *map(group.create_task, [consumer.run(), publisher.run(), *(w.run() for w in workers.values())])
                ]
                await stop.wait()
                log.info("stopping")
                for task in tasks:
                    task.cancel()
        finally:
            await server.cleanup()


async def _listen(app: web.Application, http: HttpConfig) -> web.AppRunner:
    server = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await server.setup()
    try:
        await web.TCPSite(server, *split_address("http.listen", http.listen)).start()
    except OSError as error:
        raise StreamidError(f"http.listen: cannot listen on {http.listen}: {error.strerror}") from None
    log.info("serving http://%s/", http.listen)
    return server
