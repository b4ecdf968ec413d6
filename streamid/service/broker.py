"""What every Kafka client here shares."""

import asyncio
import logging
import os
import ssl
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.conn import collect_hosts, create_conn
from aiokafka.errors import (
    KafkaError,
    MessageSizeTooLargeError,
    NoError,
    RecordListTooLargeError,
    TopicAlreadyExistsError,
    for_code,
)
from aiokafka.protocol.metadata import MetadataRequest

from streamid.config import KafkaConfig
from streamid.errors import StreamidError
from streamid.service import internals
from streamid.service.problems import BrokerProblem, describe, problem_connecting

log = logging.getLogger(__name__)

# What the broker or the way to it can cause, and what a secret that is being replaced can.
TRANSIENT = (KafkaError, OSError, StreamidError)
TOO_LARGE = (MessageSizeTooLargeError, RecordListTooLargeError)
RETRY_SECONDS = 1
_STOP_SECONDS = 3

_stopping: set[asyncio.Task[None]] = set()  # The event loop does not keep a task alive.


def client_options(kafka: KafkaConfig) -> dict[str, Any]:
    """Secrets and certificates are read anew for each connection, so they can be rotated."""
    options: dict[str, Any] = {
        "bootstrap_servers": kafka.servers,
        "client_id": "streamid",
        "request_timeout_ms": round(1000 * max(2 * kafka.session_timeout, 5)),
        "security_protocol": kafka.security_protocol,
    }
    if "SSL" in kafka.security_protocol:
        options["ssl_context"] = _ssl_context(kafka)
    if "SASL" in kafka.security_protocol:
        options["sasl_mechanism"], options["sasl_plain_username"] = kafka.sasl_mechanism, kafka.sasl_username
        options["sasl_plain_password"] = _secret(kafka, "sasl_password")
    return options


def input_options(kafka: KafkaConfig) -> dict[str, Any]:
    """For a consumer of the input. It passes over aborted transactions, and raises rather than skip any message."""
    return client_options(kafka) | {"isolation_level": "read_committed", "auto_offset_reset": "none"}


def credentials(kafka: KafkaConfig) -> int:
    """A number that changes when a secret or a certificate is replaced."""
    files = filter(None, [kafka.ssl_cafile, kafka.ssl_certfile, kafka.ssl_keyfile, kafka.sasl_password_file])
    return hash(tuple(Path(file).read_bytes() for file in files))


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """A consumer, producer or admin client, running for the length of the block and no longer."""
    try:
        await client.start()
        yield client
    finally:
        _stopping.add(task := asyncio.create_task(_stop(client)))
        task.add_done_callback(_stopping.discard)
        await asyncio.shield(task)


async def _stop(client: Any) -> None:
    """While the broker is away, a client's own way to stop can hang, or end half-way by cancelling itself."""
    tasks = internals.background_tasks(client)
    orderly = client.close if isinstance(client, AIOKafkaAdminClient) else client.stop
    for stop in (orderly, internals.connections(client).close):
        tasks.append(stopping := asyncio.create_task(stop()))
        await asyncio.wait([stopping], timeout=_STOP_SECONDS)
        for task in {*tasks, *internals.background_tasks(client)}:
            task.cancel()
            task.add_done_callback(lambda task: task.cancelled() or task.exception())


async def reach(kafka: KafkaConfig) -> None:
    """Log in, or raise a BrokerProblem that says why not. A client of aiokafka's only says that it failed."""
    brokers = await _ask_any(kafka, [(host, port) for host, port, _ in collect_hosts(kafka.servers)])
    try:
        await _ask_any(kafka, brokers)
    except BrokerProblem as problem:
        address = "{}:{}".format(*brokers[-1])
        raise BrokerProblem(f"it sends clients on to {address} ({problem}): check its advertised.listeners") from None


async def _ask_any(kafka: KafkaConfig, addresses: Iterable[tuple[str, int]]) -> list[tuple[str, int]]:
    """The brokers of the cluster, from the first of these addresses that answers."""
    options, problem = client_options(kafka), BrokerProblem("it is still starting", answered=False)
    del options["bootstrap_servers"]
    for host, port in addresses:
        try:
            connection = await create_conn(host, port, **options)
            try:
                if brokers := (await connection.send(MetadataRequest([]))).brokers:
                    return [(host, port) for _, host, port, *_ in brokers]
            finally:
                connection.close()
        except (KafkaError, OSError) as error:
            problem = problem_connecting(kafka, error)
    raise problem


async def sample_topic(kafka: KafkaConfig, most: int) -> list[Any]:
    """The oldest records of the input topic."""
    records: list[Any] = []
    try:
        await reach(kafka)
        options = input_options(kafka) | {"auto_offset_reset": "earliest"}
        async with started(AIOKafkaConsumer(kafka.input_topic, **options)) as reader:
            deadline = time.monotonic() + 10
            while (
                len(records) < most and time.monotonic() < deadline and (more := await reader.getmany(timeout_ms=3000))
            ):
                records += chain.from_iterable(more.values())
    except (KafkaError, TimeoutError) as error:
        raise StreamidError(describe(kafka, error)) from None
    return records


def _ssl_context(kafka: KafkaConfig) -> ssl.SSLContext:
    key = "ssl_cafile"
    try:
        context = ssl.create_default_context(cafile=kafka.ssl_cafile)
        if kafka.ssl_certfile:
            key = "ssl_certfile, with its key and password"
            context.load_cert_chain(kafka.ssl_certfile, kafka.ssl_keyfile, _secret(kafka, "ssl_key_password") or "")
    except OSError as error:
        raise StreamidError(f"kafka.{key}: cannot be loaded: {error.strerror}") from None
    return context


def _secret(kafka: KafkaConfig, key: str) -> str | None:
    """The errors do not repeat the setting, in case it holds the secret itself."""
    if variable := getattr(kafka, f"{key}_env"):
        if not (secret := os.environ.get(variable)):
            raise StreamidError(f"kafka.{key}_env: expected the name of an environment variable that is set")
        return secret
    if path := getattr(kafka, f"{key}_file"):
        try:
            return Path(path).read_text("utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeDecodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "not UTF-8"
            raise StreamidError(f"kafka.{key}_file: cannot be read: {cause}") from None
    return None


async def create_topics(kafka: KafkaConfig, topics: Mapping[str, dict[str, str]]) -> None:
    """Create those of the topics that are missing, with the given settings, where the broker allows it."""
    await reach(kafka)
    async with started(AIOKafkaAdminClient(**client_options(kafka))) as admin:
        for name in set(topics) - set(await admin.list_topics()):
            await create_topic(admin, name, topics[name])


async def create_topic(admin: Any, name: str, settings: dict[str, str]) -> None:
    topic = NewTopic(name, 1, 1, topic_configs=settings)
    topic.num_partitions = topic.replication_factor = -1  # the broker's defaults, which NewTopic refuses
    for _, code, *_ in (await admin.create_topics([topic])).topic_errors:
        if for_code(code) not in (NoError, TopicAlreadyExistsError):
            refusal = for_code(code).__name__
            log.error("cannot create the topic %s (%s): create it by hand", name, refusal, extra={"subject": name})
