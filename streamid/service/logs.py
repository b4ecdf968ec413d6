"""Logging that no input and no outage can flood."""

import logging
import time
from collections import Counter
from collections.abc import Callable

from streamid.formats.drops import Drop, Drops

QUIET_SECONDS = 60

log = logging.getLogger(__name__)


def configure_logging(level: int) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(formatter := logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%SZ"))
    formatter.converter = time.gmtime
    handler.addFilter(_RepeatFilter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("streamid").setLevel(level)


class _RepeatFilter(logging.Filter):
    """Lets each line of a library, and each of our own errors, through once a minute for each `subject`."""

    def __init__(self) -> None:
        super().__init__()
        self._quiet_until: dict[tuple[str, int, str], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.startswith("streamid") and record.levelno < logging.ERROR:
            return True
        line, now = (record.pathname, record.lineno, getattr(record, "subject", "")), time.monotonic()
        if now < self._quiet_until.get(line, now):
            return False
        self._quiet_until[line] = now + QUIET_SECONDS
        return True


class DropLog:
    """Reports what was dropped: each reason at once, and then at most once a minute with the count since."""

    def __init__(
        self, subject: str, reported: Drops | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._subject, self._clock = subject, clock
        self._reported: Counter[Drop] = reported.counts.copy() if reported else Counter()
        self._quiet_until: dict[Drop, float] = {}

    def update(self, drops: Drops) -> None:
        now = self._clock()
        for reason, count in (drops.counts - self._reported).items():
            if now >= self._quiet_until.get(reason, now):
                log.warning("%s: dropped %s", self._subject, drops.describe(reason, count))
                self._reported[reason] += count
                self._quiet_until[reason] = now + QUIET_SECONDS
