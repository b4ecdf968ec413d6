"""Kafka as it is used and misconfigured: transactions, retention, limits and wrong keys."""

import asyncio
import json

import pytest
from aiokafka.admin.config_resource import ConfigResource

from streamid.config import KafkaConfig, parse_section
from streamid.reporting.report import report
from streamid.service.broker import sample_topic
from support.feeds import HOUR, START, fed, feed, message, payloads
from support.programs import ForkedDaemon, Topics, forked_streamid

SOURCE = feed(every=60)
NORTH = {"north": {"buses": SOURCE.buses}}
STREAM = payloads(SOURCE, 2 * HOUR + 120, concentrated=True)  # a message a minute
END = START + 2 * HOUR


def expected(stream=STREAM):
    return json.loads(report(fed(SOURCE.buses, stream, flush=False, name="north").view()).to_json())


def read_and_stop(folder, topics, count, feeders=NORTH):
    with ForkedDaemon(folder, topics, feeders) as daemon:
        daemon.wait_ready()
        daemon.wait(lambda: daemon.metric("consumer_lag_messages") == 0)
        assert daemon.metric("messages_total") == count
    assert daemon.process.returncode == 0
    assert "could be saved" not in daemon.log


@pytest.fixture
def topics(apache_kafka):
    return Topics(apache_kafka.bootstrap).create_input()


def test_aborted_records_are_not_read_and_markers_are_no_lag(tmp_path, topics):
    wrong = payloads(feed(every=60, seed=1), 2 * HOUR + 120, concentrated=True)
    topics.transact(b"north", [(wrong[:70], False), (STREAM[:60], True), (wrong[60:], False)])
    sample = asyncio.run(sample_topic(parse_section(KafkaConfig, topics.settings()), 60))
    assert [record.value for record in sample] == STREAM[:60]
    read_and_stop(tmp_path, topics, 60)

    with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
        daemon.wait_ready()
        topics.transact(b"north", [(STREAM[60:], True), (wrong[:1], False)])
        assert daemon.estimate_at("north", END) == expected()
        assert daemon.metric("messages_total") == len(STREAM) - 60
        daemon.wait(lambda: daemon.metric("consumer_lag_messages") == 0)
        topics.transact(b"north", [(wrong[:5], False)])  # Nothing of this reaches the daemon.
        daemon.wait(lambda: daemon.metric("consumer_lag_messages") == 0)
        assert "recreated" not in daemon.log


def test_an_idle_transactional_feed_is_healthy_and_loses_nothing_when_it_expires(tmp_path, topics):
    topics.transact(b"north", [(STREAM[:60], True)])
    with ForkedDaemon(tmp_path, topics, NORTH, stall_timeout="2s") as daemon:
        daemon.wait(lambda: (daemon.metric("last_frame_age_seconds") or 0) > 3 and daemon.metric("messages_total"))
        daemon.wait(lambda: daemon.get("/healthz")[0] == 200 and daemon.metric("consumer_lag_messages") == 0, 20)
    topics.expire()
    topics.transact(b"north", [(STREAM[60:], True)])
    with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
        assert daemon.estimate_at("north", END) == expected()
        assert daemon.metric("input_gaps_total") == 0


@pytest.mark.parametrize("first", [10, 90], ids=["shorter than before", "longer"])
def test_a_topic_is_recreated_after_all_its_messages_expired_unread(tmp_path, topics, first):
    topics.send(b"north", STREAM[:10])
    read_and_stop(tmp_path, topics, 10)
    topics.send(b"north", STREAM[10:20])
    topics.expire()
    read_and_stop(tmp_path, topics, 0)
    topics.delete(topics.input).create_input().send(b"north", STREAM[20 : 20 + first])
    with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
        daemon.wait(lambda: daemon.metric("messages_total") == first, 20)
        topics.send(b"north", STREAM[20 + first :])
        assert daemon.estimate_at("north", END) == expected(STREAM[:10] + STREAM[20:])


def test_a_second_gap_is_reported_like_the_first(tmp_path, topics):
    topics.send(b"north", STREAM[:10])
    read_and_stop(tmp_path, topics, 10)
    for start in (10, 20):
        topics.send(b"north", STREAM[start : start + 10])
        topics.expire()
        with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
            daemon.wait_ready()
            assert daemon.metric("input_gaps_total") == 1


def test_a_topic_is_recreated_under_a_running_daemon(tmp_path, topics):
    topics.send(b"north", STREAM[:60])
    with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
        daemon.wait(lambda: daemon.metric("messages_total") == 60)
        topics.delete(topics.input)
        daemon.wait_for_reason("north", f"the topic {topics.input} does not exist")
        topics.create_input().send(b"north", STREAM[60:])
        assert daemon.estimate_at("north", END) == expected()


