"""The installed command and the daemon, driven as a user would."""

import asyncio
import json
import os
import shutil
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic, RecordsToDelete
from prometheus_client.parser import text_string_to_metric_families

from streamid_sim.processes import child, free_port
from support.forks import forked

STREAMID = [sys.executable, "-m", "streamid"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _run(coroutine):
    """In a thread of its own, since the browser's driver keeps an event loop running in this one."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, coroutine).result()


def streamid(*arguments, status=0, **options):
    done = subprocess.run([*STREAMID, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def forked_streamid(folder, *arguments, status=0, answer=""):
    """All that the command printed. It starts sooner than `streamid` does."""
    with forked(arguments, log := folder / f"{uuid.uuid4().hex}.log", answer) as process:
        process.join(300)
    assert "Traceback" not in log.read_text(), log.read_text()
    assert process.returncode == status, log.read_text()
    return log.read_text()


def tool(name):
    """The path of an outside program. Without it the test is skipped, or in CI fails."""
    if path := shutil.which(name):
        return path
    assert not os.environ.get("STREAMID_TEST_STRICT"), f"{name} is not installed"
    pytest.skip(f"{name} is not installed")


def until(condition, timeout=60, explain=lambda: ""):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s in vain\n{explain()}"
        time.sleep(0.05)
    return value


def fetch(url, method="GET"):
    """The status and the body; the status is None if nothing listens."""
    try:
        with _DIRECT.open(urllib.request.Request(url, method=method), timeout=20) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def toml(tables):
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for name, table in tables.items()
    )


class Topics:
    """A set of topic and group names that no other test uses."""

    def __init__(self, bootstrap):
        self.bootstrap, self.group = bootstrap, uuid.uuid4().hex[:8]
        self.input, self.estimates = f"{self.group}.in", f"{self.group}.estimates"
        self.events, self.state = f"{self.group}.events", f"{self.group}.state"

    def settings(self):
        names = {"input_topic": self.input, "estimates_topic": self.estimates}
        names |= {"events_topic": self.events, "state_topic": self.state, "session_timeout": "3s"}
        return {"bootstrap": self.bootstrap, "group": self.group, **names}

    def admin(self, action):
        async def run():
            admin = AIOKafkaAdminClient(bootstrap_servers=self.bootstrap)
            await admin.start()
            try:
                return await action(admin)
            finally:
                await admin.close()

        return _run(run())

    def create(self, topic, settings=None, partitions=1):
        new = NewTopic(topic, partitions, 1, topic_configs=settings)
        self.admin(lambda admin: admin.create_topics([new]))
        return self

    def create_input(self, partitions=1):
        return self.create(self.input, partitions=partitions)

    def delete(self, topic):
        self.admin(lambda admin: admin.delete_topics([topic]))
        until(lambda: topic not in self.admin(lambda admin: admin.list_topics()))
        return self

    def expire(self, before=-1):
        """Delete the input's first partition up to an offset, or all of it."""
        self.admin(lambda admin: admin.delete_records({TopicPartition(self.input, 0): RecordsToDelete(before)}))

    def committed(self):
        """The messages that the daemon has in a snapshot, over all partitions."""
        offsets = self.admin(lambda admin: admin.list_consumer_group_offsets(self.group))
        return sum(each.offset for each in offsets.values())

    def transact(self, key, transactions):
        """Send lists of payloads to the first partition. Each comes with whether it is committed, or else aborted."""

        async def run():
            options = {"transactional_id": self.group, "max_batch_size": 1 << 18}
            async with AIOKafkaProducer(bootstrap_servers=self.bootstrap, **options) as producer:
                for payloads, commit in transactions:
                    await producer.begin_transaction()
                    await asyncio.gather(*[await producer.send(self.input, each, key, 0) for each in payloads])
                    await (producer.commit_transaction() if commit else producer.abort_transaction())

        _run(run())

    def send(self, key, payloads, partition=None, topic=None, **options):
        async def run():
            async with AIOKafkaProducer(
                bootstrap_servers=self.bootstrap, max_batch_size=1 << 18, **options
            ) as producer:
                await asyncio.gather(*[await producer.send(topic or self.input, p, key, partition) for p in payloads])

        _run(run())

    def records(self, topic):
        """All records of a topic with one partition."""

        async def run():
            async with AIOKafkaConsumer(bootstrap_servers=self.bootstrap, auto_offset_reset="earliest") as consumer:
                consumer.assign([partition := TopicPartition(topic, 0)])
                found = []
                while more := (await consumer.getmany(timeout_ms=2000)).get(partition):
                    found += more
                    if found[-1].offset + 1 >= consumer.highwater(partition):
                        break
                return found

        return _run(run())


class Daemon(ExitStack):
    def __init__(self, folder, topics, feeders, **kafka):
        super().__init__()
        port = free_port()
        self.address, self.url = f"127.0.0.1:{port}", f"http://127.0.0.1:{port}"
        self.config, self._log = folder / f"{port}.toml", folder / f"{port}.log"
        tables = {"kafka": topics.settings() | kafka, "http": {"listen": self.address}}
        self.config.write_text(toml(tables | {f"feeders.{json.dumps(name)}": each for name, each in feeders.items()}))

    def __enter__(self):
        self.process = self.enter_context(self._start(["run", "--config", str(self.config)]))
        try:
            self.wait(lambda: self.get("/healthz")[0])
        except BaseException:
            self.close()
            raise
        return self

    def _start(self, arguments):
        return child([*STREAMID, *arguments], self._log, grace=30)

    @property
    def log(self):
        return self._log.read_text()

    def get(self, route, method="GET"):
        return fetch(self.url + route, method)

    def wait(self, condition, timeout=60):
        def checked():
            assert self.process.poll() is None, self.log
            return condition()

        return until(checked, timeout, lambda: self.log)

    def wait_ready(self):
        self.wait(lambda: self.get("/readyz")[0] == 200)

    def estimate(self, feeder):
        return json.loads(self.get(f"/feeders/{urllib.request.quote(feeder, safe='')}/estimate")[1])

    def estimate_at(self, feeder, t_end):
        """The result for this time. On a busy machine the broker can be slow for a moment, which the reasons tell."""

        def arrived():
            result = self.estimate(feeder)
            return result.get("t_end") == t_end and "no answer from" not in str(result["reasons"]) and result

        return self.wait(arrived)

    def wait_for_reason(self, feeder, text):
        return self.wait(lambda: next((each for each in self.estimate(feeder)["reasons"] if text in each), None))

    def broker_problem(self):
        return json.loads(self.get("/feeders")[1])[0].get("broker_problem")

    def metric(self, name, **labels):
        """The sum of the samples that match, or None if there are none."""
        lines = [line for line in self.get("/metrics")[1].split("\n") if line.startswith(f"streamid_{name}")]
        samples = [s for family in text_string_to_metric_families("\n".join(lines)) for s in family.samples]
        values = [s.value for s in samples if s.name == f"streamid_{name}" and labels.items() <= s.labels.items()]
        return sum(values) if values else None


class ForkedDaemon(Daemon):
    """Starts at once, since it skips the imports."""

    def _start(self, arguments):
        return forked(arguments, self._log)
