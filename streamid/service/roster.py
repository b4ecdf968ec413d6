"""The feeders that this daemon holds, and the way of each message to its own."""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

from streamid import snapshot
from streamid.config import FeederConfig, KafkaConfig
from streamid.errors import StreamidError, quoted
from streamid.formats.drops import Drop, Drops
from streamid.formats.result import Result
from streamid.planning.on_file import configured_model
from streamid.service import recovery, store
from streamid.service.keys import KeysSeen
from streamid.service.logs import DropLog
from streamid.service.publisher import Publisher
from streamid.service.store import Header, Position, Shelf
from streamid.service.worker import Worker
from streamid.tracking.feeder import Feeder

log = logging.getLogger(__name__)

# A batch costs as much as a hundred messages do, so the more feeders there are, the longer each gathers its own.
_BATCHES_A_SECOND = 100


class Roster:
    """A feeder lives on the partition of its first message, and so with the daemon that has that partition."""

    def __init__(
        self, kafka: KafkaConfig, feeders: Mapping[str, FeederConfig], threads: Executor, outlet: Publisher
    ) -> None:
        self._kafka, self._threads, self._outlet = kafka, threads, outlet
        self._names = {name.encode(): name for name in feeders}
        self._models = {name: configured_model(name, config) for name, config in feeders.items()}
        self._tasks: dict[Worker, asyncio.Task[None]] = {}
        self._on: dict[int, list[Worker]] = {}  # a cache, cleared whenever a feeder comes, goes or moves
        self._gather_seconds = min(max(len(feeders) / _BATCHES_A_SECOND, 0.1), 5)
        self.feeders = feeders
        self.workers: dict[str, Worker] = {}  # held here, or not yet seen anywhere
        self.elsewhere: dict[str, int] = {}  # the partitions of the feeders that other daemons hold
        self.blocked: dict[str, str] = {}  # why a feeder's stored state cannot be used
        self.messages: Counter[str] = Counter()  # by feeder; "" for no known one
        self.drops: dict[str, Drops] = {name: Drops() for name in ("", *feeders)}
        self.gaps: Counter[str] = Counter()
        self.keys = KeysSeen(self._names)
        self.has_newcomer = False
        self._drop_logs = {
            name: DropLog(f"feeder {name}" if name else f"topic {kafka.input_topic}") for name in self.drops
        }

    def on(self, partition: int) -> list[Worker]:
        if partition not in self._on:
            workers = self.workers.values()
            self._on[partition] = [each for each in workers if each.position and each.position.partition == partition]
        return self._on[partition]

    def result(self, name: str) -> Result:
        """The feeder's last result, or one that says why there is none."""
        if (worker := self.workers.get(name)) and worker.latest:
            return worker.latest.result
        problem, nodes = self.blocked.get(name), self.feeders[name].nodes
        reasons = [problem or "its stored state has not been read yet"]
        return Result(feeder=name, nodes=nodes, status="unreliable" if problem else "collecting", reasons=reasons)

    def crash(self) -> BaseException | None:
        return next((task.exception() for task in self._tasks.values() if task.done()), None)

    async def refresh(self, partitions: set[int], existing: set[int], reader: Any) -> None:
        """Take up these partitions' feeders from their snapshots, unless what is held is newer. Drop the rest."""
        shelves = await store.read(self._kafka, set(self.feeders))
        self.has_newcomer = False
        for name, shelf in shelves.items():
            try:
                await self._refresh(name, shelf, existing - partitions)
                self.blocked.pop(name, None)
            except StreamidError as error:
                problem = f"the stored state cannot be used, since {error}. It is kept, and the feeder waits."
                problem += " Undo the cause, or use `streamid state import` or `streamid state reset`."
                if self.blocked.get(name) != problem:
                    log.warning("feeder %s: %s", name, problem)
                self.blocked[name] = problem
                self._drop(name)
        fates: dict[Position, tuple[recovery.Fate, int]] = {}
        for worker in self.workers.values():
            await self._check_position(worker, existing, reader, fates)

    def route(self, partition: int, start: int, end: int, records: list[Any], first_reading: bool = True) -> None:
        """Hand out the records of the offsets from `start` up to `end`. A feeder takes only those that are its next."""
        by_key: dict[bytes | None, list[bytes | None]] = defaultdict(list)
        for record in records:
            by_key[record.key].append(record.value)
        if first_reading:
            self.keys.note(by_key)
            for key, payloads in by_key.items():
                self._note(partition, start, key, len(payloads))
        after = None
        if records:
            after = Position(partition, records[-1].offset + 1, store.fingerprint(records[-1])).skip_to(end)
        for worker in self.on(partition):
            assert worker.position
            key, offset = worker.name.encode(), worker.position.offset
            if start <= offset < end and not worker.is_full:
                payloads = by_key.get(key, [])
                if payloads and offset > start:
                    payloads = [record.value for record in records if record.key == key and record.offset >= offset]
                worker.offer(payloads, after or worker.position.skip_to(end))

    def log_drops(self) -> None:
        for name, drops in self.drops.items():
            if drops.counts:
                self._drop_logs[name].update(drops)

    async def save(self) -> None:
        """Return once the broker has every state."""
        await asyncio.gather(*(worker.save() for worker in self.workers.values()))

    def close(self) -> None:
        for name in list(self.workers):
            self._drop(name)

    def _note(self, partition: int, start: int, key: bytes | None, count: int) -> None:
        name = self._names.get(key or b"", "")
        self.messages[name] += count
        worker = self.workers.get(name)
        if not name:
            self.drops[""].add(Drop.UNKNOWN_FEEDER, count, quoted(key and key.decode(errors="replace")))
        elif worker and not worker.position:
            worker.offer([], Position(partition, start))
            self._on.clear()
            self.has_newcomer = True
        elif (
            home := worker.position.partition if worker and worker.position else self.elsewhere.get(name, partition)
        ) != partition:
            self.drops[name].add(Drop.WRONG_PARTITION, count, f"{partition}, not {home}")
            if worker:
                worker.warning = f"its messages arrive on partitions {home} and {partition}; only {home} is used"

    async def _refresh(self, name: str, shelf: Shelf, of_others: set[int]) -> None:
        usable, worker = await asyncio.to_thread(recovery.choose, name, shelf), self.workers.get(name)
        header = usable.header if usable else Header(0, 0, None)
        homes = {
            s.header.position.partition
            for s in shelf.own
            if s.header and s.header.position and s.header.epoch == header.epoch
        }
        if len(homes) > 1:  # Two daemons each took it for theirs. The lower partition keeps it.
            log.warning(
                "feeder %s: its messages arrive on partitions %s; only %d is used", name, sorted(homes), min(homes)
            )
            own = [s for s in shelf.own if s.header and s.header.position and s.header.position.partition == min(homes)]
            usable = await asyncio.to_thread(recovery.choose, name, Shelf(own))
            header = usable.header if usable else header
        same_home = worker and (
            not header.position or not worker.position or worker.position.partition == header.position.partition
        )
        keep = (
            worker and worker.header.rank[:2] >= header.rank[:2] and (same_home or worker.header.epoch > header.epoch)
        )
        position = worker.position if worker and keep else header.position
        self.elsewhere.pop(name, None)
        if position and position.partition in of_others:
            self._drop(name)
            self.elsewhere[name] = position.partition
        elif not keep:
            config = self.feeders[name]
            feeder = (
                await asyncio.to_thread(snapshot.restore, usable.snapshot, name, config)
                if usable
                else Feeder(name, config)
            )
            self._drop(name)
            model = self._models[name]
            worker = self.workers[name] = Worker(
                feeder, header, self._threads, self._outlet, model, self._gather_seconds
            )
            self._on.clear()
            worker.records = [stored.keys for stored in sorted(shelf.own, key=lambda stored: stored.header == header)]
            self._tasks[worker] = asyncio.create_task(worker.run())
            if header.position and header.position.anchor and _has_taken_nothing(feeder):
                log.info("feeder %s: nothing had been learned, so %s is read again", name, self._kafka.input_topic)
                worker.start_anew()
            elif usable:
                log.info("feeder %s: restored with %d windows", name, feeder.tally.windows)

    async def _check_position(
        self, worker: Worker, existing: set[int], reader: Any, fates: dict[Position, tuple[recovery.Fate, int]]
    ) -> None:
        topic = self._kafka.input_topic
        if not (position := worker.position):
            return
        if position not in fates:  # The feeders of a partition mostly share theirs.
            exists = position.partition in existing
            fates[position] = await recovery.locate(reader, topic, position) if exists else ("recreated", 0)
        fate, oldest = fates[position]
        if fate == "recreated":
            log.warning(
                "feeder %s: the topic %s was recreated. What was learned is kept, and the new topic is read from its"
                " start; windows that were already used count as late",
                worker.name,
                topic,
            )
            worker.start_anew()
            self._on.clear()
        elif fate == "expired":
            worker.offer([], Position(position.partition, oldest))
            if position.offset:  # At 0 it was to begin with the oldest message, whichever that is.
                log.warning(
                    "feeder %s: messages expired from %s before they were read; going on from the oldest",
                    worker.name,
                    topic,
                )
                self.gaps[worker.name] += 1

    def _drop(self, name: str) -> None:
        if worker := self.workers.pop(name, None):
            self._on.clear()
            self._tasks.pop(worker).cancel()
            self._outlet.forget(worker)


def _has_taken_nothing(feeder: Feeder) -> bool:
    """As after `snapshot.restore` has started a feeder afresh, with settings under which its messages may be of use."""
    return not (feeder.timeline.messages or feeder.drops.counts or feeder.decoder.configuration_frames)
