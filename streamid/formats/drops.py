"""Why input was left out. Bad data is counted here, never raised."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum


class Drop(StrEnum):
    """A reason, which is also a metric label, with the unit that it counts and its meaning."""

    unit: str
    meaning: str

    def __new__(cls, label: str, unit: str, meaning: str) -> "Drop":
        reason = str.__new__(cls, label)
        reason._value_, reason.unit, reason.meaning = label, unit, meaning
        return reason

    UNKNOWN_FEEDER = "unknown_feeder", "messages", "the key is not a configured feeder"
    WRONG_PARTITION = "wrong_partition", "messages", "the feeder's other messages are on another partition"
    EMPTY = "empty", "messages", "no value, or no phasors in it"
    TOO_LARGE = "too_large", "messages", "longer than 1 MiB"
    MALFORMED = "malformed", "messages", "not in the documented format"
    UNCONFIGURED = "unconfigured", "messages", "no C37.118 configuration frame is known to describe the data frame"
    STAT = "stat", "messages", "STAT flags a data error, test mode or lost synchronisation"
    BAD_TIME = "bad_time", "messages", "the time is not between the years 2001 and 2200, in Unix seconds"
    STRAY_TIME = "stray_time", "messages", "the time is far from that of the rest of the feed"
    LATE = "late", "messages", "the window had already closed"
    OVERFLOW = "overflow", "messages", "the window already held four times what 120 frames a second bring"
    UNKNOWN_CHANNEL = "unknown_channel", "phasors", "the channel is not one of the feeder's"
    BAD_VALUE = "bad_value", "phasors", "null, NaN, not a pair of numbers, or a magnitude below 0 or above 1e7"
    DUPLICATE = "duplicate", "phasors", "the same value had already arrived"
    CONFLICT = "conflict", "phasors", "different values arrived for one channel and instant"
    INCOMPLETE = "incomplete", "frames", "a channel was missing"
    OUTLIER = "outlier", "frames", "a value was far from those of the frames around it"


@dataclass
class Drops:
    """Counts by reason, with a recent example of each for the log."""

    counts: Counter[Drop] = field(default_factory=Counter)
    examples: dict[Drop, str] = field(default_factory=dict)

    def add(self, reason: Drop, count: int = 1, example: str = "") -> None:
        if count:
            self.counts[reason] += int(count)
            if example:
                self.examples[reason] = example

    def copy(self) -> "Drops":
        return Drops(self.counts.copy(), self.examples.copy())

    def describe(self, reason: Drop, count: int | None = None) -> str:
        count = self.counts[reason] if count is None else count
        example = f" (such as {self.examples[reason]})" if reason in self.examples else ""
        return f"{count:,} {reason.unit[:-1] if count == 1 else reason.unit} [{reason}]: {reason.meaning}{example}"
