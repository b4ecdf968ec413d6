"""Columns that say whether a row's values are good."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from streamid.arrays import Mask, Real
from streamid.formats.messages import BAD_STAT

_BAD_STAT = BAD_STAT | 0x0100  # Bit 8 says that the time may be off by more than 10 µs.
NOT_SYNCHRONISED = 0x2000  # in STAT
WORST_TIME_QUALITY = 5  # C37.118's code for 10 µs

_BAD, _GOOD = math.inf, math.nan  # the codes of words
_BAD_WORDS = (
    r"(?<!no )(bad|invalid|err|fail|fault|suspect|question|uncertain|un(lock|sync)|test|stale|subst|not\b|lost)"
)
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
_MOST_CODES = 8  # A column with more is a measurement.
_OPC_GOOD = 0xC0
_WHOLE_ROW = {"", "pmu", "data", "device", "frame", "time", "gps", "clock", "phasor", "measurement", "value"}


@dataclass(frozen=True)
class Flag:
    """One kind of column, by the words at the end or the start of its name."""

    words: str
    is_stat: bool = False  # Its numbers are C37.118's STAT. Those of any other column follow no standard.
    good: bool | None = None  # what "true" says of the row


_FLAGS = [
    Flag(r"stat(?:us)?(?: ?word| ?flags?)?", is_stat=True),
    Flag(r"(?:is ?)?(?:invalid|bad|error|unlocked|unsynced)(?: ?flags?)?", good=False),
    Flag(r"(?:is ?)?(?:valid|validity|good|ok|lock|locked|sync|synced|synchroni[sz]ed)(?: ?flags?)?", good=True),
    Flag(r"qual(?:ity)?(?: ?code| ?flags?)?|lstate", good=True),
    Flag(r"flags?", is_stat=True),
]


def find_flag(name: str) -> tuple[Flag, list[str]] | None:
    """The kind of a column, if it is a flag, and the other words of its name."""
    spaced = " ".join(words_of(name))
    for place in (r"(.*?)\b(?:{})$", r"(?:{}) (.*)"):
        for flag in _FLAGS:
            if found := re.fullmatch(place.format(flag.words), spaced):
                return flag, found[1].split()
    return None


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def flagged_columns(owner: list[str], names: dict[int, list[str]]) -> list[int]:
    """The columns that a flag speaks of: those that start with the other words of its name, or else hold them.

    `MILL Status` speaks of `MILL V1 Mag`, `41.PMU Status` of `41.V1 Mag`, and `Breaker Status` of nothing.
    """
    own = [k for k, words in names.items() if words[: len(owner)] == owner]
    own = own or [k for k, words in names.items() if set(owner) <= set(words)]
    return flagged_columns(owner[:-1], names) if not own and owner and owner[-1] in _WHOLE_ROW else own


def parser(flag: Flag, number: Callable[[str], float]) -> Callable[[str], float]:
    """From a cell to its code. `number` reads a number as the file writes it."""
    return lru_cache(256)(partial(_code, flag, number))


def _code(flag: Flag, number: Callable[[str], float], text: str) -> float:
    text = text.lower()[:40]
    if text in _TRUTH:
        return _GOOD if flag.good in (None, _TRUTH[text]) else _BAD
    if re.search(_BAD_WORDS, text):
        return _BAD
    if re.fullmatch(r"0x[\da-f]+|0[\da-f]+|(?=.*[a-f])(?=.*\d)[\da-f]+|f{4}", text):
        return int(text, 16)
    try:
        code = number(text)
    except ValueError:
        is_grouped = re.fullmatch(r"-?\d{1,3}[.,]\d{3}", text)
        code = float(re.sub("[.,]", "", text)) if is_grouped else _GOOD
    if flag.is_stat and 256 <= code < 4096:
        # Only here do the two readings disagree: 2000 is a lost clock in hexadecimal, and 2048 a trigger in decimal.
        return min(int(str(int(code)), 16), int(code), key=int.bit_count)
    return code


def bad_stat(codes: Real) -> Mask:
    words = np.nan_to_num(codes, posinf=BAD_STAT, neginf=BAD_STAT) % 0x10000
    return (words.astype(np.int64) & _BAD_STAT) != 0


def code_rules(blocks: Iterable[tuple[Real, Real]], flags: list[Flag]) -> list[tuple[Callable[[Real], Mask], str]]:
    """For columns whose codes follow no standard, so that 0 may be good or bad: each one's test, and a note on it."""
    counts = [Counter[float]() for _ in flags]
    for _, values in blocks:
        for seen, codes in zip(counts, values.T, strict=True):
            seen.update(codes[np.isfinite(codes)].tolist() if len(seen) <= _MOST_CODES else [])
    return list(map(_code_rule, flags, counts))


def _code_rule(flag: Flag, seen: Counter[float]) -> tuple[Callable[[Real], Mask], str]:
    if len(seen) > _MOST_CODES or any(code % 1 for code in seen):
        return np.isinf, "holds no known codes of quality, and was passed over"
    if flag.good is False:
        return lambda codes: np.abs(codes) > 0, ""
    if len(seen) < 2:
        return np.isinf, ""
    if _OPC_GOOD in seen:
        return lambda codes: np.isinf(codes) | (codes < _OPC_GOOD), f"was read as OPC's quality, good from {_OPC_GOOD}"
    ((usual, _),) = seen.most_common(1)
    return lambda codes: ~np.isnan(codes) & (codes != usual), f"is mostly {usual:g}, so only that was taken for good"
