"""Which window each message belongs to, and when a window closes, by the data's own time alone.

A wrong clock and a real gap look alike at first, so neither is judged on arrival. Every message that is not late
gets a window, but only messages near the *trusted* time close windows. The trusted time moves to far-off messages
once they have filled a window, or opened several, with nothing heard from the old time meanwhile. Far-off windows
that the feed never reaches are discarded.
"""

import math
from bisect import bisect_right
from dataclasses import dataclass, field, replace

import numpy as np

from streamid.arrays import Real
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames

EARLIEST, LATEST = 978_307_200, 7_258_118_400  # 2001 and 2200: clocks restart at 1970, 1980 or 2000
FASTEST_RATE = 120

_NEAR_SECONDS = 300  # how far from the trusted time a message is believed at once
_JUMP_MESSAGES = 5  # a jump needs this many far-off messages in a row,
_JUMP_WINDOWS = 8  # or, in a feed too sparse to close its own windows, this many far-off windows
_MOST_STRAYS = 16
_MOST_SPANS = 32
_LONG_RUN, _LOOK_AHEAD = 256, 2048  # messages: from how many on numpy is the quicker, and how many it takes at once
_YEAR = 365 * 86400


@dataclass
class Window:
    """An open window. `opened` and `touched` count messages."""

    index: int
    opened: int
    touched: int
    readings: int = 0
    parts: list[Frames] = field(default_factory=list)


@dataclass
class TimelineState:
    open: dict[int, Window] = field(default_factory=dict)
    spans: list[tuple[int, int]] = field(default_factory=list)  # of closed windows, first and last; none opens again
    last_closed: int | None = None
    trusted: int | None = None  # the window of the last message that was believed,
    trusted_at: int = -1  # and that message's number
    messages: int = 0


def _end_of_run(places: Real, start: int, stop: int, low: float, high: float) -> int:
    """The first position from `start` on whose place is not in [low, high), or else `stop`."""
    while start < stop:
        ahead = places[start : min(start + _LOOK_AHEAD, stop)]
        if (outside := (ahead < low) | (ahead >= high)).any():
            return start + int(outside.argmax())
        start += len(ahead)
    return start


