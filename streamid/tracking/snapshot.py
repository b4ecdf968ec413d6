"""A feeder's whole state as bytes.

The layout is the magic line, a 16-bit version, a 16-byte BLAKE2b of the rest, and MessagePack of `_State` and the
dataclasses under it. Their field names are therefore part of the format. A new field needs a default; any other change
needs a new version, a migration in `_MIGRATIONS`, and a sample in tests/samples.
"""

from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import msgspec
import numpy as np

from streamid.config import FeederConfig
from streamid.errors import StreamidError, quoted
from streamid.formats.drops import Drop
from streamid.tracking.feeder import Feeder, Tally
from streamid.tracking.setup import Setup
from streamid.tracking.tracker import Tracker
from streamid.windows.timeline import TimelineState

VERSION = 2
_MAGIC = b"streamid state\n"
_TRIANGLE = "U"  # in place of an array's order: the upper triangle of running moments, by rows
_DTYPES = ("|b1", "<i4", "<i8", "<f8", "<c16")


def _from_version_1(data: dict[str, Any]) -> dict[str, Any]:
    """It kept only the names of the lines that had opened."""
    opened = data["tracker"].pop("opened_before")
    data["tracker"]["earlier"] = [{"lines": [{"pair": pair}], "absent": []} for pair in opened]
    return data


_MIGRATIONS = {1: _from_version_1}  # from each older version to the next


class Damaged(StreamidError):
    """The bytes are not what was written, so an older snapshot may take their place."""


@dataclass
class _State:
    identity: dict[str, str]
    drops: dict[str, int]
    timeline: TimelineState
    tally: Tally
    tracker: Tracker


def save(feeder: Feeder) -> bytes:
    drops = {str(reason): count for reason, count in feeder.drops.counts.items()}
    state = _State(feeder.setup.identity, drops, feeder.timeline.save(), feeder.tally, feeder.tracker)
    body = msgspec.msgpack.encode(state, enc_hook=_encode)
    return b"".join([_MAGIC, VERSION.to_bytes(2), _digest(body), body])


def check(snapshot: bytes) -> dict[str, Any]:
    """The snapshot's plain data in today's format, if it is whole and of a known version."""
    if not snapshot.startswith(_MAGIC):
        raise Damaged("it is not a streamid snapshot")
    rest = memoryview(snapshot)[len(_MAGIC) :]
    if (version := int.from_bytes(rest[:2])) > VERSION:
        raise StreamidError(f"it has format {version}, and this streamid reads up to {VERSION}: upgrade streamid")
    if version < 1 or _digest(rest[18:]) != rest[2:18]:
        raise Damaged("it is damaged: its checksum does not match")
    data: dict[str, Any] = msgspec.msgpack.decode(rest[18:])
    for step in range(version, VERSION):
        data = _MIGRATIONS[step](data)
    return data


def restore(snapshot: bytes, name: str, config: FeederConfig) -> Feeder:
    feeder, data = Feeder(name, config), check(snapshot)
    for key, now in feeder.setup.identity.items():
        if (was := data["identity"].get(key, "")) != now:
            start = max(
                0,
                next(
                    (k for k, pair in enumerate(zip(was, now, strict=False)) if len(set(pair)) > 1),
                    min(len(was), len(now)),
                )
                - 30,
            )
            raise StreamidError(f"it was saved with another `{key}`: {quoted(was[start:])}, not {quoted(now[start:])}")

    def decode(kind: Any, value: Any) -> object:
        if kind is Setup:
            return feeder.setup
        return _array(*value)

    try:
        state = msgspec.convert(data, _State, dec_hook=decode)
    except msgspec.ValidationError as error:
        raise StreamidError(f"it cannot be read: {error}") from None
    feeder.drops.counts.update({Drop(reason): count for reason, count in state.drops.items()})  # type: ignore[call-arg]
    feeder.timeline.restore(state.timeline)
    feeder.tally, feeder.tracker = state.tally, state.tracker
    for learner in filter(None, (feeder.tracker.learner, feeder.tracker.challenger)):
        for moments in (learner.moments, *(stretch.moments for stretch in learner.drift.stretches.values())):
            moments.decay = feeder.setup.decay
    return feeder


def _encode(value: object) -> object:
    if isinstance(value, np.ndarray):
        order: Any = "F" if np.isfortran(value) else "C"
        if order == "F" and value.shape == (len(value),) * 2 and not np.tril(value, -1).any():
            return value.dtype.str, value.shape, _TRIANGLE, value[np.triu_indices(len(value))].tobytes()
        return value.dtype.str, value.shape, order, value.tobytes(order)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, float):
        return float(value)
    if isinstance(value, Setup):
        return 0  # It comes from the configuration.
    raise NotImplementedError(type(value))


def _array(dtype: str, shape: list[int], order: Any, raw: bytes) -> np.ndarray:
    entries = np.frombuffer(raw, _DTYPES[_DTYPES.index(dtype)])
    if order != _TRIANGLE:
        return entries.reshape(shape, order=order).copy(order=order)
    matrix = np.zeros(shape, entries.dtype, order="F")
    matrix[np.triu_indices(len(matrix))] = entries
    return matrix


def _digest(body: bytes | memoryview) -> bytes:
    return blake2b(body, digest_size=16).digest()
