"""All that streamid takes from aiokafka's private parts. The dependency is held to one minor version for their sake."""

import asyncio
from collections import OrderedDict
from typing import Any

from aiokafka.consumer.fetcher import FetchResult, PartitionRecords

_TASKS = {
    "_coordinator": ("_coordination_task", "_heartbeat_task", "_commit_refresh_task", "_reset_committed_task"),
    "_fetcher": ("_fetch_task",),
    "_sender": ("_sender_task",),
}


def background_tasks(client: Any) -> list[asyncio.Task[Any]]:
    """Those of a consumer or a producer. For as long as one of them runs, it connects again and again."""
    tasks = [getattr(getattr(client, part, None), name, None) for part, names in _TASKS.items() for name in names]
    return [*filter(None, tasks), *getattr(getattr(client, "_fetcher", None), "_pending_tasks", ())]


def connections(client: Any) -> Any:
    """The AIOKafkaClient inside a consumer, a producer or an admin client."""
    return getattr(client, "client", None) or client._client


def return_plain_records(consumer: Any) -> None:
    """Have a running consumer return records as its C parser makes them, with `key`, `value`, `offset` and `timestamp`.

    Copying each into a ConsumerRecord is most of what a consumer spends on a small message.
    """
    consumer._fetcher._records = _Fetched(consumer._fetcher._records)


class _Fetched(OrderedDict[Any, Any]):
    def __setitem__(self, partition: Any, result: Any) -> None:
        if isinstance(result, FetchResult):
            result._partition_records.__class__ = _PlainRecords
        super().__setitem__(partition, result)


class _PlainRecords(PartitionRecords):  # type: ignore[misc]
    """Checksums, transactions and positions stay aiokafka's own."""

    def __iter__(self) -> Any:
        return self._records_iterator

    def _consumer_record(self, _: Any, record: Any) -> Any:
        return record
