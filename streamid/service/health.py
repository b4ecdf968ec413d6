"""How the daemon is doing, as its probes, its metrics and the reasons of its results tell it."""

import time
from dataclasses import dataclass

from streamid.config import KafkaConfig
from streamid.errors import listed, quoted
from streamid.service.consumer import Consumer
from streamid.service.link import Link
from streamid.service.publisher import Publisher
from streamid.service.roster import Roster

_SILENT_SECONDS = 300  # after which a feeder that had messages is told where they may have gone


@dataclass(frozen=True)
class Health:
    kafka: KafkaConfig
    link: Link
    consumer: Consumer
    publisher: Publisher
    roster: Roster

    def broker_problem(self) -> str | None:
        return self.link.problem or self.consumer.failure or self.publisher.failure

    def not_alive(self) -> str | None:
        """What a restart might mend, if anything. A broker that is down or refuses is not such a thing."""
        return None if self.link.problem else self.consumer.stall()

    def not_ready(self) -> str | None:
        if problem := self.broker_problem():
            return problem
        if not self.link.has_input:
            return f"waiting for the topic {self.kafka.input_topic}"
        if not self.consumer.is_reading:
            return f"joining the group {self.kafka.group} and restoring its feeders"
        return self.not_alive()

    def notices(self, feeder: str) -> list[str]:
        """What only the daemon knows, to go before the reasons of a result. It changes no status."""
        problem = self.broker_problem() or self._why_no_messages(feeder)
        flaws = [flaw.text for flaw in self.link.flaws if flaw.grave]
        return [*filter(None, [problem]), *flaws, *self.publisher.notices(feeder)]

    def _why_no_messages(self, feeder: str) -> str | None:
        topic, worker = self.kafka.input_topic, self.roster.workers.get(feeder)
        if not self.link.has_input:
            return f"the topic {topic} does not exist: create it, or correct kafka.input_topic"
        if not worker:
            return None
        last = self.roster.keys.last_seen(feeder.encode()) or worker.taken_up_at
        if worker.position and time.monotonic() - last < _SILENT_SECONDS:
            return None
        if keys := self.roster.keys.since(last if worker.position else 0):
            seen = listed("no key" if key is None else quoted(key.decode(errors="replace")) for key in keys)
            which = "no recent message in" if worker.position else "no message so far in"
            return f"{which} {topic} has the feeder's name {quoted(feeder)} as its key; the keys seen are {seen}"
        return f"the topic {topic} is empty" if self.consumer.is_topic_empty() else None
