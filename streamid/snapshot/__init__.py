"""A feeder's whole state as bytes.

The layout is the magic line, a 16-bit version, a 16-byte BLAKE2b of the rest, and MessagePack of `schema.Snapshot`.
Any change to the schema other than a new field with a default needs a new version, a migration, and a sample in
tests/samples.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from hashlib import blake2b
from typing import Any

import msgspec
from msgspec.structs import replace

from streamid.config import FeederConfig
from streamid.errors import StreamidError, quoted
from streamid.snapshot import convert, migration, schema
from streamid.tracking.feeder import Feeder
from streamid.tracking.setup import Setup

VERSION = 3
_MAGIC = b"streamid state\n"


class Damaged(StreamidError):
    """The bytes are not what was written, so an older snapshot may take their place."""


def save(feeder: Feeder) -> bytes:
    body = msgspec.msgpack.encode(convert.stored(feeder), enc_hook=schema.encode)
    return b"".join([_MAGIC, VERSION.to_bytes(2), _digest(body), body])


def check(snapshot: bytes) -> tuple[int, dict[str, Any]]:
    """The snapshot's version and plain data, if it is whole and of a known version."""
    if not snapshot.startswith(_MAGIC):
        raise Damaged("it is not a streamid snapshot")
    rest = memoryview(snapshot)[len(_MAGIC) :]
    if (version := int.from_bytes(rest[:2])) > VERSION:
        raise StreamidError(f"it has format {version}, and this streamid reads up to {VERSION}: upgrade streamid")
    if version < 1 or _digest(rest[18:]) != rest[2:18]:
        raise Damaged("it is damaged: its checksum does not match")
    return version, msgspec.msgpack.decode(rest[18:])


def restore(snapshot: bytes, name: str, config: FeederConfig) -> Feeder:
    """Settings that give the stored numbers another meaning are refused, unless nothing had been learned."""
    version, data = check(snapshot)
    feeder = Feeder(name, _with_regulators(config, data.get("regulators", ())))
    for key, now in feeder.setup.identity.items():
        if (was := data["identity"].get(key, "")) != now:
            if not _has_learned(version, data):
                return _fresh(name, config, data)
            same = next((k for k, (a, b) in enumerate(zip(was, now, strict=False)) if a != b), min(len(was), len(now)))
            start = max(0, same - 30)
            raise StreamidError(f"it was saved with another `{key}`: {quoted(was[start:])}, not {quoted(now[start:])}")
    try:
        if version < VERSION:
            migration.restore(feeder, data)
        else:
            convert.restore(feeder, msgspec.convert(data, schema.Snapshot, dec_hook=schema.decode))
    except msgspec.ValidationError as error:
        raise StreamidError(f"it cannot be read: {error}") from None
    if feeder.setup.config.regulators != config.regulators:
        feeder.tracker.change_setup(Setup(name, config, feeder.setup.phases))
    return feeder


def _has_learned(version: int, data: dict[str, Any]) -> bool:
    if version < VERSION:
        return migration.has_learned(data)
    epoch = data["epoch"]
    return bool(epoch["moments"]["tuples"] or epoch["unscreened"] or epoch["memory"] or data["error_history"])


def _fresh(name: str, config: FeederConfig, data: dict[str, Any]) -> Feeder:
    """It still passes over the data that `state reset --since` ruled out."""
    feeder, window = Feeder(name, config), float(data["identity"]["window"].removesuffix("s"))
    for first, last in data["timeline"]["spans"]:
        if first == 0:
            feeder.timeline.skip_to((last + 1) * window)
    return feeder


def _with_regulators(config: FeederConfig, regulators: Iterable[Sequence[str]]) -> FeederConfig:
    """The configuration as it was when the snapshot's fits were made."""
    near_of = {far: near for near, far in regulators if near in config.buses}
    changed = [bus for bus in config.buses if config.of(bus).regulated_from != near_of.get(bus)]
    before = {bus: replace(config.of(bus), regulated_from=near_of.get(bus)) for bus in changed}
    with suppress(StreamidError):  # Then other settings differ too, which is reported.
        return replace(config, bus=config.bus | before)
    return config


def _digest(body: bytes | memoryview) -> bytes:
    return blake2b(body, digest_size=16).digest()
