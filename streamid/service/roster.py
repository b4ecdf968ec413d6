"""The feeders that this daemon holds, and the way of each message to its own."""

import asyncio
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from typing import Any

from streamid import snapshot
from streamid.config import FeederConfig, KafkaConfig
from streamid.errors import StreamidError, quoted
from streamid.formats.drops import Drop, Drops
from streamid.formats.result import Result
from streamid.planning.on_file import configured_model
from streamid.service import recovery, store
from streamid.service.logs import DropLog
from streamid.service.publisher import Publisher
from streamid.service.store import Header, Position, Shelf
from streamid.service.worker import Worker
from streamid.tracking.feeder import Feeder

log = logging.getLogger(__name__)


class Roster:
    """A feeder lives on the partition of its first message, and so with the daemon that has that partition."""

    def __init__(
        self, kafka: KafkaConfig, feeders: Mapping[str, FeederConfig], threads: Executor, outlet: Publisher
    ) -> None:
        self._kafka, self._threads, self._outlet = kafka, threads, outlet
        self._names = {name.encode(): name for name in feeders}
        self._models = {name: configured_model(name, config) for name, config in feeders.items()}
        self._tasks: dict[Worker, asyncio.Task[None]] = {}
        self.feeders = feeders
        self.workers: dict[str, Worker] = {}  # held here, or not yet seen anywhere
        self.elsewhere: dict[str, int] = {}  # the partitions of the feeders that other daemons hold
        self.blocked: dict[str, str] = {}  # why a feeder's stored state cannot be used
        self.messages: Counter[str] = Counter()  # by feeder; "" for no known one
        self.drops: dict[str, Drops] = {name: Drops() for name in ("", *feeders)}
        self.gaps: Counter[str] = Counter()
        self.has_newcomer = False
        self._drop_logs = {
            name: DropLog(f"feeder {name}" if name else f"topic {kafka.input_topic}") for name in self.drops
        }

    def on(self, partition: int) -> list[Worker]:
        return [
            worker for worker in self.workers.values() if worker.position and worker.position.partition == partition
        ]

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
        for worker in self.workers.values():
            await self._check_position(worker, existing, reader)

    def route(self, partition: int, start: int, records: list[Any], first_reading: bool = True) -> None:
        """Hand out the records fetched from offset `start` on. A feeder takes only those that are its next."""
        by_key: dict[bytes | None, list[bytes | None]] = defaultdict(list)
        for record in records:
            by_key[record.key].append(record.value)
        for key, payloads in by_key.items() if first_reading else ():
            self._note(partition, start, key, len(payloads))
        end = Position(partition, records[-1].offset + 1, store.fingerprint(records[-1]))
        for worker in self.on(partition):
            assert worker.position
            key, offset = worker.name.encode(), worker.position.offset
            if start <= offset < end.offset and not worker.is_full:
                if offset <= records[0].offset:
                    worker.offer(by_key.get(key, []), end)
                else:
                    worker.offer(
                        [record.value for record in records if record.key == key and record.offset >= offset], end
                    )

    def log_drops(self) -> None:
        for name, drops in self.drops.items():
            if drops.counts:
                self._drop_logs[name].update(drops)

    async def save(self, seconds: float) -> bool:
        """Whether all states reached the broker in time. If not, the next owner rereads from the last that did."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await asyncio.gather(*(worker.save() for worker in self.workers.values()))
            return True
        return False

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
            worker = self.workers[name] = Worker(feeder, header, self._threads, self._outlet, self._models[name])
            worker.records = [stored.keys for stored in sorted(shelf.own, key=lambda stored: stored.header == header)]
            self._tasks[worker] = asyncio.create_task(worker.run())
            if usable:
                log.info("feeder %s: restored with %d windows", name, feeder.tally.windows)

    async def _check_position(self, worker: Worker, existing: set[int], reader: Any) -> None:
        topic = self._kafka.input_topic
        if not (position := worker.position):
            return
        fate = await recovery.locate(reader, topic, position) if position.partition in existing else "recreated"
        if fate == "recreated":
            log.warning(
                "feeder %s: the topic %s was recreated. What was learned is kept, and the new topic is read from its"
                " start; windows that were already used count as late",
                worker.name,
                topic,
            )
            worker.start_anew(None)
        elif fate == "expired":
            log.warning(
                "feeder %s: messages expired from %s before they were read; going on from the oldest",
                worker.name,
                topic,
            )
            self.gaps[worker.name] += 1

    def _drop(self, name: str) -> None:
        if worker := self.workers.pop(name, None):
            self._tasks.pop(worker).cancel()
            self._outlet.forget(worker)