class Timeline(TimelineState):
    def __init__(self, window: float, lateness: float, jitter: float, channels: int, drops: Drops) -> None:
        super().__init__()
        self._length, self._drops = window, drops
        self._shift = min(jitter, window / 4)  # a frame stamped just before a window's start is its first
        self._delay = 1 + lateness / window  # from a window's start to its closing, in windows
        self._near = math.ceil(max(_NEAR_SECONDS / window, self._delay + 2))
        self._capacity = 4 * channels * math.ceil(FASTEST_RATE * window + 1)
        self._closed: list[Window] = []

    def save(self) -> TimelineState:
        joined = {index: replace(window, parts=[Frames.join(window.parts)]) for index, window in self.open.items()}
        return TimelineState(joined, self.spans, self.last_closed, self.trusted, self.trusted_at, self.messages)

    def restore(self, state: TimelineState) -> None:
        vars(self).update(vars(state))

    def skip_to(self, t: float) -> None:
        """From now on, whatever is earlier is late."""
        self.spans = [(0, math.ceil(t / self._length) - 1)]

    def push(self, frames: Frames) -> list[Window]:
        """File a batch of messages, and return the windows that it closed."""
        frames = frames.timed((frames.t >= EARLIEST) & (frames.t < LATEST), self._drops)
        place_array = (frames.t + self._shift) / self._length
        times, places = frames.t.tolist(), place_array.tolist()
        starts = [0, *np.cumsum(frames.size).tolist()]
        k, count = 0, len(places)
        while k < count:
            first, k = k, k + 1
            window = self._admit(places[first], starts[k] - starts[first], times[first])
            if window is None:
                continue
            # The messages that follow change nothing else for as long as they stay in this window and close none.
            low = window.index
            if k < count and low <= places[k] < low + 1 and places[k] < (closing := self._next_closing(low)):
                high = min(low + 1, closing)
                room = bisect_right(starts, starts[first] + self._capacity - window.readings) - 1
                if k + _LONG_RUN < room and low <= places[k + _LONG_RUN] < high:
                    k = _end_of_run(place_array, k, room, low, high)
                while k < room and low <= places[k] < high:
                    k += 1
                self.messages += k - first - 1
                self._touch(window)
            rows, readings = slice(first, k), slice(starts[first], starts[k])
            channel, value = frames.channel[readings].copy(), frames.value[readings].copy()
            window.parts.append(Frames(frames.t[rows].copy(), frames.size[rows].copy(), channel, value))
            window.readings += starts[k] - starts[first]
        return self._take_closed()

    def flush(self) -> list[Window]:
        """The feed has ended: close what is open, but for far-off windows that the feed went on without."""
        if self.open and self.trusted is None:
            self._jump_to_middle(list(self.open.values()))
        for _, window in sorted(self.open.items()):
            assert self.trusted is not None
            follows = window.opened > self.trusted_at and 0 < window.index - self.trusted < _YEAR / self._length
            if self._is_trusted(window.index) or follows or self._precedes(window, self.trusted):
                self._close(window)
            else:
                self._discard(window)
        return self._take_closed()

    def _admit(self, place: float, readings: int, t: float) -> Window | None:
        index = math.floor(place)
        window = self.open.get(index)
        if window is None:
            for first, last in self.spans:
                if first - self._near <= index <= last:
                    self._drops.add(Drop.LATE, example=f"t = {t}")
                    return None
            window = self.open[index] = Window(index, self.messages, self.messages)
        if window.readings + readings > self._capacity:
            self._drops.add(Drop.OVERFLOW, example=f"t = {t}")
            if not window.readings:
                del self.open[index]
            return None
        self.messages += 1
        due = sorted([other for other in self.open if index - self._near <= other and other + self._delay <= place])
        if not self._is_trusted(index):
            self._consider_jump(window, due)
        self._touch(window)
        if self._is_trusted(index):
            for other in due:
                if other in self.open:
                    self._settle_far_windows(self.open[other])
                    self._close(self.open[other])
        return window if index in self.open else None

    def _consider_jump(self, window: Window, due: list[int]) -> None:
        strays = [other for other in self.open.values() if not self._is_trusted(other.index)]
        unopposed = [other for other in strays if other.opened > self.trusted_at]
        if self.messages - self.trusted_at > _JUMP_MESSAGES and any(other.index in due for other in unopposed):
            self.trusted = window.index
        elif len(unopposed) >= _JUMP_WINDOWS:
            self._settle_far_windows(self._jump_to_middle(unopposed), spare=window)
        elif len(strays) > _MOST_STRAYS:
            self._discard(min(strays, key=lambda other: other.touched))

    def _jump_to_middle(self, windows: list[Window]) -> Window:
        middle = sorted(windows, key=lambda window: window.index)[(len(windows) - 1) // 2]
        self.trusted, self.trusted_at = middle.index, middle.opened
        return middle

    def _settle_far_windows(self, current: Window, spare: Window | None = None) -> None:
        """Deal with the far-off windows that have heard nothing since `current` opened."""
        for index, window in sorted(self.open.items()):
            if abs(index - current.index) > self._near and window.touched < current.opened and window is not spare:
                if self._precedes(window, current.index):
                    self._close(window)
                else:
                    self._discard(window)

    def _precedes(self, window: Window, current: int) -> bool:
        """Whether a window lies where the feed has passed since the last one closed."""
        last = self.last_closed
        return (
            (last if last is not None and last < current else current - _YEAR / self._length) < window.index < current
        )

    def _is_trusted(self, index: int) -> bool:
        return self.trusted is not None and abs(index - self.trusted) <= self._near

    def _touch(self, window: Window) -> None:
        window.touched = self.messages - 1
        if self._is_trusted(window.index):
            self.trusted, self.trusted_at = window.index, window.touched

    def _next_closing(self, index: int) -> float:
        return min(other for other in self.open if other >= index - self._near) + self._delay

    def _close(self, window: Window) -> None:
        self._closed.append(self.open.pop(window.index))
        self.last_closed = window.index
        spans: list[tuple[int, int]] = []
        for first, last in sorted([*self.spans, (window.index, window.index)]):
            if spans and first <= spans[-1][1] + self._near:
                spans[-1] = spans[-1][0], max(last, spans[-1][1])
            else:
                spans.append((first, last))
        if len(spans) > _MOST_SPANS:
            k = min(range(1, len(spans)), key=lambda k: spans[k][0] - spans[k - 1][1])
            spans[k - 1 : k + 1] = [(spans[k - 1][0], spans[k][1])]
        self.spans = spans

    def _discard(self, window: Window) -> None:
        del self.open[window.index]
        self._drops.add(Drop.STRAY_TIME, sum(map(len, window.parts)), f"t = {window.index * self._length:.0f}")

    def _take_closed(self) -> list[Window]:
        closed, self._closed = self._closed, []
        return closed
