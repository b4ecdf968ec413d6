"""Where a feeder carries on from: which snapshot can be used, and whether its place in the input still exists."""

import logging
from dataclasses import dataclass
from typing import Any, Literal

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError, RequestTimedOutError

from streamid import snapshot
from streamid.errors import StreamidError, quoted
from streamid.service.store import Header, Position, Shelf, fingerprint

log = logging.getLogger(__name__)
Fate = Literal["found", "expired", "recreated"]


@dataclass(frozen=True)
class Usable:
    header: Header
    snapshot: bytes


def choose(name: str, shelf: Shelf) -> Usable | None:
    """The newest snapshot that is whole, or None if there never was one. Raises if there was and none can be used."""
    if any(stored.newer_format for stored in shelf.own):
        raise StreamidError("it was written by a newer streamid: upgrade this one")
    damaged = any(stored.damaged for stored in shelf.own)
    for stored in shelf.own:
        if stored.header and (whole := stored.snapshot):
            try:
                snapshot.check(whole)
            except snapshot.Damaged:
                damaged = True
                continue
            if damaged:
                log.warning(
                    "feeder %s: a snapshot is damaged; going on from the last good one, and rereading from there", name
                )
            return Usable(stored.header, whole)
    if damaged or any(stored.header and stored.header.sequence > 1 for stored in shelf.own):
        raise StreamidError("every snapshot is damaged or incomplete")
    for group, topic in sorted(shelf.elsewhere)[:1]:
        other = f"group {quoted(group)} and topic {quoted(topic)}"
        log.warning("feeder %s: starting afresh; to use its state from %s, export and import it", name, other)
    return None


async def locate(reader: Any, topic: str, position: Position) -> tuple[Fate, int]:
    """What became of a position, and the oldest offset that its partition now holds.

    `reader` is a consumer without a group that reads uncommitted records too, and never resets an offset.
    """
    partition = TopicPartition(topic, position.partition)
    same = position.fingerprint is not None and (
        position.fingerprint == await _fingerprint_before(reader, partition, position.anchor)
    )
    oldest = (await reader.beginning_offsets([partition]))[partition]
    if oldest >= position.anchor:
        return "expired" if oldest > position.offset else "found", oldest
    # The topic reaches back beyond the anchor. So either it has the record, or its start has moved back.
    return "found" if same else "recreated", oldest


async def _fingerprint_before(reader: Any, partition: TopicPartition, offset: int) -> int | None:
    reader.assign([partition])
    reader.seek(partition, offset - 1)
    try:
        for _ in range(20):
            for record in (await reader.getmany(timeout_ms=500, max_records=1)).get(partition, ()):
                return fingerprint(record)
            if (end := reader.highwater(partition)) is not None and await reader.position(partition) >= end:
                return None
    except OffsetOutOfRangeError:
        return None
    raise RequestTimedOutError(f"reading {partition.topic}")
