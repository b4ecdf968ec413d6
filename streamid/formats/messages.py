"""JSON messages, from Kafka or a JSON Lines file, to frames."""

import json
import math
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import chain, repeat

import msgspec
import numpy as np

from streamid.errors import quoted
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames, from_polar

LARGEST_MESSAGE = 1 << 20

# C37.118.2 STAT bits 15-14 (data error, test mode), 13 (not synchronised) and 12 (stamped on arrival).
# The trigger and configuration-change bits are set on good data.
BAD_STAT = 0xF000


class Message(msgspec.Struct, gc=False, omit_defaults=True):
    t: float | str
    phasors: dict[str, tuple[float, float]]
    stat: int | None = None


class _LooseMessage(msgspec.Struct):
    t: float | str
    phasors: dict[str, object]
    stat: int | None = None


_decode_strictly = msgspec.json.Decoder(Message).decode


def decode_messages(payloads: Iterable[bytes | None], channels: Sequence[str], drops: Drops) -> Frames:
    """Decode a batch for one feeder. Whatever cannot be used is counted in `drops`."""
    times: list[float] = []
    phasors: list[dict[str, tuple[float, float]]] = []
    for payload in payloads:
        if not payload:
            drops.add(Drop.EMPTY)
            continue
        if len(payload) > LARGEST_MESSAGE:
            drops.add(Drop.TOO_LARGE, example=f"{len(payload):,} bytes")
            continue
        try:
            message = parse_message(payload)
            t = message.t if isinstance(message.t, float) else parse_time(message.t)
        except ValueError as error:
            drops.add(Drop.MALFORMED, example=f"{quoted(payload)}: {quoted(str(error))}")
            continue
        if message.stat and message.stat & BAD_STAT:
            drops.add(Drop.STAT, example=f"0x{message.stat & 0xFFFF:04x} on {quoted(next(iter(message.phasors), ''))}")
        elif not message.phasors:
            drops.add(Drop.EMPTY)
        else:
            times.append(t)
            phasors.append(message.phasors)

    position = {name: k for k, name in enumerate(channels)}
    names = list(chain.from_iterable(phasors))
    channel = np.fromiter(map(position.get, names, repeat(-1)), np.int32, len(names))
    if len(unknown := np.flatnonzero(channel < 0)):
        drops.add(Drop.UNKNOWN_CHANNEL, len(unknown), quoted(names[unknown[0]]))
    polar = np.fromiter(chain.from_iterable(chain.from_iterable(map(dict.values, phasors))), float, 2 * len(names))
    size = np.fromiter(map(len, phasors), np.int64, len(phasors))
    return from_polar(np.array(times, float), size, channel, polar[0::2], polar[1::2], channels, drops)


def parse_message(payload: bytes) -> Message:
    """One message, in which a phasor that is not two numbers becomes NaN. Raises ValueError if it is no message."""
    try:
        return _decode_strictly(payload)
    except (ValueError, RecursionError):
        pass
    try:  # The standard parser reads NaN and Infinity, so one bad phasor does not cost the others.
        loose = msgspec.convert(json.loads(payload), _LooseMessage)
    except RecursionError:
        raise ValueError("nested too deeply") from None
    return Message(loose.t, {name: _pair(value) for name, value in loose.phasors.items()}, loose.stat)


def parse_time(text: str) -> float:
    """Unix seconds from RFC 3339."""
    moment = datetime.fromisoformat(text.upper())
    if moment.tzinfo is None:
        raise ValueError("the time has no zone; end it with Z or an offset")
    return moment.timestamp()


def _pair(value: object) -> tuple[float, float]:
    try:
        return msgspec.convert(value, tuple[float, float])
    except ValueError:
        return math.nan, math.nan
