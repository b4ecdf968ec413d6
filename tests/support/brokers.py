"""Apache Kafka as one KRaft node on loopback, resolved by Maven."""

import fcntl
import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

from streamid_sim.processes import child, free_port, wait_for_port

POM = Path(__file__).parents[1] / "kafka" / "pom.xml"
_PLUGIN = "org.apache.maven.plugins:maven-dependency-plugin:3.6.1"
_JAVA_OPTIONS = [
    "-Xmx768m",
    "-Xmn256m",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.org.apache.kafka.common.network.Selector=info",  # which tells of each failed login
]


def uses_apache_kafka():
    """STREAMID_TEST_BROKER is `kafka` or `tansu`. Without it, Apache Kafka is used where Java and Maven exist."""
    usual = "kafka" if shutil.which("java") and shutil.which("mvn") else "tansu"
    return {"kafka": True, "tansu": False}[os.environ.get("STREAMID_TEST_BROKER", usual)]


def classpath():
    with POM.open() as lock:  # The tests run in several processes.
        fcntl.flock(lock, fcntl.LOCK_EX)
        return _resolved()


def _resolved():
    cached = POM.parent / "target" / "classpath.txt"
    fresh = cached.exists() and cached.stat().st_mtime > POM.stat().st_mtime
    if not fresh or not all(Path(jar).exists() for jar in cached.read_text().split(os.pathsep)):
        cached.unlink(missing_ok=True)
        subprocess.run(
            ["mvn", "-q", "-B", "-f", POM, f"{_PLUGIN}:build-classpath", f"-Dmdep.outputFile={cached}"], check=True
        )
    return cached.read_text()


class ApacheKafka:
    def __init__(self, folder, listeners=None, settings=None, format_options=()):
        """`listeners` maps the names of further listeners to their security protocols."""
        self._running = ExitStack()
        protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self.ports = {name: free_port() for name in protocols}
        self.bootstrap = f"127.0.0.1:{self.ports['PLAINTEXT']}"
        self.settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@127.0.0.1:{self.ports['CONTROLLER']}",
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "PLAINTEXT",
            "listeners": ",".join(f"{name}://127.0.0.1:{port}" for name, port in self.ports.items()),
            "listener.security.protocol.map": ",".join(f"{name}:{kind}" for name, kind in protocols.items()),
            "log.dirs": folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 2000,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "broker.session.timeout.ms": 2000,
            "broker.heartbeat.interval.ms": 500,
            "log.cleaner.dedupe.buffer.size": 8 << 20,
            **(settings or {}),
        }
        self._properties, self.log = folder / "server.properties", folder / "kafka.log"
        self._write_settings()
        self._java = ["java", *_JAVA_OPTIONS, "-cp", classpath()]
        storage = ["kafka.tools.StorageTool", "format", "-t", "c3RyZWFtaWQtdGVzdHMtMQ", "-c", self._properties]
        subprocess.run([*self._java, *storage, *format_options], check=True, capture_output=True)

    def _write_settings(self):
        self._properties.write_text("".join(f"{key}={value}\n" for key, value in self.settings.items()))

    def start(self):
        self._write_settings()
        self.process = self._running.enter_context(child([*self._java, "kafka.Kafka", self._properties], self.log))
        wait_for_port(self.ports["PLAINTEXT"], self.process, self.log)

    def stop(self):
        self._running.close()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.stop()
