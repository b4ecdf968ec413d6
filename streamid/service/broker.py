"""What every Kafka client here shares."""

import asyncio
import logging
import os
import ssl
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError, NoError, TopicAlreadyExistsError, for_code

from streamid.config import KafkaConfig
from streamid.errors import StreamidError

log = logging.getLogger(__name__)

# What the broker or the way to it can cause, and what a secret that is being replaced can.
TRANSIENT = (KafkaError, OSError, StreamidError)
RETRY_SECONDS = 1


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


@asynccontextmanager
async def started(client: Any) -> AsyncIterator[Any]:
    """A consumer or producer, running for the length of the block. Stopping one can hang while the broker is away."""
    try:
        await client.start()
        yield client
    finally:
        stopping = asyncio.create_task(client.stop())  # a task of its own, since it may also end by cancelling itself
        stopping.add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.wait([stopping], timeout=3)
        stopping.cancel()


async def sample_topic(kafka: KafkaConfig, most: int) -> list[Any]:
    """The oldest records of the input topic."""
    records: list[Any] = []
    try:
        async with started(
            AIOKafkaConsumer(kafka.input_topic, **client_options(kafka), auto_offset_reset="earliest")
        ) as reader:
            deadline = time.monotonic() + 10
            while (
                len(records) < most and time.monotonic() < deadline and (more := await reader.getmany(timeout_ms=3000))
            ):
                records += chain.from_iterable(more.values())
    except KafkaError as error:
        raise StreamidError(f"cannot read {kafka.input_topic} at {kafka.bootstrap}: {error}") from None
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
    admin = AIOKafkaAdminClient(**client_options(kafka))
    try:
        await admin.start()
        for name in set(topics) - set(await admin.list_topics()):
            topic = NewTopic(name, 1, 1, topic_configs=topics[name])
            topic.num_partitions = topic.replication_factor = -1  # the broker's defaults, which NewTopic refuses
            for _, code, *_ in (await admin.create_topics([topic])).topic_errors:
                if for_code(code) not in (NoError, TopicAlreadyExistsError):
                    log.warning("cannot create the topic %s (%s): create it by hand", name, for_code(code).__name__)
    finally:
        await admin.close()
