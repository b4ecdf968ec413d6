"""Writes events, results and snapshots to Kafka, however long the broker is away.

Each topic is written on its own, so that one which refuses its records holds up no other. The exception is that a
snapshot never reaches the broker before the events that led up to it: whoever carries on from that snapshot will
not find them again.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import Any

import msgspec

from streamid.config import KafkaConfig
from streamid.formats.events import Event
from streamid.service import store
from streamid.service.broker import RETRY_SECONDS, TOO_LARGE, TRANSIENT, started
from streamid.service.link import log_failure
from streamid.service.outcome import Outcome, fitted
from streamid.service.problems import about_topic, describe
from streamid.service.worker import Checkpoint, Worker

log = logging.getLogger(__name__)
StillOwner = Callable[[], Awaitable[bool]]

_WAIT_SECONDS = 0.05


@dataclass
class _Output:
    topic: str
    has_work: asyncio.Event = field(default_factory=asyncio.Event)
    failure: str | None = None
    too_large: dict[str, str] = field(default_factory=dict)  # by feeder: what became of its last record, if it was


class Publisher:
    def __init__(self, kafka: KafkaConfig, observe: Callable[[Worker], None]) -> None:
        self._kafka, self._observe = kafka, observe
        self._events: deque[Event] = deque()
        self._results: dict[Worker, None] = {}
        self._checkpoints: dict[Worker, Checkpoint] = {}
        self._outputs = [_Output(topic) for topic in (kafka.events_topic, kafka.estimates_topic, kafka.state_topic)]
        self._to_events, self._to_estimates, self._to_state = self._outputs
        self._writer = store.Writer(kafka)
        self.published = 0
        self.errors = 0

    @property
    def failure(self) -> str | None:
        return next((output.failure for output in self._outputs if output.failure), None)

    def notices(self, feeder: str) -> list[str]:
        return [output.too_large[feeder] for output in self._outputs if feeder in output.too_large]

    def send_events(self, events: list[Event]) -> None:
        if events:
            self._events += events
            self._to_events.has_work.set()

    def send_result(self, worker: Worker) -> None:
        self._observe(worker)
        self._results[worker] = None
        self._to_estimates.has_work.set()

    def send_checkpoint(self, worker: Worker, checkpoint: Checkpoint) -> None:
        self._checkpoints[worker] = checkpoint
        self._to_state.has_work.set()

    def forget(self, worker: Worker) -> None:
        """The feeder is another daemon's now."""
        self._results.pop(worker, None)
        self._checkpoints.pop(worker, None)

    async def run(self, still_owner: StillOwner) -> None:
        """`still_owner` asks the group, so that a daemon that was frozen and replaced publishes no old result."""
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._write_forever(self._to_events, self._send_events))
            tasks.create_task(self._write_forever(self._to_estimates, partial(self._send_results, still_owner)))
            tasks.create_task(self._write_forever(self._to_state, self._send_checkpoints))

    async def _write_forever(self, output: _Output, send_all: Callable[[Any], Awaitable[None]]) -> None:
        while True:
            try:
                with about_topic(self._kafka, output.topic):
                    async with started(store.new_producer(self._kafka)) as producer:
                        while True:
                            output.has_work.clear()
                            await send_all(producer)
                            output.failure = None
                            await output.has_work.wait()
            except TRANSIENT as error:
                self.errors, output.failure = self.errors + 1, describe(self._kafka, error)
                log_failure(output.failure)
            await asyncio.sleep(RETRY_SECONDS)

    async def _send_events(self, producer: Any) -> None:
        while self._events:
            event = self._events[0]
            if not await self._send(producer, self._to_events, event.feeder, msgspec.json.encode(event)):
                self._note_too_large(self._to_events, event.feeder, "an event", "is only in the result and the log")
            self._events.popleft()

    async def _send_results(self, still_owner: StillOwner, producer: Any) -> None:
        owner_until = 0.0  # The group's answer holds for less time than it takes to replace a daemon.
        while self._results:
            await producer.partitions_for(self._to_estimates.topic)  # so that nothing waits between asking and sending
            if self._events and not self._to_events.failure:
                await asyncio.sleep(_WAIT_SECONDS)
            elif (now := monotonic()) > owner_until:
                if await still_owner():
                    owner_until = now + self._kafka.session_timeout / 2
                else:
                    await asyncio.sleep(_WAIT_SECONDS)
            elif worker := next(iter(self._results), None):
                if outcome := worker.latest:
                    await self._send_result(producer, worker.name, outcome)
                if worker in self._results:
                    del self._results[worker]
                    if worker.latest is not outcome:  # The newer one goes after the other feeders'.
                        self._results[worker] = None

    async def _send_result(self, producer: Any, feeder: str, outcome: Outcome) -> None:
        """As much of it as the topic takes."""
        output, record = self._to_estimates, outcome.record
        while not await self._send(producer, output, feeder, record):
            smaller, _ = await asyncio.to_thread(fitted, outcome.result, len(record) - 1)
            if len(smaller) >= len(record):
                return self._note_too_large(output, feeder, "the result", "was not published")
            record = smaller
        if record is not outcome.record:
            self._note_too_large(output, feeder, "the result", "was published without what its `omitted` names")
        return None

    async def _send_checkpoints(self, producer: Any) -> None:
        while self._checkpoints:
            if self._events:
                await asyncio.sleep(_WAIT_SECONDS)
                continue
            worker, checkpoint = next(iter(self._checkpoints.items()))
            worker.records.append(
                await self._writer.write(producer, worker.name, checkpoint.header, checkpoint.snapshot)
            )
            worker.saved, worker.saved_at = checkpoint.header, monotonic()
            if (newest := self._checkpoints.pop(worker, checkpoint)) is not checkpoint:
                self._checkpoints[worker] = newest
            await self._writer.delete(producer, [key for keys in worker.records[:-2] for key in keys])
            del worker.records[:-2]  # The one before stays, in case the last is damaged.
            self._to_state.failure = None

    async def _send(self, producer: Any, output: _Output, feeder: str, value: bytes) -> bool:
        """False if the record is too large, which no retry would mend."""
        try:
            await producer.send_and_wait(output.topic, value, feeder.encode())
        except TOO_LARGE:
            return False
        output.too_large.pop(feeder, None)
        self.published += 1
        return True

    def _note_too_large(self, output: _Output, feeder: str, what: str, fate: str) -> None:
        text = f"{what} was too large for the topic {output.topic}, and {fate}: raise the topic's max.message.bytes"
        output.too_large[feeder] = text
        self.errors += 1
        log.error("feeder %s: %s", feeder, text, extra={"subject": f"{feeder} {text}"})
