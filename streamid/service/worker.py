"""One feeder inside the daemon: its queue of messages, its estimates and its snapshots. All run off the event loop."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

from streamid import snapshot
from streamid.formats.events import Event, describe_event
from streamid.planning.model_file import PlanningModel
from streamid.service import memory
from streamid.service.logs import DropLog
from streamid.service.outcome import Outcome, estimate
from streamid.service.store import Header, Position
from streamid.tracking.feeder import Feeder, View

log = logging.getLogger(__name__)
Value = TypeVar("Value")

_LARGEST_BACKLOG = 2 << 20  # bytes
_IDLE_SECONDS = 1
_SNAPSHOT_RATE = 100_000  # bytes a second, on average
_KEEP_UP_SECONDS = 600  # a feeder without messages still saves its place this often


@dataclass(frozen=True)
class Checkpoint:
    header: Header
    snapshot: bytes


class Outlet(Protocol):
    def send_events(self, events: list[Event]) -> None: ...
    def send_result(self, worker: "Worker") -> None: ...
    def send_checkpoint(self, worker: "Worker", checkpoint: Checkpoint) -> None: ...


class Worker:
    def __init__(
        self,
        feeder: Feeder,
        header: Header,
        threads: Executor,
        outlet: Outlet,
        model: PlanningModel | None,
        gather_seconds: float,
    ) -> None:
        """`gather_seconds` is the least time between batches, unless the queue fills or the state is to be saved."""
        self.setup, self.name = feeder.setup, feeder.setup.name
        self._feeder, self._threads, self._outlet = feeder, threads, outlet
        self._model, self._gather_seconds = model, gather_seconds
        self._drop_log = DropLog(f"feeder {self.name}", feeder.drops)
        self._queue: list[bytes | None] = []
        self._queued_bytes = 0
        self._wake, self._hurry, self._has_view = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._batch_at = -math.inf
        self._view: View | None = None
        self._published: tuple[float, int] | None = None  # the span of `estimate_every`, and the revision
        self._taken = self.header = header  # of the last snapshot taken, and of all that has been offered
        self._unsaved = self._save_now = False
        self._next_snapshot = self._taken_at = time.monotonic()

        self.saved = header  # of the last snapshot that the broker has
        self.taken_up_at = self.saved_at = self.last_frame_at = self.last_estimate_at = time.monotonic()
        self.records: list[list[bytes]] = []  # the keys of its snapshots in the state topic, oldest first
        self.progress = feeder.progress()
        self.latest: Outcome | None = None
        self.warning: str | None = None  # from the daemon, for the result
        self.backlog = 0  # messages offered but not yet worked through
        self.busy_since: float | None = None
        self.errors = 0

    @property
    def position(self) -> Position | None:
        return self.header.position

    @property
    def is_full(self) -> bool:
        return self._queued_bytes > _LARGEST_BACKLOG

    def offer(self, payloads: list[bytes | None], position: Position) -> None:
        """The feeder's messages up to `position`, which may be none."""
        self.header = Header(self.header.epoch, self.header.sequence, position)
        if payloads:
            self._queue += payloads
            self._queued_bytes += sum(map(len, filter(None, payloads))) + 40 * len(payloads)
            self.backlog += len(payloads)
            self._wake.set()
            if self._queued_bytes > _LARGEST_BACKLOG / 2:
                self._hurry.set()

    def start_anew(self) -> None:
        """The offsets so far mean nothing any more, so its messages are looked for from the topic's start."""
        self.header = Header(self.header.epoch + 1, 0, None)

    async def save(self) -> None:
        """Work through the queue, and return once the broker has the state."""
        while self.saved.rank[:2] < self.header.rank[:2]:
            self._save_now = True
            self._wake.set()
            self._hurry.set()
            await asyncio.sleep(0.02)

    async def run(self) -> None:
        await asyncio.gather(self._ingest_forever(), self._estimate_forever())

    async def _ingest_forever(self) -> None:
        self._show(await self._in_thread(self._feeder.view))
        while True:
            await self._gather()
            batch, header, windows = self._queue, self.header, self.progress.windows
            self._queue, self._queued_bytes = [], 0
            if batch:
                await self._ingest(batch)
            await self._publish_if_due()
            self._drop_log.update(self.progress.drops)
            # Just after a window closes, the open ones hold least.
            now, timely = time.monotonic(), not batch or self.progress.windows > windows
            due = (self._unsaved and timely and now >= self._next_snapshot) or now > self._taken_at + _KEEP_UP_SECONDS
            if (due or self._save_now) and header.rank[:2] != self._taken.rank[:2]:
                await self._take_snapshot(header)
            self._save_now = False

    async def _gather(self) -> None:
        """Wait until a batch is due, or until the feed counts as idle."""
        await _wait(self._wake, max(_IDLE_SECONDS, self._gather_seconds))
        await _wait(self._hurry, self._batch_at + self._gather_seconds - time.monotonic())
        self._wake.clear()
        self._hurry.clear()
        self._batch_at = time.monotonic()

    async def _ingest(self, batch: list[bytes | None]) -> None:
        feeder, self.busy_since, self._unsaved = self._feeder, time.monotonic(), True
        try:
            events = await self._in_thread(lambda: feeder.push(feeder.decoder.decode(batch)))
        except Exception:
            self.errors, events = self.errors + 1, []
            log.exception("feeder %s: a batch of %d messages met a fault in streamid", self.name, len(batch))
        for event in events:
            log.warning("feeder %s: %s", self.name, describe_event(event))
        self._outlet.send_events(events)
        before, self.progress = self.progress, feeder.progress()
        self.backlog, self.busy_since = self.backlog - len(batch), None
        if self.progress.messages > before.messages:
            self.last_frame_at = time.monotonic()

    async def _publish_if_due(self) -> None:
        state = (self.progress.t_end or 0) // self.setup.config.estimate_every, self.progress.revision
        if state != self._published:
            self._published = state
            self._show(await self._in_thread(self._feeder.view))

    async def _take_snapshot(self, header: Header) -> None:
        data = await self._in_thread(lambda: snapshot.save(self._feeder))
        self._taken = Header(header.epoch, self._taken.sequence + 1, header.position)
        self._unsaved, self._taken_at = False, time.monotonic()
        self._next_snapshot = self._taken_at + len(data) / _SNAPSHOT_RATE
        self._outlet.send_checkpoint(self, Checkpoint(self._taken, data))

    def _show(self, view: View) -> None:
        """An estimate only reads the state, so one that has not begun is replaced by the newer."""
        self._view = view
        self._has_view.set()

    async def _estimate_forever(self) -> None:
        while True:
            await self._has_view.wait()
            self._has_view.clear()
            assert self._view
            view, before = replace(self._view, warning=self.warning), self.latest
            self.latest = await self._in_thread(partial(self._estimate, view, before))
            self.last_estimate_at, result = time.monotonic(), self.latest.result
            if result.t_end is not None:
                news = not before or before.result.t_end is None or result.status != before.result.status
                state = "; ".join([f"{result.status} after {result.windows} windows", *result.reasons])
                log.log(logging.INFO if news else logging.DEBUG, "feeder %s: %s", self.name, state)
            # What was restored may be older than what its last owner published.
            if self._published and result.t_end is not None:
                self._outlet.send_result(self)

    def _estimate(self, view: View, before: Outcome | None) -> Outcome:
        outcome = estimate(view, before, self._model)
        memory.release()
        return outcome

    async def _in_thread(self, work: Callable[[], Value]) -> Value:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work)


async def _wait(event: asyncio.Event, seconds: float) -> None:
    if seconds > 0 and not event.is_set():
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await event.wait()
