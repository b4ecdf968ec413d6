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
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from prometheus_client.parser import text_string_to_metric_families

from streamid_sim.processes import child, free_port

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

    def create_input(self, partitions=1):
        self.admin(lambda admin: admin.create_topics([NewTopic(self.input, partitions, 1)]))
        return self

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
        self.process = self.enter_context(child([*STREAMID, "run", "--config", str(self.config)], self._log))
        self.wait(lambda: self.get("/healthz")[0])
        return self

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
        self.wait(lambda: self.estimate(feeder).get("t_end") == t_end)
        return self.estimate(feeder)

    def metric(self, name, **labels):
        """The sum of the samples that match, or None if there are none."""
        samples = [s for family in text_string_to_metric_families(self.get("/metrics")[1]) for s in family.samples]
        values = [s.value for s in samples if s.name == f"streamid_{name}" and labels.items() <= s.labels.items()]
        return sum(values) if values else None
