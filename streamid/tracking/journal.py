"""A feeder's events."""

from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

from streamid.formats.events import KINDS, Event, kind_of
from streamid.tracking.setup import Setup

_RECENT = 100


@dataclass
class Journal:
    setup: Setup
    recent: list[Event] = field(default_factory=list)
    unread: list[Event] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(KINDS, 0))
    now: float = 0.0  # the end of the last closed window

    def record(self, kind: type[Event], t: float, **details: Any) -> None:
        key = f"{self.setup.name}\n{kind_of(kind)}\n{t:.3f}\n{self.now:.3f}\n{details.get('channel', '')}"
        identity = blake2b(key.encode(), digest_size=10).hexdigest()
        event = kind(id=identity, feeder=self.setup.name, t=t, t_detected=self.now, **details)
        self.recent = [*self.recent[1 - _RECENT :], event]
        self.unread.append(event)
        self.counts[kind_of(kind)] += 1

    def take(self) -> list[Event]:
        unread, self.unread = self.unread, []
        return unread
