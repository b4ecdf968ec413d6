"""Snapshots in the compacted state topic.

A snapshot is cut into records that fit a broker's default limit. Each has a key of its own, so neither a crash in
mid-write nor a daemon that was replaced can spoil a snapshot that is whole. Old ones are deleted by tombstones.
"""

import json
import uuid
import zlib
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import msgspec
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.errors import RequestTimedOutError

from streamid.config import KafkaConfig
from streamid.service.broker import client_options, create_topics, started

CHUNK_BYTES = 900_000
_VERSION = 1

# Small segments let the broker compact soon, which keeps a restart quick.
SETTINGS = {
    "cleanup.policy": "compact",
    "segment.bytes": str(64 << 20),
    "segment.ms": "3600000",
    "delete.retention.ms": "3600000",
    "min.cleanable.dirty.ratio": "0.1",
}


class Position(msgspec.Struct, frozen=True):
    """Where a feeder's input goes on. `fingerprint` is that of the record before, by which the topic is known."""

    partition: int
    offset: int
    fingerprint: int | None = None


class Header(msgspec.Struct, frozen=True):
    epoch: int  # goes up when offsets start anew: at a reset, an import, or a recreated topic
    sequence: int  # counts the snapshots of an epoch
    position: Position | None  # None: wherever the feeder's oldest message is

    @property
    def rank(self) -> tuple[int, int, int]:
        """The higher, the newer. Of two daemons' snapshots the one that has read further wins."""
        return self.epoch, self.position.offset if self.position else -1, self.sequence


class _Chunk(msgspec.Struct):
    header: Header
    count: int
    data: bytes


@dataclass
class Stored:
    """One snapshot, as far as its records were found."""

    keys: list[bytes] = field(default_factory=list)
    header: Header | None = None
    count: int = 0
    chunks: dict[int, bytes] = field(default_factory=dict)
    damaged: bool = False
    newer_format: bool = False

    @property
    def snapshot(self) -> bytes | None:
        whole = self.header and not self.damaged and len(self.chunks) == self.count
        return b"".join(self.chunks[k] for k in range(self.count)) if whole else None


@dataclass
class Shelf:
    """What the state topic holds for a feeder, the newest snapshot first."""

    own: list[Stored] = field(default_factory=list)
    elsewhere: set[tuple[str, str]] = field(default_factory=set)  # other groups and input topics that have it


def fingerprint(record: Any) -> int:
    return zlib.crc32(b"%d %b" % (record.timestamp, record.value or b""))


async def write(producer: Any, kafka: KafkaConfig, feeder: str, header: Header, snapshot: bytes) -> list[bytes]:
    """Write a snapshot, and return its records' keys."""
    identity, starts, keys = uuid.uuid4().hex[:16], range(0, len(snapshot), CHUNK_BYTES), []
    for index, start in enumerate(starts):
        body = msgspec.msgpack.encode(_Chunk(header, len(starts), snapshot[start : start + CHUNK_BYTES]))
        keys.append(json.dumps([kafka.group, kafka.input_topic, feeder, identity, index]).encode())
        await producer.send_and_wait(
            kafka.state_topic, bytes([_VERSION]) + zlib.crc32(body).to_bytes(4) + body, keys[-1]
        )
    return keys


async def delete(producer: Any, kafka: KafkaConfig, keys: list[bytes]) -> None:
    for sent in [await producer.send(kafka.state_topic, None, key) for key in keys]:
        await sent


async def read(kafka: KafkaConfig, feeders: set[str]) -> dict[str, Shelf]:
    """Everything that was written for these feeders before now."""
    await create_topics(kafka, {kafka.state_topic: SETTINGS})
    async with started(AIOKafkaProducer(**client_options(kafka), acks="all")) as producer:
        # A record of our own marks the end, which not every broker reports rightly.
        marks = [
            await producer.send_and_wait(kafka.state_topic, b"", b"mark", partition)
            for partition in await producer.partitions_for(kafka.state_topic)
        ]
    ends = {TopicPartition(mark.topic, mark.partition): mark.offset for mark in marks}
    live: dict[bytes, bytes] = {}
    shelves: dict[str, Shelf] = {name: Shelf() for name in feeders}
    async with started(AIOKafkaConsumer(**client_options(kafka), auto_offset_reset="earliest")) as consumer:
        consumer.assign(list(ends))
        while ends:
            if not (fetched := await consumer.getmany(*ends, timeout_ms=round(2000 * kafka.session_timeout))):
                raise RequestTimedOutError(f"reading {kafka.state_topic}")
            for partition, records in fetched.items():
                for record in records:
                    _note(kafka, record, shelves, live)
                if records[-1].offset >= ends[partition]:
                    del ends[partition]

    found: dict[tuple[str, str], Stored] = defaultdict(Stored)
    for key, value in live.items():
        _, _, feeder, identity, index = json.loads(key)
        add_chunk(found[feeder, identity], key, index, value)
    for (feeder, _), stored in sorted(found.items(), key=lambda each: each[1].header.rank if each[1].header else (-1,)):
        shelves[feeder].own.insert(0, stored)
    return shelves


def _note(kafka: KafkaConfig, record: Any, shelves: dict[str, Shelf], live: dict[bytes, bytes]) -> None:
    with suppress(ValueError, TypeError, KeyError):
        group, topic, feeder, _, _ = json.loads(record.key)
        if (group, topic) != (kafka.group, kafka.input_topic):
            shelves[feeder].elsewhere.add((group, topic))
        elif record.value is None:
            del live[record.key]
        elif feeder in shelves:
            live[record.key] = record.value


def add_chunk(stored: Stored, key: bytes, index: int, value: bytes) -> None:
    stored.keys.append(key)
    if zlib.crc32(value[5:]).to_bytes(4) != value[1:5] or len(value) == 5:
        stored.damaged = True
    elif value[0] > _VERSION:
        stored.newer_format = True
    else:
        chunk = msgspec.msgpack.decode(value[5:], type=_Chunk)
        stored.header, stored.count, stored.chunks[index] = chunk.header, chunk.count, chunk.data
