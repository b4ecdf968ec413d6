"""The keys of the input's messages, for a feeder that gets none."""

import time
from collections.abc import Iterable

_MOST_UNKNOWN = 20
_LONGEST = 200


class KeysSeen:
    def __init__(self, known: Iterable[bytes]) -> None:
        self._known: dict[bytes, float] = dict.fromkeys(known, 0.0)
        self._unknown: dict[bytes | None, float] = {}  # the most recent last

    def note(self, keys: Iterable[bytes | None]) -> None:
        now = time.monotonic()
        for key in keys:
            if key is not None and key in self._known:
                self._known[key] = now
            else:
                key = key and key[:_LONGEST]
                self._unknown.pop(key, None)
                self._unknown[key] = now
                if len(self._unknown) > _MOST_UNKNOWN:
                    del self._unknown[next(iter(self._unknown))]

    def last_seen(self, key: bytes) -> float:
        return self._known[key]

    def since(self, moment: float) -> list[bytes | None]:
        """Those that name no feeder come first, since a misspelt name is among them."""
        unknown = sorted((key for key, seen in self._unknown.items() if seen > moment), key=lambda key: key or b"")
        return [*unknown, *(key for key, seen in self._known.items() if seen > moment)]
