"""The daemon's link to the cluster: whether it answers, and whether the topics are as they should be.

Every client lives inside one link. When the broker is lost or a secret is replaced, all of them end together, and
the next link starts them with the credentials of that moment.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaConsumer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError

from streamid.config import KafkaConfig
from streamid.service import topics
from streamid.service.broker import RETRY_SECONDS, TRANSIENT, client_options, create_topic, credentials, reach, started
from streamid.service.problems import BrokerProblem, describe

log = logging.getLogger(__name__)
Job = Callable[[], Coroutine[Any, Any, None]]

_PROBE_SECONDS = 2
_WAITING_SECONDS = 0.3  # between probes while the input topic is missing
_SETTINGS_SECONDS = 30  # between looks at the topics' settings


def log_failure(problem: str) -> None:
    log.error("%s; will keep trying", problem, extra={"subject": problem})


class Link:
    def __init__(self, kafka: KafkaConfig) -> None:
        self._kafka = kafka
        self._problem: str | None = f"no answer from Kafka at {kafka.bootstrap} yet"
        self._asked_at: float | None = None  # of a probe that has not been answered
        self._forbidden = False
        self._existing: set[str] = set()  # of the daemon's topics
        self.flaws: list[topics.Flaw] = []

    @property
    def has_input(self) -> bool:
        return self._kafka.input_topic in self._existing

    @property
    def problem(self) -> str | None:
        if self._asked_at and time.monotonic() - self._asked_at > self._kafka.session_timeout / 2:
            return self._problem or describe(self._kafka, TimeoutError())
        return self._problem or (describe(self._kafka, TopicAuthorizationFailedError()) if self._forbidden else None)

    async def run(self, *jobs: Job) -> None:
        """Run the jobs for as long as the broker answers, and anew each time that it comes back."""
        while True:
            try:
                await self._session(jobs)
            except* TRANSIENT as errors:
                self._problem = describe(self._kafka, errors)
                log_failure(self._problem)
                await asyncio.sleep(RETRY_SECONDS)

    async def _session(self, jobs: tuple[Job, ...]) -> None:
        kafka = self._kafka
        await reach(kafka)
        in_use, options = credentials(kafka), client_options(kafka)
        async with (
            started(AIOKafkaConsumer(**options)) as probe,
            started(AIOKafkaAdminClient(**options)) as admin,
            asyncio.TaskGroup() as group,
        ):
            await self._probe(probe)
            await self._create_topics(admin)  # before a job has the broker create one, with the broker's settings
            log.info("connected to Kafka at %s", kafka.bootstrap)
            tasks = [group.create_task(job()) for job in jobs]
            tasks.append(group.create_task(self._watch_topics_forever(admin)))
            while not await self._has_new_credentials(in_use):
                await self._probe(probe)
                self._problem = None
                await asyncio.sleep(_PROBE_SECONDS if self.has_input else _WAITING_SECONDS)
            log.info("a secret or a certificate was replaced; connecting anew")
            for task in tasks:
                task.cancel()

    async def _probe(self, probe: Any) -> None:
        """It fails only if no broker of the cluster answers."""
        kafka, self._asked_at = self._kafka, time.monotonic()
        try:
            self._existing = {kafka.input_topic, *topics.output_topics(kafka)} & set(await probe.topics())
        except KafkaError:
            lost = BrokerProblem("the connection was lost", answered=False)
            self._problem = describe(kafka, lost)  # at once, since the clients take a while to end
            raise lost from None
        finally:
            self._asked_at = None

    async def _has_new_credentials(self, in_use: int) -> bool:
        """Connections that work are kept until the broker accepts the new credentials."""
        with suppress(*TRANSIENT):
            if credentials(self._kafka) != in_use:
                await reach(self._kafka)
                return True
        return False

    async def _watch_topics_forever(self, admin: Any) -> None:
        checked, due = None, 0.0
        while True:
            with suppress(KafkaError, TimeoutError):  # The admin client asks one broker, which may be down.
                self._forbidden = not self.has_input and await self._is_forbidden(admin)
                if self._existing != checked or time.monotonic() > due:
                    checked, due = self._existing, time.monotonic() + _SETTINGS_SECONDS
                    await self._create_topics(admin)
                    before, self.flaws = self.flaws, await topics.flaws(admin, self._kafka, checked)
                    for flaw in self.flaws:
                        if flaw not in before:
                            log.warning("%s", flaw.text)
            await asyncio.sleep(_WAITING_SECONDS)

    async def _create_topics(self, admin: Any) -> None:
        for name, settings in topics.output_topics(self._kafka).items():
            if name not in self._existing:
                await create_topic(admin, name, settings)

    async def _is_forbidden(self, admin: Any) -> bool:
        """A topic that the user may not see is not listed, like one that does not exist."""
        (topic,) = await admin.describe_topics([self._kafka.input_topic])
        return bool(topic["error_code"] == TopicAuthorizationFailedError.errno)
