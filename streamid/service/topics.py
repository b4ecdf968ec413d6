"""The settings that the daemon's topics need, and what is lost where a topic lacks them.

A topic that exists is never altered: it may be another program's, and compacting it would delete its records.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streamid.config import KafkaConfig

# Compaction keeps each feeder's last result for good, and the lag keeps a week of history.
ESTIMATES = {"cleanup.policy": "compact", "min.compaction.lag.ms": str(7 * 86400 * 1000)}
EVENTS = {"cleanup.policy": "delete", "retention.ms": "-1"}
# Small segments let the broker compact soon, which keeps a restart quick.
STATE = {
    "cleanup.policy": "compact",
    "segment.bytes": str(64 << 20),
    "segment.ms": "3600000",
    "delete.retention.ms": "3600000",
    "min.cleanable.dirty.ratio": "0.1",
}
_SET_FOR_THE_TOPIC = 1  # as the source of a setting; the others are the broker's defaults


@dataclass(frozen=True)
class Flaw:
    topic: str
    text: str
    grave: bool  # It loses input, state or events that the operator cannot have meant to lose.


def output_topics(kafka: KafkaConfig) -> dict[str, dict[str, str]]:
    return {kafka.estimates_topic: ESTIMATES, kafka.events_topic: EVENTS, kafka.state_topic: STATE}


async def flaws(admin: Any, kafka: KafkaConfig, topics: set[str]) -> list[Flaw]:
    """Those of these existing topics. A broker that does not show a topic's settings gives none for it."""
    found: list[Flaw] = []
    resources = [ConfigResource(ConfigResourceType.TOPIC, topic) for topic in sorted(topics)]
    for response in await admin.describe_configs(resources):
        for *_, topic, entries in response.resources:
            settings = {name: value for name, value, *_ in entries}
            chosen = {name for name, _, _, source, *_ in entries if source == _SET_FOR_THE_TOPIC}
            found += _flaws(kafka, topic, settings, chosen)
    return found


def _flaws(kafka: KafkaConfig, topic: str, settings: dict[str, str], chosen: set[str]) -> Iterator[Flaw]:
    policy = settings.get("cleanup.policy") or ""
    limited = any(settings.get(key) not in (None, "-1") for key in ("retention.ms", "retention.bytes"))
    expires, compacted = "delete" in policy and limited, "compact" in policy

    def flaw(effect: str, remedy: str, grave: bool = True) -> Flaw:
        return Flaw(topic, f"the topic {topic} has cleanup.policy={policy}, so {effect}: set {remedy} on it", grave)

    if topic == kafka.state_topic and expires:
        yield flaw("the stored states expire while the daemon or a feed is down", "cleanup.policy=compact")
    elif topic in (kafka.input_topic, kafka.events_topic) and compacted:
        kind = "message" if topic == kafka.input_topic else "event"
        yield flaw(f"the broker keeps only each feeder's newest {kind}", "cleanup.policy=delete")
    elif expires and not chosen & {"cleanup.policy", "retention.ms", "retention.bytes"}:
        if topic == kafka.estimates_topic:
            yield flaw("a silent feeder's last result expires", "cleanup.policy=compact", grave=False)
        elif topic == kafka.events_topic:
            yield flaw("events expire after the broker's default retention", "retention.ms", grave=False)
