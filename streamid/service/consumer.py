"""Membership of the consumer group, and the reading of the input topic.

Each snapshot holds its own offset, so the group's committed offsets are only for monitoring, and for feeders that
have no snapshot yet.
"""

import asyncio
import logging
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.errors import KafkaError, NoOffsetForPartitionError, OffsetOutOfRangeError

from streamid.config import KafkaConfig
from streamid.service.broker import RETRY_SECONDS, TRANSIENT, client_options, started
from streamid.service.roster import Roster
from streamid.service.store import Position
from streamid.service.worker import Worker

log = logging.getLogger(__name__)

_PROBE_SECONDS = 2
_BRIEF_SECONDS = 0.5
_SLOW_SECONDS = 2  # after which a feeder is left to catch up on its own
_NEWCOMER_SECONDS, _BLOCKED_SECONDS = 15, 30  # until the state topic is looked at again


class Consumer(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, kafka: KafkaConfig, roster: Roster) -> None:
        self._kafka, self._roster = kafka, roster
        self._client: Any = None
        self._next: dict[int, int] = {}  # for each partition that is being read
        self._ends: dict[int, int] = {}
        self._generation = self._restored = 0
        self._member = self._reachable = self._has_topic = False
        self._well_at = self._refreshed_at = time.monotonic()

    @property
    def _is_reading(self) -> bool:
        return self._member and self._restored == self._generation

    def not_alive(self) -> str | None:
        """What a restart might mend, if anything. A broker that is down is not such a thing."""
        idle = time.monotonic() - self._well_at
        return f"the consumer has made no progress for {idle:.0f} s" if idle > self._kafka.stall_timeout else None

    def problem(self) -> str | None:
        return None if self._reachable else f"no answer from Kafka at {self._kafka.bootstrap}"

    def not_ready(self) -> str | None:
        if problem := self.problem():
            return problem
        if not self._has_topic:
            return f"waiting for the topic {self._kafka.input_topic}"
        return (
            self.not_alive() if self._is_reading else f"joining the group {self._kafka.group} and restoring its feeders"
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
        if not self._is_reading:
            return False
        offsets = {
            self._partition(partition): min([offset, *map(_saved_offset, self._roster.on(partition))])
            for partition, offset in self._next.items()
        }
        try:
            await asyncio.wait_for(self._client.commit(offsets), self._kafka.session_timeout)
        except (KafkaError, TimeoutError):
            return False
        return self._is_reading

    async def run(self) -> None:
        while True:
            try:
                await self._session()
            except* TRANSIENT as errors:
                log.error(
                    "cannot read from Kafka at %s, and will keep trying: %s",
                    self._kafka.bootstrap,
                    errors.exceptions[0],
                )
            if not self._reachable:
                self._well_at = time.monotonic()
            self._member = self._reachable = False
            await asyncio.sleep(RETRY_SECONDS)

    async def stop_reading(self, seconds: float) -> None:
        """Save every feeder, so that the next owner takes it over whole."""
        self._generation += 1
        self._member = False
        if not await self._roster.save(seconds):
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
        options = {"auto_offset_reset": "none", "metadata_max_age_ms": 3000, **client_options(kafka)}
        self._client = AIOKafkaConsumer(
            **options,
            group_id=kafka.group,
            enable_auto_commit=False,
            session_timeout_ms=round(1000 * kafka.session_timeout),
            heartbeat_interval_ms=round(100 * kafka.session_timeout),
            max_poll_interval_ms=2**31 - 1,  # one that misses it may never rejoin
        )
        self._client.subscribe([kafka.input_topic], listener=self)
        async with started(AIOKafkaConsumer(**options)) as probe, started(self._client), asyncio.TaskGroup() as tasks:
            tasks.create_task(self._probe_forever(probe))
            tasks.create_task(self._catch_up_forever(options))
            while True:
                if error := self._roster.crash():
                    raise RuntimeError("a feeder's worker has ended") from error
                if self._member and self._has_topic and (not self._is_reading or self._wants_refresh()):
                    await self._restore(options)
                await (self._read() if self._is_reading else asyncio.sleep(0.05))

    def _wants_refresh(self) -> bool:
        """A newcomer may have been taken up by another daemon too, and a blocked feeder may have been reset."""
        roster, waited = self._roster, time.monotonic() - self._refreshed_at
        shared = len(self._next) < len(self._client.partitions_for_topic(self._kafka.input_topic) or ())
        if not roster.blocked and not (roster.has_newcomer and shared):
            self._refreshed_at = time.monotonic()
        return waited > (_BLOCKED_SECONDS if roster.blocked else _NEWCOMER_SECONDS)

    async def _restore(self, options: dict[str, Any]) -> None:
        generation, client, roster = self._generation, self._client, self._roster
        assigned, before, reading = client.assignment(), set(roster.workers.values()), self._is_reading
        async with started(AIOKafkaConsumer(**options)) as reader:
            if not (existing := client.partitions_for_topic(self._kafka.input_topic)):
                await asyncio.sleep(0.2)  # until its metadata show the topic
                return
            await roster.refresh({each.partition for each in assigned}, existing, reader)
            oldest = await reader.beginning_offsets(list(assigned)) if assigned else {}
        self._refreshed_at = time.monotonic()
        if generation != self._generation or (reading and before.issuperset(roster.workers.values())):
            return
        unplaced = [worker for worker in roster.workers.values() if not worker.position]
        starts = {}
        for each in assigned:
            for worker in roster.on(each.partition):
                if worker.position and worker.position.offset < oldest[each]:
                    worker.offer([], Position(each.partition, oldest[each]))
            offsets = [worker.position.offset for worker in roster.on(each.partition) if worker.position]
            if unplaced or not offsets:
                rereads = any(worker.header.epoch for worker in unplaced)
                offsets.append(0 if rereads else await client.committed(each) or 0)
            starts[each.partition] = max(min(offsets), oldest[each])
        if generation == self._generation:
            for partition, offset in starts.items():
                client.seek(self._partition(partition), offset)
            self._next, self._ends, self._restored = starts, {}, generation
            log.info(
                "reading %s from %s", self._kafka.input_topic, {f"partition {k}": v for k, v in sorted(starts.items())}
            )

    async def _read(self) -> None:
        client, generation, now = self._client, self._generation, time.monotonic()
        for partition in self._next:
            workers = self._roster.on(partition)
            full = [worker for worker in workers if worker.is_full]
            waits = full and (
                len(full) == len(workers) or any(now - (w.busy_since or now) < _SLOW_SECONDS for w in full)
            )
            (client.pause if waits else client.resume)(self._partition(partition))
        try:
            fetched = await client.getmany(timeout_ms=5 if client.paused() else 200)
        except NoOffsetForPartitionError:  # It looked before the listener could stop it.
            return
        except OffsetOutOfRangeError as error:  # Messages have expired, or the topic is a new one.
            for worker in self._roster.workers.values():
                if not worker.position:
                    worker.start_anew(None)
            log.warning("an offset is no longer in %s: %s", self._kafka.input_topic, error)
            self._restored = -1
            return
        if generation != self._generation:
            return
        for each, records in fetched.items():
            self._roster.route(each.partition, self._next[each.partition], records)
            self._next[each.partition] = records[-1].offset + 1
            self._ends[each.partition] = client.highwater(each) or 0
        waiting = [p for p, offset in self._next.items() if self._ends.get(p, 0) > offset]
        if fetched or not waiting or client.paused():
            self._well_at = time.monotonic()
        self._roster.log_drops()
        await asyncio.sleep(0)  # getmany() does not yield while it has data
        await self._wait_briefly_for_full_workers()

    async def _wait_briefly_for_full_workers(self) -> None:
        """That often spares a pause, which costs up to half a second while a fetch waits for the idle partitions."""
        patience, workers = time.monotonic() + _BRIEF_SECONDS, self._roster.workers
        while (now := time.monotonic()) < patience:
            if not any(w.is_full and now - (w.busy_since or now) < _BRIEF_SECONDS for w in workers.values()):
                return
            await asyncio.sleep(0.002)

    async def _catch_up_forever(self, options: dict[str, Any]) -> None:
        """A slow feeder is passed over, so that it holds up no other. Its messages are read again for it here."""
        while True:
            await asyncio.sleep(0.2)
            if not self._left_behind():
                continue
            async with started(AIOKafkaConsumer(**options)) as reader:
                while position := self._left_behind():
                    generation, partition = self._generation, self._partition(position.partition)
                    reader.assign([partition])
                    reader.seek(partition, position.offset)
                    records = (await reader.getmany(timeout_ms=1000)).get(partition)
                    if records and generation == self._generation:
                        self._roster.route(position.partition, position.offset, records, first_reading=False)

    def _left_behind(self) -> Position | None:
        for worker in self._roster.workers.values() if self._is_reading else ():
            if (at := worker.position) and not worker.is_full and at.offset < self._next.get(at.partition, 0):
                return at
        return None

    async def _probe_forever(self, probe: Any) -> None:
        """A silent topic, a dead broker and a stuck fetcher all look the same to a consumer, so ask the broker."""
        while True:
            try:
                async with asyncio.timeout(self._kafka.session_timeout / 2):
                    self._has_topic = self._kafka.input_topic in await probe.topics()
                    self._reachable, generation = True, self._generation
                    if self._has_topic and self._is_reading and self._next:
                        ends = await probe.end_offsets([self._partition(partition) for partition in self._next])
                        for each, end in ends.items() if generation == self._generation else ():
                            self._ends[each.partition] = max(end, self._ends.get(each.partition, 0))
            except (KafkaError, TimeoutError):
                self._reachable = False
            if not self._reachable or not self._has_topic:
                self._well_at, self._restored = time.monotonic(), -1
            with suppress(KafkaError):
                await self.commit()
            await asyncio.sleep(_PROBE_SECONDS if self._has_topic else 0.3)

    def _partition(self, number: int) -> TopicPartition:
        return TopicPartition(self._kafka.input_topic, number)


def _saved_offset(worker: Worker) -> int:
    saved = worker.saved
    return saved.position.offset if saved.position and saved.epoch == worker.header.epoch else 0
