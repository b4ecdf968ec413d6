import json
import subprocess
import time

import pytest

from streamid_sim.processes import free_port
from support.brokers import uses_apache_kafka
from support.feeds import DAY, HOUR, START, YEAR, error, feed, matrix, message, payloads
from support.programs import Daemon, ForkedDaemon, Topics, forked_streamid, tool

BUSES = ["b0", "b1", "b2", "b3"]


def closing(t, bus="b1"):
    """A message late enough to close the window that ends at `t`."""
    return message(t + 30, {f"{bus}.v": [7300, 0]})


def test_50_hz_through_the_broker_gives_the_same_y_as_identify(tmp_path, topics):
    frames, truth = tmp_path / "north.jsonl", tmp_path / "north.truth.json"
    faults = "--loss 0.002 --late 0.02 --duplicates 0.01 --flagged 0.002 --jitter 1ms"
    forked_streamid(
        tmp_path,
        "simulate",
        *f"--network cigre_mv --profile white --duration 4m --step 2s --noise 1e-6 {faults}".split(),
        "--out",
        frames,
    )
    settings = {"buses": json.loads(truth.read_text())["nodes"], "window": "2s", "estimate_every": "1m"}
    with Daemon(tmp_path, topics.create_input().create(topics.estimates), {"north": settings}) as daemon:
        forked_streamid(tmp_path, "simulate", "--replay", frames, "--config", daemon.config, "--speed", "max")
        topics.send(b"north", [closing(START + 240)])
        streamed = daemon.estimate_at("north", START + 240)
        assert daemon.metric("messages_total") == len(frames.read_bytes().splitlines()) + 1 > 120_000
        daemon.wait(lambda: [json.loads(each.value) for each in topics.records(topics.estimates)[-1:]] == [streamed])
        assert {record.key for record in topics.records(topics.estimates)} == {b"north"}
    assert daemon.process.returncode == 0

    forked_streamid(tmp_path, "identify", frames, "--config", daemon.config, "--out", tmp_path / "result.json")
    assert streamed == json.loads((tmp_path / "result.json").read_text())
    assert streamed["windows"] == 120
    known = json.loads(truth.read_text())
    assert error(matrix(streamed, "wcwf"), matrix({"nodes": known["nodes"], "estimates": {"y": known}}, "y")) < 0.05


def test_few_meters_through_the_broker_give_the_same_result_as_identify(tmp_path, topics):
    frames, flags = tmp_path / "north.jsonl", "--outdoors --through b5,b12,b29 --meters b21 --duration 2d --every 60s"
    forked_streamid(tmp_path, "simulate", *flags.split(), "--gaps", "off", "--out", frames)
    settings = {"buses": ["b0", "b5", "b12", "b21", "b29"]}
    settings |= {f"bus.{bus}.through": f"{bus}.i" for bus in ("b5", "b12", "b29")}
    with ForkedDaemon(tmp_path, topics.create_input(), {"north": settings}) as daemon:
        forked_streamid(tmp_path, "simulate", "--replay", frames, "--config", daemon.config, "--speed", "max")
        topics.send(b"north", [closing(START + 2 * DAY, "b5")])
        streamed = daemon.estimate_at("north", START + 2 * DAY)
        assert daemon.metric("unmetered_load_ratio") == streamed["unmetered_share"] > 0.9
    forked_streamid(tmp_path, "identify", frames, "--config", daemon.config, "--out", tmp_path / "result.json")
    assert streamed == json.loads((tmp_path / "result.json").read_text())
    assert (streamed["status"], len(streamed["sections"])) == ("ok", 5)


def test_feeders_share_a_topic_and_no_message_harms_them(tmp_path, topics):
    sources = {"north": feed(every=60), 'süd "2"/<b>': feed("cigre_mv", every=60)}
    good = {name: payloads(source, DAY, concentrated=True) for name, source in sources.items()}
    row = json.loads(good["north"][700])["phasors"]
    bad = {
        "malformed": [b"{broken", b"\xff\xfe", b"null", b"[" * 5000],
        "empty": [None],
        "bad_time": [message(0, row)],
        "stray_time": [message(START + 10 * YEAR, row)],
        "stat": [message(START + 700 * 60, row, stat=0x8000)],
        "late": [good["north"][3]],
    }
    spoiled = [message(START + 700 * 60, {"b1.v": [float("nan"), 0], "b2.v": None, "ghost.v": [1, 0]})]
    junk = [*(each for group in bad.values() for each in group), *spoiled] * 50
    topics.create_input(partitions=2)
    for (name, batch), partition, codec in zip(good.items(), (0, 1), ("zstd", "lz4"), strict=True):
        batch = batch[:700] + junk + batch[700:] if name == "north" else batch
        topics.send(name.encode(), [*batch, closing(START + DAY)], partition, compression_type=codec)
    for key in (b"east", b"\xff\n", None):
        topics.send(key, good["north"][:2], 0, compression_type="snappy")

    with ForkedDaemon(tmp_path, topics, {name: {"buses": source.buses} for name, source in sources.items()}) as daemon:
        for name, source in sources.items():
            result = daemon.estimate_at(name, START + DAY)
            assert (result["status"], result["windows"], result["t_start"]) == ("ok", 1440, START)
            assert error(matrix(result), source.y) < 0.015
            assert daemon.metric("status", feeder=name, status="ok") == 1
        daemon.wait(lambda: daemon.metric("dropped_messages_total", reason="unknown_feeder") == 6)
        for reason, group in bad.items():
            assert daemon.metric("dropped_messages_total", feeder="north", reason=reason) == 50 * len(group)
        assert daemon.metric("dropped_phasors_total", reason="bad_value") == 100
        assert daemon.metric("dropped_phasors_total", reason="unknown_channel") == 50
        assert daemon.metric("consumer_lag_messages") == daemon.metric("internal_errors_total") == 0
        assert daemon.get("/healthz")[0] == daemon.get("/readyz")[0] == 200
        daemon.wait(lambda: "[malformed]" in daemon.log)
        assert daemon.log.count("[malformed]") == 1
        assert "east" not in daemon.get("/metrics")[1].replace("least", "")


