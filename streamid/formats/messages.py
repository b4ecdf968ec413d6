"""JSON messages, from Kafka or a JSON Lines file, to frames."""

import json
import math
import re
import sys
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from itertools import chain, repeat
from statistics import median_high
from typing import Annotated

import msgspec
import numpy as np

from streamid.errors import quoted
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames, each_from_polar
from streamid.formats.sources import Sources

LARGEST_MESSAGE = 1 << 20

# C37.118.2 STAT bits 15-14 (data error, test mode), 13 (not synchronised) and 12 (stamped on arrival).
# The trigger and configuration-change bits are set on good data.
BAD_STAT = 0xF000


class Message(msgspec.Struct, gc=False, omit_defaults=True):
    t: float
    phasors: dict[str, tuple[float, float]]
    stat: int | None = None


class _DatedMessage(msgspec.Struct, gc=False):
    t: str
    phasors: dict[str, tuple[float, float]]
    stat: int | None = None


class _LooseMessage(msgspec.Struct):
    t: float | str
    phasors: dict[str, object]
    stat: int | Annotated[float, msgspec.Meta(multiple_of=1)] | None = None


_DROPPED = Message(math.nan, {})  # and counted already
_decode_strictly = msgspec.json.Decoder(Message).decode
_decode_dated = msgspec.json.Decoder(_DatedMessage).decode


def decode_messages(payloads: Iterable[bytes | None], sources: Sources, drops: Drops) -> Frames:
    """Decode a batch for one feeder. Whatever cannot be used is counted in `drops`."""
    return decode_each(payloads, sources, drops).not_empty()


def decode_each(payloads: Iterable[bytes | None], sources: Sources, drops: Drops) -> Frames:
    """One message for each payload, in order. It is empty if nothing in the payload can be used."""
    return _arrays(_parse_all(list(payloads), drops), sources, drops)


def _parse_all(payloads: list[bytes | None], drops: Drops) -> list[Message]:
    filled = list(filter(None, payloads))
    if len(filled) == len(payloads) and max(map(len, filled), default=0) <= LARGEST_MESSAGE:
        with suppress(ValueError, RecursionError):  # Most batches hold nothing but plain, good messages.
            return list(map(_decode_strictly, filled))
    return [_parse_or_drop(payload, drops) for payload in payloads]


def _parse_or_drop(payload: bytes | None, drops: Drops) -> Message:
    if not payload:
        drops.add(Drop.EMPTY)
    elif len(payload) > LARGEST_MESSAGE:
        drops.add(Drop.TOO_LARGE, example=f"{len(payload):,} bytes")
    else:
        try:
            return parse_message(payload)
        except ValueError as error:
            drops.add(Drop.MALFORMED, example=f"{quoted(payload)}: {quoted(str(error))}")
    return _DROPPED


def _arrays(messages: list[Message], sources: Sources, drops: Drops) -> Frames:
    phasors = [each.phasors if not (each.stat and each.stat & BAD_STAT) else {} for each in messages]
    size = np.fromiter(map(len, phasors), np.int64, len(phasors))
    for each in (messages[k] for k in np.flatnonzero(size == 0)):
        if each.stat and each.stat & BAD_STAT:
            drops.add(Drop.STAT, example=f"0x{each.stat & 0xFFFF:04x} on {quoted(next(iter(each.phasors), ''))}")
        elif each is not _DROPPED:
            drops.add(Drop.EMPTY)
    names = list(chain.from_iterable(phasors))
    channel = np.fromiter(map(sources.position.get, names, repeat(-1)), np.int32, len(names))
    if len(unknown := np.flatnonzero(channel < 0)):
        drops.add(Drop.UNKNOWN_CHANNEL, len(unknown), quoted(names[unknown[0]]))
    polar = np.fromiter(chain.from_iterable(chain.from_iterable(map(dict.values, phasors))), float, 2 * len(names))
    with np.errstate(over="ignore"):
        magnitude, degrees = polar[0::2] * sources.unit[channel], polar[1::2] * sources.angle_unit[channel]
    t = np.array([each.t for each in messages], float)
    return each_from_polar(t, size, channel, magnitude, degrees, sources.names, drops)


def parse_message(payload: bytes) -> Message:
    """One message, in which a phasor that is not two numbers becomes NaN. Raises ValueError if it is no message."""
    try:
        return _decode_strictly(payload)
    except (ValueError, RecursionError):
        pass
    with suppress(ValueError, RecursionError):
        dated = _decode_dated(payload)
        return Message(parse_time(dated.t), dated.phasors, dated.stat)
    try:  # The standard parser reads NaN and Infinity, so one bad phasor does not cost the others.
        loose = msgspec.convert(json.loads(payload, parse_int=_integer), _LooseMessage)
    except RecursionError:
        raise ValueError("nested too deeply") from None
    t = parse_time(loose.t) if isinstance(loose.t, str) else loose.t
    return Message(t, {name: _pair(value) for name, value in loose.phasors.items()}, int(loose.stat or 0))


def parse_time(text: str) -> float:
    """Unix seconds from RFC 3339."""
    moment = datetime.fromisoformat(text.upper())
    if moment.tzinfo is None:
        raise ValueError("the time has no zone; end it with Z or an offset")
    return moment.timestamp()


def _integer(digits: str) -> object:
    """One that no float can hold is no number. msgspec 0.21 would raise SystemError on it."""
    return int(digits) if len(digits) <= sys.float_info.max_10_exp else []


def _pair(value: object) -> tuple[float, float]:
    try:
        return msgspec.convert(value, tuple[float, float])
    except ValueError:
        return math.nan, math.nan


def usual_channels(seen: Counter[str]) -> dict[str, str | None]:
    """A name that only a few stray messages carry is no channel."""
    usual = median_high(seen.values())
    return dict.fromkeys(sorted((name for name, count in seen.items() if count >= usual / 20), key=_natural_order))


def _natural_order(name: str) -> list[tuple[int, str]]:
    return [(len(part) if k % 2 else 0, part) for k, part in enumerate(re.split(r"(\d+)", name))]
