"""Snapshots in the compacted state topic.

A snapshot is cut into records that fit the topic's limit. Each has a key of its own, so neither a crash in
mid-write nor a daemon that was replaced can spoil a snapshot that is whole. Old ones are deleted by tombstones.
"""

import asyncio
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
from streamid.service.broker import TOO_LARGE, client_options, started
from streamid.service.problems import about_topic

CHUNK_BYTES = 900_000
_SMALLEST_CHUNK = 1000
_VERSION = 1


class Position(msgspec.Struct, frozen=True):
    """Where a feeder's input goes on, and how to know the topic again.

    `fingerprint` is that of the last record that was read. Without one, the topic began at `anchor`.
    """

    partition: int
    offset: int
    fingerprint: int | None = None
    skipped: int = 0  # offsets since then that held only markers of transactions, or aborted records

    @property
    def anchor(self) -> int:
        """The offset after the last record that was read."""
        return self.offset - self.skipped

    def skip_to(self, offset: int) -> "Position":
        return Position(self.partition, offset, self.fingerprint, offset - self.anchor)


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


class Writer:
    def __init__(self, kafka: KafkaConfig) -> None:
        self._kafka = kafka
        self._chunk_bytes = CHUNK_BYTES
        self._litter: list[bytes] = []  # the keys of snapshots that were begun and not finished

    async def write(self, producer: Any, feeder: str, header: Header, snapshot: bytes) -> list[bytes]:
        """Write a snapshot, in records as small as the topic demands, and return their keys."""
        while True:
            await self.delete(producer, self._litter)
            self._litter = []
            try:
                return await self._write(producer, feeder, header, snapshot)
            except TOO_LARGE:
                if (size := min(self._chunk_bytes, len(snapshot)) // 2) < _SMALLEST_CHUNK:
                    raise
                self._chunk_bytes = size

    async def delete(self, producer: Any, keys: list[bytes]) -> None:
        await asyncio.gather(*[await producer.send(self._kafka.state_topic, None, key) for key in keys])

    async def _write(self, producer: Any, feeder: str, header: Header, snapshot: bytes) -> list[bytes]:
        kafka, size, identity = self._kafka, self._chunk_bytes, uuid.uuid4().hex[:16]
        starts = range(0, len(snapshot), size)
        for index, start in enumerate(starts):
            body = msgspec.msgpack.encode(_Chunk(header, len(starts), snapshot[start : start + size]))
            self._litter.append(key := json.dumps([kafka.group, kafka.input_topic, feeder, identity, index]).encode())
            await producer.send_and_wait(
                kafka.state_topic, bytes([_VERSION]) + zlib.crc32(body).to_bytes(4) + body, key
            )
        keys, self._litter = self._litter, []
        return keys


def new_producer(kafka: KafkaConfig) -> Any:
    """A topic's limit applies to a whole batch, so tombstones go in batches no larger than the smallest record."""
    return AIOKafkaProducer(**client_options(kafka), acks="all", max_batch_size=_SMALLEST_CHUNK)


async def read(kafka: KafkaConfig, feeders: set[str]) -> dict[str, Shelf]:
    """Everything that was written for these feeders before now."""
    with about_topic(kafka, kafka.state_topic):
        return await _read(kafka, feeders)


async def _read(kafka: KafkaConfig, feeders: set[str]) -> dict[str, Shelf]:
    async with started(new_producer(kafka)) as producer:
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
