"""Crashes, outages and handovers on Apache Kafka, each held against an undisturbed run."""

import json
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import msgspec
import pytest

from streamid.reporting.report import report
from streamid_sim.scenario import Impedance, Sensor, Silence
from support.brokers import ApacheKafka
from support.feeds import HOUR, START, error, fed, feed, matrix, message, payloads
from support.programs import ForkedDaemon as Daemon
from support.programs import Topics, forked_streamid, until

END = START + 8 * HOUR
STEPS = (
    Impedance(line=("b0", "b1"), factor=1.4, at=2 * HOUR),
    Sensor(channel="b3.i", fault="reversed", at=4 * HOUR, until=5 * HOUR),
    Silence(bus="b5", at=6 * HOUR, until=7 * HOUR),
)
SOURCES = {name: feed((8, 0), every=10, seed=seed, scenario=STEPS) for seed, name in enumerate(("north", "south"))}
FEEDERS = {name: {"buses": source.buses} for name, source in SOURCES.items()}
NORTH = {"north": FEEDERS["north"]}


@cache
def stream(name):
    return [*payloads(SOURCES[name], END - START, late=0.1), message(END + 30, {"b1.v": [1, 0]})]


@cache
def undisturbed(name):
    return json.loads(report(fed(SOURCES[name].buses, stream(name), flush=False, name=name).view()).to_json())


def send(topics, first=0.0, last=1.0, name="north"):
    whole = stream(name)
    topics.send(name.encode(), whole[int(first * len(whole)) : int(last * len(whole))], list(SOURCES).index(name))


@contextmanager
def trickling(topics, names):
    """Sends the feed bit by bit during the block. What is left at its end, at least a third, goes at once."""
    ended, parts = threading.Event(), 60

    def run():
        sent = 0
        while sent < 2 * parts // 3 and not ended.wait(0.2 if sent else 0):
            for name in names:
                send(topics, sent / parts, (sent + 1) / parts, name)
            sent += 1
        return sent

    with ThreadPoolExecutor(1) as thread:
        sending = thread.submit(run)
        try:
            yield sending
        finally:
            ended.set()
    for name in names:
        send(topics, sending.result() / parts, 1, name)


def check(topics, daemon, name="north"):
    """Same windows, same Y, every event published, and the topic ends on the last result."""
    result, expected = daemon.estimate_at(name, END), undisturbed(name)
    assert len(expected["events"]) == 7
    for key in ("windows", "status", "events"):
        assert result[key] == expected[key], key
    assert error(matrix(result), matrix(expected)) < 1e-8

    def published(topic):
        return [json.loads(record.value) for record in topics.records(topic) if record.key == name.encode()]

    daemon.wait(lambda: [each["t_end"] for each in published(topics.estimates)][-1:] == [END])
    assert list({event["id"]: event for event in published(topics.events)}.values()) == expected["events"]
    return result


@pytest.fixture
def topics(apache_kafka):
    return Topics(apache_kafka.bootstrap).create_input(partitions=2)