def test_metrics_follow_the_conventions_and_name_the_missing_channel(tmp_path, topics):
    source = feed(every=60)
    lossy = [m for m in payloads(source, 2 * HOUR) if b"b2.v" not in m or json.loads(m)["t"] < START + 1.5 * HOUR]
    with ForkedDaemon(tmp_path, topics.create_input(), {"north": {"buses": BUSES}}) as daemon:
        topics.send(b"north", lossy[:250])
        daemon.wait(lambda: daemon.estimate("north")["windows"] > 40)
        topics.send(b"north", [*lossy[250:], closing(START + 2 * HOUR)])
        result = daemon.estimate_at("north", START + 2 * HOUR)
        assert result["status"] != "ok"
        assert "b2.v" in " ".join(result["reasons"])
        assert daemon.metric("channel_completeness_ratio", channel="b2.v") == 0
        assert daemon.metric("channel_completeness_ratio", channel="b1.v") == 1
        assert daemon.metric("events_total", kind="sensor_fault") == 2
        for name in (
            *("last_frame_age_seconds", "last_estimate_age_seconds", "estimation_duration_seconds_sum"),
            *("condition_number", "truncation_loss_ratio", "stationarity_distance_ratio", "residual_ratio"),
            *("admittance_change_ratio", "expected_error_ratio", "wcwf_rank"),
        ):
            assert daemon.metric(name, feeder="north") > 0, name
        metrics = daemon.get("/metrics")[1]
    check = subprocess.run([tool("promtool"), "check", "metrics"], input=metrics, text=True, capture_output=True)
    assert check.returncode == 0, check.stderr


def test_routes_before_any_data_and_a_topic_that_comes_later(tmp_path, topics):
    with ForkedDaemon(tmp_path, topics, {"north": {"buses": BUSES}}) as daemon:
        result = daemon.estimate("north")
        assert (result["status"], result["nodes"], result["estimates"]) == ("collecting", BUSES, {})
        assert result["reasons"]
        assert daemon.get("/feeders/south/estimate")[0] == 404
        assert daemon.get("/feeders/north/estimate", "POST")[0] == 405
        assert json.loads(daemon.get("/feeders")[1])[0]["feeder"] == "north"
        daemon.wait(lambda: daemon.get("/readyz")[0] == 200 or daemon.get("/readyz")[1].startswith("waiting for the"))
        if uses_apache_kafka():  # Tansu creates a topic that is asked for.
            daemon.wait_for_reason("north", f"the topic {topics.input} does not exist")
        topics.create_input().send(b"north", [b"{}"])
        daemon.wait(lambda: daemon.metric("messages_total") == 1)
        daemon.wait_ready()
        assert "does not exist" not in str(daemon.estimate("north")["reasons"])


def test_without_a_broker_it_is_alive_but_not_ready(tmp_path):
    with ForkedDaemon(tmp_path, Topics(bootstrap := f"127.0.0.1:{free_port()}"), {"north": {"buses": BUSES}}) as daemon:
        daemon.wait(lambda: "will keep trying" in daemon.log)
        assert daemon.get("/healthz")[0] == 200
        status, why = daemon.get("/readyz")
        assert status == 503
        assert why == f"no answer from Kafka at {bootstrap}: connection refused\n"
        (listed,) = json.loads(daemon.get("/feeders")[1])
        page = json.loads(daemon.get("/feeders/north/page")[1])
        assert {each["reasons"][0] for each in (listed, page, daemon.estimate("north"))} == {listed["broker_problem"]}
        assert listed["broker_problem"] == why.strip()
    assert daemon.process.returncode == 0
    assert "Traceback" not in daemon.log
    export = ["state", "export", "--config", daemon.config, "--out", tmp_path / "north.state"]
    assert forked_streamid(tmp_path, *export, status=2) == f"error: {why}"


@pytest.mark.parametrize("source", ["simulation", "csv"])
def test_the_simulator_writes_to_kafka_at_the_pace_asked_for(tmp_path, topics, source):
    what = ["--duration", "30m", "--every", "60s", "--concentrated", "--truth", tmp_path / "y.json"]
    if source == "csv":
        forked_streamid(tmp_path, "simulate", *what, "--out", tmp_path / "ieee33.csv")
        what = ["--replay", tmp_path / "ieee33.csv"]
    forked_streamid(
        tmp_path, "simulate", *what, "--bootstrap", topics.bootstrap, "--topic", topics.input, "--speed", 1200
    )
    records = topics.records(topics.input)
    assert [record.key for record in records] == [b"ieee33"] * 30
    assert len(json.loads(records[0].value)["phasors"]) == 66
    assert records[-1].timestamp - records[0].timestamp > 1000  # not sooner than asked; how much later is not tested
    assert source == "csv" or abs(json.loads(records[0].value)["t"] - time.time()) < HOUR
