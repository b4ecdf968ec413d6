"""What every Kafka client here shares."""

import logging
from collections.abc import Mapping
from typing import Any

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import NoError, TopicAlreadyExistsError, for_code

from streamid.config import KafkaConfig

log = logging.getLogger(__name__)


def client_options(kafka: KafkaConfig) -> dict[str, Any]:
    return {"bootstrap_servers": kafka.servers, "client_id": "streamid"}


async def create_topics(kafka: KafkaConfig, topics: Mapping[str, dict[str, str]]) -> None:
    """Create those of the topics that are missing, with the given settings, where the broker allows it."""
    admin = AIOKafkaAdminClient(**client_options(kafka))
    try:
        await admin.start()
        for name in set(topics) - set(await admin.list_topics()):
            topic = NewTopic(name, 1, 1, topic_configs=topics[name])
            topic.num_partitions = topic.replication_factor = -1  # the broker's defaults, which NewTopic refuses
            for _, code, *_ in (await admin.create_topics([topic])).topic_errors:
                if for_code(code) not in (NoError, TopicAlreadyExistsError):
                    log.warning("cannot create the topic %s (%s): create it by hand", name, for_code(code).__name__)
    finally:
        await admin.close()