def half_way(tmp_path, topics, feeders=NORTH):
    """A daemon has read half of the feed, and was stopped."""
    for name in feeders:
        send(topics, 0, 0.5, name)
    with Daemon(tmp_path, topics, feeders) as daemon:
        daemon.wait(lambda: daemon.metric("messages_total") == len(feeders) * (len(stream("north")) // 2))
    assert daemon.process.returncode == 0
    assert "could be saved" not in daemon.log
    return daemon


def test_sigkill_at_random_moments(tmp_path, topics):
    rng = random.Random(0)
    for k in range(4):
        with Daemon(tmp_path, topics, FEEDERS, session_timeout="2s") as daemon:
            for part in range(4 * k, 4 * k + 4):
                for name in SOURCES:
                    send(topics, part / 20, (part + 1) / 20, name)
                daemon.wait(lambda: daemon.metric("messages_total"))
            daemon.wait(lambda: topics.committed())  # so that there is a snapshot to go on from
            time.sleep(rng.uniform(0, 0.5))
            daemon.process.kill()
    with Daemon(tmp_path, topics, FEEDERS) as daemon:
        for name in SOURCES:
            send(topics, 0.8, 1, name)
            assert check(topics, daemon, name)["dropped"] == undisturbed(name)["dropped"]
        assert "restored with" in daemon.log


def test_after_sigterm_nothing_is_reread_even_if_the_history_has_expired(tmp_path, topics):
    half_way(tmp_path, topics)
    half = len(stream("north")) // 2
    topics.expire(half)
    send(topics, 0.5)
    with Daemon(tmp_path, topics, NORTH) as daemon:
        assert check(topics, daemon)["dropped"] == undisturbed("north")["dropped"]
        assert daemon.metric("messages_total") == len(stream("north")) - half
        assert daemon.metric("input_gaps_total") == 0


def test_messages_that_expired_unread_are_reported(tmp_path, topics):
    half_way(tmp_path, topics)
    send(topics, 0.5)
    cut = int(0.55 * len(stream("north")))
    topics.expire(cut)
    with Daemon(tmp_path, topics, NORTH) as daemon:
        assert 0 < undisturbed("north")["windows"] - daemon.estimate_at("north", END)["windows"] < 30
        assert daemon.metric("input_gaps_total") == 1
        assert "expired" in daemon.log


def test_a_broker_that_is_late_restarts_with_a_new_password_and_freezes(tmp_path, apache_kafka):
    def allow(password):
        module = "org.apache.kafka.common.security.plain.PlainLoginModule"
        broker.settings["listener.name.sasl.plain.sasl.jaas.config"] = f'{module} required user_grid="{password}";'
        secret.write_text(password)

    def wait_for_outage():
        problem = daemon.wait(daemon.broker_problem)
        assert "Kafka at" in problem
        daemon.wait_for_reason("north", f"no answer from Kafka at {address}")
        assert daemon.get("/readyz")[0] == 503

    def wait_for_return():
        daemon.wait(lambda: daemon.get("/readyz")[0] == 200 and not daemon.broker_problem())
        daemon.wait(lambda: "Kafka" not in str(daemon.estimate("north")["reasons"]))

    def open_files():
        return len(list(Path(f"/proc/{daemon.process.pid}/fd").glob("*")))

    broker = ApacheKafka(tmp_path, {"SASL": "SASL_PLAINTEXT"}, {"sasl.enabled.mechanisms": "PLAIN"})
    topics, secret, address = Topics(broker.bootstrap), tmp_path / "password", f"127.0.0.1:{broker.ports['SASL']}"
    login = {"security_protocol": "SASL_PLAINTEXT", "sasl_mechanism": "PLAIN", "sasl_username": "grid"}
    login |= {"bootstrap": address, "sasl_password_file": str(secret)}
    allow("first")
    with Daemon(tmp_path, topics, NORTH, stall_timeout="4s", **login) as daemon, broker:
        send(topics.create_input(), 0, 0.3)
        daemon.wait(lambda: topics.records(topics.estimates) if daemon.metric("published_total") else None)
        daemon.wait(topics.committed)
        before = open_files()
        broker.process.kill()
        broker.stop()
        wait_for_outage()
        daemon.wait_for_reason("north", "connection refused")
        allow("second")
        broker.start()
        wait_for_return()
        send(topics, 0.3, 0.7)
        broker.process.send_signal(signal.SIGSTOP)
        wait_for_outage()
        time.sleep(4)  # In all that is longer than the session lasts, and than `stall_timeout`.
        assert daemon.get("/healthz")[0] == 200
        broker.process.send_signal(signal.SIGCONT)
        wait_for_return()
        send(topics, 0.7)
        assert check(topics, daemon)["dropped"] == undisturbed("north")["dropped"]
        assert "Invalid username or password" not in broker.log.read_text()
        daemon.wait(lambda: open_files() <= before + 1)
        assert "Traceback" not in daemon.log


def holder(daemons, name):
    holding = [daemon for daemon in daemons if daemon.metric("windows_total", feeder=name)]
    return holding[0] if len(holding) == 1 else None


def test_a_daemon_joins_and_leaves(tmp_path, topics):
    with Daemon(tmp_path, topics, FEEDERS) as first:
        with trickling(topics, SOURCES) as sending:
            first.wait(lambda: holder([first], "north") and holder([first], "south"))
            with Daemon(tmp_path, topics, FEEDERS) as second:
                until(lambda: {holder([first, second], name) for name in SOURCES} == {first, second})
                theirs = next(name for name in SOURCES if holder([first, second], name) is second)
                assert first.get(f"/feeders/{theirs}/estimate")[0] == 404
                second.wait(lambda: second.metric("messages_total") or sending.done())
        for name in SOURCES:
            assert check(topics, first, name)["dropped"] == undisturbed(name)["dropped"]


def test_a_daemon_that_was_frozen_and_replaced_does_no_harm(tmp_path, topics):
    with Daemon(tmp_path, topics, FEEDERS) as old:
        old.wait_ready()
        for name in SOURCES:
            send(topics, 0, 0.4, name)
        old.wait(lambda: old.metric("messages_total"))
        old.process.send_signal(signal.SIGSTOP)
        for name in SOURCES:
            send(topics, 0.4, 1, name)
        with Daemon(tmp_path, topics, FEEDERS) as new:
            for name in SOURCES:
                check(topics, new, name)
            count = len(topics.records(topics.estimates))
            old.process.send_signal(signal.SIGCONT)
            until(lambda: {holder([old, new], name) for name in SOURCES} == {old, new})
        for name in SOURCES:
            check(topics, old, name)
    assert {json.loads(record.value)["t_end"] for record in topics.records(topics.estimates)[count:]} <= {END}


def spoil(topics, count):
    """Overwrite the newest snapshots' records."""
    live = {}
    for record in topics.records(topics.state):
        live[record.key] = record.value
    for key in [key for key, value in live.items() if value and b"north" in key][-count:]:
        topics.send(key, [live[key][:-9]], topic=topics.state)


def test_a_damaged_snapshot_gives_way_to_the_one_before(tmp_path, topics):
    half_way(tmp_path, topics)
    send(topics, 0.5, 0.6)
    with Daemon(tmp_path, topics, NORTH) as daemon:
        daemon.wait(lambda: daemon.metric("messages_total"))
    spoil(topics, 1)
    send(topics, 0.6)
    with Daemon(tmp_path, topics, NORTH) as daemon:
        check(topics, daemon)
        assert "a snapshot is damaged" in daemon.log


@pytest.mark.parametrize("trouble", ["damaged", "buses"])
def test_a_state_that_cannot_be_used_blocks_only_its_feeder_until_it_is_mended(tmp_path, topics, trouble):
    config, backup = half_way(tmp_path, topics, FEEDERS).config, tmp_path / "north.state"
    forked_streamid(tmp_path, "state", "export", "--config", config, "--feeder", "north", "--out", backup)
    if trouble == "damaged":
        spoil(topics, 9)
    changed = {"north": {"buses": SOURCES["north"].buses[::-1]}} if trouble == "buses" else {}
    for name in SOURCES:
        send(topics, 0.5, 1, name)
    with Daemon(tmp_path, topics, FEEDERS | changed) as daemon:
        check(topics, daemon, "south")
        result = daemon.estimate("north")
        assert (result["status"], daemon.metric("state_blocked")) == ("unreliable", 1)
        assert trouble in result["reasons"][0]
    if trouble == "damaged":
        forked_streamid(
            tmp_path, "state", "import", backup, "--config", config, "--feeder", "north", status=1, answer="n"
        )
        forked_streamid(tmp_path, "state", "import", backup, "--config", config, "--feeder", "north", "--yes")
    with Daemon(tmp_path, topics, FEEDERS) as daemon:
        check(topics, daemon)


def test_a_reset_learns_anew_from_the_time_given(tmp_path, topics):
    config = half_way(tmp_path, topics).config
    forked_streamid(tmp_path, "state", "reset", "--config", config, "--since", "2026-01-01T03:00:00Z", "--yes")
    send(topics, 0.5)
    with Daemon(tmp_path, topics, NORTH) as daemon:
        assert daemon.estimate_at("north", END)["t_start"] == START + 3 * HOUR


@pytest.mark.parametrize("first", [0.1, 0.49], ids=["longer than before", "shorter"])
def test_a_recreated_topic_is_read_from_its_start_and_nothing_counts_twice(tmp_path, topics, first):
    half_way(tmp_path, topics)
    send(topics.delete(topics.input).create_input(), first, 0.8)
    with Daemon(tmp_path, topics, NORTH) as daemon:
        daemon.wait(lambda: "was recreated" in daemon.log)
        send(topics, 0.8)
        check(topics, daemon)


def test_a_feeder_on_two_partitions_is_reported(tmp_path, topics):
    with Daemon(tmp_path, topics, NORTH) as daemon:
        send(topics, 0, 0.5)
        daemon.wait(lambda: daemon.metric("messages_total"))
        topics.send(b"north", stream("south")[:7], 1)
        daemon.wait(lambda: daemon.metric("dropped_messages_total", reason="wrong_partition") == 7)
        send(topics, 0.5)
        assert "partitions 0 and 1" in check(topics, daemon)["reasons"][0]


def test_the_largest_feeder_fits_the_default_message_limit(tmp_path, topics):
    buses = [f"b{k}" for k in range(600)]
    rows = [message(START + 60 * k, {f"{bus}.{kind}": [1 + k, 0] for bus in buses for kind in "vi"}) for k in range(17)]
    topics.send(b"big", rows, 0)
    for reread in (17, 0):
        with Daemon(tmp_path, topics, {"big": {"buses": buses}}) as daemon:
            assert daemon.estimate_at("big", START + 900)["windows"] == 15
            daemon.wait_ready()
            assert daemon.metric("messages_total") == reread
    assert sum(len(record.value or b"") for record in topics.records(topics.state)) > 20e6
    assert msgspec.json.decode(topics.records(topics.estimates)[-1].value)["nodes"] == buses