def test_topics_that_would_lose_data_are_named_with_the_remedy(tmp_path, apache_kafka):
    topics, compact = Topics(apache_kafka.bootstrap), {"cleanup.policy": "compact"}
    topics.create(topics.state).create(topics.estimates).create(topics.events, compact).create(topics.input, compact)
    with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
        for name, remedy in ((topics.state, "compact"), (topics.events, "delete"), (topics.input, "delete")):
            reason = daemon.wait_for_reason("north", f"the topic {name} has cleanup.policy")
            assert f"set cleanup.policy={remedy}" in reason
            assert daemon.log.count(reason) == 1
            assert daemon.metric("topic_misconfigured", topic=name) == 1
        daemon.wait(lambda: f"the topic {topics.estimates} has" in daemon.log)
        daemon.wait_ready()
    said = forked_streamid(tmp_path, "state", "reset", "--config", daemon.config, "--yes")
    assert f"warning: the topic {topics.state} has cleanup.policy=delete" in said


def test_the_topics_that_the_daemon_creates_keep_its_state_even_after_one_is_deleted(tmp_path, topics):
    def policy():
        (response,) = topics.admin(lambda admin: admin.describe_configs([ConfigResource("topic", topics.state)]))
        return {name: value for name, value, *_ in response.resources[0][-1]}.get("cleanup.policy")

    with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
        daemon.wait_ready()
        assert policy() == "compact"
        topics.admin(lambda admin: admin.delete_topics([topics.state]))
        topics.send(b"north", STREAM)
        daemon.wait(lambda: topics.committed() == len(STREAM) and policy() == "compact")
        assert daemon.metric("topic_misconfigured") == 0
        assert "has cleanup.policy" not in daemon.log


def test_records_over_a_topics_limit_hold_up_nothing(tmp_path, topics):
    """The estimates topic takes a part of each result, the events topic nothing, and the state topic small pieces."""
    lossy = payloads(SOURCE, HOUR) + [each for each in payloads(SOURCE, 2 * HOUR + 120)[240:] if b"b2.v" not in each]
    whole = expected(lossy)
    for topic, limit in ((topics.estimates, len(json.dumps(whole)) // 2), (topics.events, 100), (topics.state, 4000)):
        topics.create(topic, {"max.message.bytes": str(limit)})
    topics.send(b"north", lossy)
    with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
        for topic in (topics.estimates, topics.events):
            assert "max.message.bytes" in daemon.wait_for_reason("north", f"too large for the topic {topic}")
        daemon.wait(
            lambda: [json.loads(each.value)["t_end"] for each in topics.records(topics.estimates)][-1:] == [END]
        )
        assert daemon.estimate("north")["estimates"] == whole["estimates"]
        assert daemon.metric("publish_errors_total") >= len(whole["events"]) > 0
        daemon.wait_ready()
    assert "could be saved" not in daemon.log
    published = json.loads(topics.records(topics.estimates)[-1].value)
    assert published["omitted"]
    assert published["events"] == whole["events"]

    topics.delete(topics.estimates).create(topics.estimates, {"max.message.bytes": "100"})
    topics.send(b"north", [message(END + HOUR + 60 * k, {"b1.v": [7300, 0]}) for k in range(30)])
    with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
        daemon.wait_for_reason("north", "was not published")
        daemon.wait(lambda: topics.committed() == len(lossy) + 30)  # which it does once they are in a snapshot
        assert daemon.metric("messages_total") == 30


@pytest.mark.parametrize("timeout", ["1 s", "1 h"])
def test_a_session_timeout_that_the_broker_refuses_is_named(tmp_path, topics, timeout):
    with ForkedDaemon(tmp_path, topics, NORTH, session_timeout=timeout.replace(" ", "")) as daemon:
        reason = daemon.wait_for_reason("north", f"kafka.session_timeout = {timeout}")
        assert "group.min.session.timeout.ms" in reason
        daemon.wait(lambda: daemon.broker_problem() == reason and daemon.get("/readyz") == (503, reason + "\n"))
        assert reason in daemon.log
        assert daemon.get("/healthz")[0] == 200


def test_an_empty_topic_and_wrong_keys_are_named_and_a_corrected_name_loses_nothing(tmp_path, topics):
    south = {"south": NORTH["north"]}
    with ForkedDaemon(tmp_path, topics, south | {"North": NORTH["north"]}) as daemon:
        daemon.wait_for_reason("North", f"the topic {topics.input} is empty")
        for key in (b"north", None, b"<b>\xff\n", b"south"):
            topics.send(key, STREAM)
        assert daemon.estimate_at("south", END)["reasons"] == expected()["reasons"]
        reason = daemon.wait_for_reason("North", "'south'")
        assert all(part in reason for part in ("name 'North'", "'north'", "no key", "'<b>�\\n'"))
        assert daemon.broker_problem() is None
        daemon.wait(lambda: topics.committed() == 4 * len(STREAM))
    read_and_stop(tmp_path, topics, 0, south | {"North": NORTH["north"]})
    with ForkedDaemon(tmp_path, topics, south | NORTH) as daemon:
        assert daemon.estimate_at("north", END) == expected()
        assert daemon.estimate("south")["dropped"] == expected()["dropped"]


def test_corrected_bus_names_need_no_reset_and_lose_nothing(tmp_path, topics):
    topics.send(b"north", STREAM[:100])
    read_and_stop(tmp_path, topics, 100, {"north": {"buses": [bus.upper() + "_" for bus in SOURCE.buses]}})
    topics.send(b"north", STREAM[100:])
    with ForkedDaemon(tmp_path, topics, NORTH) as daemon:
        assert daemon.estimate_at("north", END) == expected()
    read_and_stop(tmp_path, topics, 0)
