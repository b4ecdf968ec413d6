"""One feeder inside the daemon: its queue of messages, and its estimates. The work is done off the event loop."""

import asyncio
import logging
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from streamid.config import FeederConfig
from streamid.formats.messages import decode_messages
from streamid.formats.result import Result
from streamid.service.logs import DropLog
from streamid.tracking.feeder import Feeder, Progress, View
from streamid.tracking.report import report

log = logging.getLogger(__name__)

_LARGEST_BACKLOG = 4 << 20  # bytes; beyond it the feeder's partition is paused


@dataclass(frozen=True)
class Published:
    result: Result
    document: bytes
    seconds: float  # that it took to compute
    change: float | None  # of the best Y since the one before, relative


class Worker:
    def __init__(
        self, name: str, config: FeederConfig, threads: Executor, publish: Callable[[Published], None]
    ) -> None:
        self.name, self.config = name, config
        self._threads, self._publish = threads, publish
        self._feeder = Feeder(name, config)
        self._drop_log = DropLog(f"feeder {name}")
        self._queue: list[bytes | None] = []
        self._queued_bytes = 0
        self._has_messages = asyncio.Event()
        self._view: View | None = None
        self._has_view = asyncio.Event()
        self._period: float | None = None  # the span of `estimate_every` in which the last view was taken

        self.progress: Progress = self._feeder.progress()
        self.latest = _estimate(self._feeder.view(), None)
        self.messages = 0
        self.backlog = 0  # messages read but not yet worked through
        self.errors = 0
        self.last_frame_at = self.last_estimate_at = time.monotonic()

    @property
    def is_full(self) -> bool:
        return self._queued_bytes > _LARGEST_BACKLOG

    def offer(self, payloads: list[bytes | None]) -> None:
        self._queue += payloads
        self._queued_bytes += sum(map(len, filter(None, payloads))) + 8 * len(payloads)
        self.messages += len(payloads)
        self.backlog += len(payloads)
        self._has_messages.set()

    def log_drops(self) -> None:
        self._drop_log.update(self.progress.drops)

    async def run(self) -> None:
        await asyncio.gather(self._ingest_forever(), self._estimate_forever())

    async def _ingest_forever(self) -> None:
        while True:
            await self._has_messages.wait()
            self._has_messages.clear()
            batch, self._queue, self._queued_bytes = self._queue, [], 0
            try:
                view = await asyncio.get_running_loop().run_in_executor(self._threads, self._ingest, batch)
            except Exception:
                self.errors += 1
                log.exception("feeder %s: a batch of %d messages met a fault in streamid", self.name, len(batch))
                view = None
            self.backlog -= len(batch)
            before, self.progress = self.progress, self._feeder.progress()
            if self.progress.messages > before.messages:
                self.last_frame_at = time.monotonic()
            if view:  # An estimate only reads the state, so one that has not begun is replaced by the newer.
                self._view = view
                self._has_view.set()

    def _ingest(self, batch: list[bytes | None]) -> View | None:
        feeder = self._feeder
        feeder.push(decode_messages(batch, feeder.channels, feeder.drops))
        if feeder.t_end is None or (period := feeder.t_end // self.config.estimate_every) == self._period:
            return None
        self._period = period
        return feeder.view()

    async def _estimate_forever(self) -> None:
        while True:
            await self._has_view.wait()
            self._has_view.clear()
            assert self._view is not None
            before = self.latest.result
            self.latest = await asyncio.get_running_loop().run_in_executor(self._threads, _estimate, self._view, before)
            self.last_estimate_at = time.monotonic()
            result = self.latest.result
            level = logging.INFO if result.status != before.status or before.t_end is None else logging.DEBUG
            state = "; ".join([f"{result.status} after {result.windows} windows", *result.reasons])
            log.log(level, "feeder %s: %s", self.name, state)
            self._publish(self.latest)


def _estimate(view: View, before: Result | None) -> Published:
    started = time.perf_counter()
    try:
        result = report(view)
    except Exception:
        log.exception("feeder %s: the estimate met a fault in streamid", view.name)
        reasons = ["the estimate met a fault in streamid; the daemon's log has the details"]
        result = Result(feeder=view.name, nodes=list(view.config.buses), status="unreliable", reasons=reasons)
    change = None
    if before and before.y is not None and result.y is not None and before.nodes == result.nodes:
        change = float(np.linalg.norm(result.y - before.y) / np.linalg.norm(result.y))
    return Published(result, result.to_json(), time.perf_counter() - started, change)
