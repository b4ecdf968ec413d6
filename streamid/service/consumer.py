"""Membership of the consumer group, and the reading of the input topic.

Each snapshot holds its own offset, so the group's committed offsets are only for monitoring, and to spare a feeder
that has had no message yet the search through the whole topic.
"""

import asyncio
import logging
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError

from streamid.config import KafkaConfig
from streamid.service import internals
from streamid.service.broker import RETRY_SECONDS, TRANSIENT, client_options, input_options, started
from streamid.service.link import Link, log_failure
from streamid.service.problems import describe
from streamid.service.roster import Roster
from streamid.service.store import Position
from streamid.service.worker import Worker

log = logging.getLogger(__name__)

_PROBE_SECONDS = 2
_FETCH_BYTES, _FETCH_MILLISECONDS = 4 << 20, 100  # A fetch costs time for each feeder, so it waits for either.
_BRIEF_SECONDS = 0.5
_SLOW_SECONDS = 2  # after which a feeder is left to catch up on its own
_NEWCOMER_SECONDS, _BLOCKED_SECONDS = 15, 30  # until the state topic is looked at again


class Consumer(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, kafka: KafkaConfig, link: Link, roster: Roster) -> None:
        self._kafka, self._link, self._roster = kafka, link, roster
        # Committed with each offset. Messages before it were passed over only as far as these feeders go.
        self._looked_for = f"feeders {zlib.crc32(repr(sorted(roster.feeders)).encode()):08x}"
        self._client: Any = None
        self._next: dict[int, int] = {}  # for each partition that is being read
        self._oldest: dict[int, int] = {}
        self._ends: dict[int, int] = {}  # up to the first transaction that is still open
        self._generation = self._restored = 0
        self._member = False
        self._well_at = self._refreshed_at = time.monotonic()
        self.failure: str | None = None  # what ended the last session, until one gets as far as reading

    @property
    def is_reading(self) -> bool:
        return self._member and self._restored == self._generation

    def stall(self) -> str | None:
        idle = time.monotonic() - self._well_at
        return f"the consumer has made no progress for {idle:.0f} s" if idle > self._kafka.stall_timeout else None

    def is_topic_empty(self) -> bool:
        return (
            self.is_reading
            and not self._is_shared()
            and all(self._ends[partition] <= oldest for partition, oldest in self._oldest.items())
        )

    def lag(self) -> dict[int, int]:
        """For each partition, the messages that its slowest feeder has yet to work through."""
        lag = {}
        for partition, offset in self._next.items():
            end = max(self._ends.get(partition, 0), offset)
            behind = (end - w.position.offset + w.backlog for w in self._roster.on(partition) if w.position)
            lag[partition] = max(end - offset, *behind, 0)
        return lag

    async def commit(self) -> bool:
        """Commit the offsets up to which the states are saved. The group accepts that only from a current member."""
        if not self.is_reading:
            return False
        offsets = {
            self._partition(partition): (
                min([offset, *map(_saved_offset, self._roster.on(partition))]),
                self._looked_for,
            )
            for partition, offset in self._next.items()
        }
        try:
            async with asyncio.timeout(self._kafka.session_timeout):
                await self._client.commit(offsets)
        except (KafkaError, TimeoutError):
            return False
        return self.is_reading

    async def run(self) -> None:
        self.failure = None
        while True:
            try:
                await self._session()
            except* TRANSIENT as errors:
                self.failure = describe(self._kafka, errors)
                log_failure(self.failure)
            await asyncio.sleep(RETRY_SECONDS)

    async def stop_reading(self, seconds: float) -> None:
        """Save every feeder, so that the next owner takes it over whole. A broker that is away is not waited for."""
        self._generation += 1
        self._member = False
        if self._client:
            self._client.pause(*self._client.assignment())
        saving, deadline = asyncio.create_task(self._roster.save()), time.monotonic() + seconds
        try:
            while not saving.done() and (left := deadline - time.monotonic()) > 0:
                await asyncio.wait([saving], timeout=min(left, _PROBE_SECONDS))
                if self._link.problem:
                    break
        finally:
            unfinished = saving.cancel()
        if unfinished:
            log.warning("not every state could be saved in time; the next owner will reread from the last that was")

    async def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        await self.stop_reading(self._kafka.session_timeout / 2)

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        # aiokafka only logs what a listener raises, so the restoring is left to the main loop.
        for each in assigned:
            self._client.pause(each)
            self._client.seek(each, 0)  # or it would look for a committed offset, and raise if there is none
        self._generation += 1
        self._member = True

    async def _session(self) -> None:
        kafka = self._kafka
        await self._wait_for_topic()
        client = self._client = AIOKafkaConsumer(
            **input_options(kafka),
            fetch_min_bytes=_FETCH_BYTES,
            max_partition_fetch_bytes=_FETCH_BYTES,
            fetch_max_wait_ms=_FETCH_MILLISECONDS,
            metadata_max_age_ms=3000,
            group_id=kafka.group,
            enable_auto_commit=False,
            session_timeout_ms=round(1000 * kafka.session_timeout),
            heartbeat_interval_ms=round(100 * kafka.session_timeout),
            max_poll_interval_ms=2**31 - 1,  # one that misses it may never rejoin
        )
        client.subscribe([kafka.input_topic], listener=self)
        try:
            async with started(client), asyncio.TaskGroup() as tasks:
                internals.return_plain_records(client)
                tasks.create_task(self._probe_forever())
                tasks.create_task(self._catch_up_forever())
                while True:
                    await self._step()
        finally:
            self._generation += 1
            self._member = False

    async def _wait_for_topic(self) -> None:
        self._well_at = time.monotonic()
        while not self._link.has_input:
            await asyncio.sleep(0.05)
            self._well_at = time.monotonic()

    async def _step(self) -> None:
        if error := self._roster.crash():
            raise RuntimeError("a feeder's worker has ended") from error
        if not self._link.has_input:
            self._restored = -1
            await self._wait_for_topic()
        elif not self._member:
            with suppress(NoOffsetForPartitionError, OffsetOutOfRangeError):
                await self._client.getmany(timeout_ms=50)  # which raises whatever keeps it out of the group
        elif not self.is_reading or self._wants_refresh():
            await self._restore()
        else:
            await self._read()

    def _is_shared(self) -> bool:
        return len(self._next) < len(self._client.partitions_for_topic(self._kafka.input_topic) or ())

    def _wants_refresh(self) -> bool:
        """A newcomer may have been taken up by another daemon too, and a blocked feeder may have been reset."""
        roster, waited = self._roster, time.monotonic() - self._refreshed_at
        if not roster.blocked and not (roster.has_newcomer and self._is_shared()):
            self._refreshed_at = time.monotonic()
        return waited > (_BLOCKED_SECONDS if roster.blocked else _NEWCOMER_SECONDS)

    async def _restore(self) -> None:
        generation, client, roster = self._generation, self._client, self._roster
        assigned, before, reading = list(client.assignment()), set(roster.workers.values()), self.is_reading
        if not (existing := client.partitions_for_topic(self._kafka.input_topic)):
            await asyncio.sleep(0.2)  # until its metadata show the topic
            return
        async with started(AIOKafkaConsumer(**client_options(self._kafka), auto_offset_reset="none")) as reader:
            await roster.refresh({each.partition for each in assigned}, existing, reader)
        self._refreshed_at = time.monotonic()
        if generation != self._generation or (reading and before.issuperset(roster.workers.values())):
            return
        oldest, ends = await client.beginning_offsets(assigned), await client.end_offsets(assigned)
        searched = await self._searched(assigned)
        starts, unplaced = {}, any(not worker.position for worker in roster.workers.values())
        for each in assigned:
            offsets = [worker.position.offset for worker in roster.on(each.partition) if worker.position]
            if unplaced or not offsets:
                offset = searched.get(each, 0)
                offsets.append(offset if oldest[each] <= offset <= ends[each] else oldest[each])
            starts[each.partition] = min(offsets)
        if generation == self._generation:
            for partition, offset in starts.items():
                client.seek(self._partition(partition), offset)
            self._oldest, self._ends = ({each.partition: at[each] for each in assigned} for at in (oldest, ends))
            self._next, self._restored, self.failure = starts, generation, None
            log.info(
                "reading %s from %s", self._kafka.input_topic, {f"partition {k}": v for k, v in sorted(starts.items())}
            )

    async def _searched(self, partitions: list[TopicPartition]) -> dict[TopicPartition, int]:
        """The offsets before which the feeders that have no place yet are known to have no message."""
        workers = self._roster.workers.values()
        unplaced = [worker for worker in workers if not worker.position]
        # Without a feeder that has a place, nothing vouches for the topic, and a search holds up nobody.
        if not partitions or any(worker.header.epoch for worker in unplaced) or 0 < len(unplaced) == len(workers):
            return {}
        async with started(AIOKafkaAdminClient(**client_options(self._kafka))) as admin:
            commits = await admin.list_consumer_group_offsets(self._kafka.group, partitions=partitions)
        return {each: at.offset for each, at in commits.items() if at.metadata == self._looked_for or not unplaced}

    async def _read(self) -> None:
        client, generation = self._client, self._generation
        for partition in self._next:
            (client.pause if self._must_wait(partition) else client.resume)(self._partition(partition))
        fetched = await self._fetch(client, 5 if client.paused() else 200)
        if fetched is None or generation != self._generation:
            return
        moved = False
        for partition, start in self._next.items():
            # The position also moves past markers of transactions and aborted records, for which nothing is returned.
            if (end := await client.position(each := self._partition(partition))) > start:
                self._roster.route(partition, start, end, fetched.get(each, []))
                self._next[partition], moved = end, True
                self._ends[partition] = max(end, client.last_stable_offset(each) or 0)
        if moved or client.paused() or all(self._ends[p] <= offset for p, offset in self._next.items()):
            self._well_at = time.monotonic()
        self._roster.log_drops()
        await asyncio.sleep(0)  # getmany() does not yield while it has data
        await self._wait_briefly_for_full_workers()

    def _must_wait(self, partition: int) -> bool:
        """For a feeder whose queue is full, unless it is slow and another may have messages there."""
        workers, now = self._roster.on(partition), time.monotonic()
        if not (full := [worker for worker in workers if worker.is_full]):
            return False
        alone = len(full) == len(workers) and all(worker.position for worker in self._roster.workers.values())
        return alone or any(now - (worker.busy_since or now) < _SLOW_SECONDS for worker in full)

    async def _fetch(self, client: Any, milliseconds: int) -> dict[TopicPartition, list[Any]] | None:
        try:
            return await client.getmany(timeout_ms=milliseconds)
        except NoOffsetForPartitionError:  # It looked before the listener could stop it.
            return None
        except OffsetOutOfRangeError as error:  # Messages have expired, or the topic is a new one.
            log.error("an offset is no longer in %s: %s", self._kafka.input_topic, error)
            self._restored = -1
            return None

    async def _wait_briefly_for_full_workers(self) -> None:
        """That often spares a pause, which throws away what has been fetched ahead."""
        patience, full = time.monotonic() + _BRIEF_SECONDS, [w for w in self._roster.workers.values() if w.is_full]
        while (now := time.monotonic()) < patience:
            if not any(w.is_full and now - (w.busy_since or now) < _BRIEF_SECONDS for w in full):
                return
            await asyncio.sleep(0.005)

    async def _catch_up_forever(self) -> None:
        """A slow feeder is passed over, so that it holds up no other. Its messages are read again for it here."""
        while True:
            await asyncio.sleep(0.2)
            if not self._left_behind():
                continue
            async with started(AIOKafkaConsumer(**input_options(self._kafka))) as reader:
                while position := self._left_behind():
                    generation, partition = self._generation, self._partition(position.partition)
                    reader.assign([partition])
                    reader.seek(partition, position.offset)
                    fetched = await self._fetch(reader, 1000)
                    end = await reader.position(partition)
                    if fetched is not None and generation == self._generation and self.is_reading:
                        records = fetched.get(partition, [])
                        self._roster.route(position.partition, position.offset, end, records, first_reading=False)

    def _left_behind(self) -> Position | None:
        for worker in self._roster.workers.values() if self.is_reading else ():
            if (at := worker.position) and not worker.is_full and at.offset < self._next.get(at.partition, 0):
                return at
        return None

    async def _probe_forever(self) -> None:
        """A silent topic and a stuck fetcher look the same to a consumer, so ask for the ends on another connection."""
        async with started(AIOKafkaConsumer(**input_options(self._kafka))) as probe:
            while True:
                await asyncio.sleep(_PROBE_SECONDS)
                if self._link.problem:
                    self._well_at = time.monotonic()
                elif self.is_reading:
                    known = self._ends  # A restore puts another in its place.
                    with suppress(KafkaError):
                        for each, end in (await probe.end_offsets(list(map(self._partition, known)))).items():
                            known[each.partition] = max(end, known[each.partition])
                    await self.commit()

    def _partition(self, number: int) -> TopicPartition:
        return TopicPartition(self._kafka.input_topic, number)


def _saved_offset(worker: Worker) -> int:
    saved = worker.saved
    return saved.position.offset if saved.position and saved.epoch == worker.header.epoch else 0
