"""deploy/, as far as it can be checked without a container engine."""

import json
import re
import socket
import subprocess
import sys
import tomllib
from pathlib import Path
from urllib.parse import urlencode

import yaml

from streamid.config import load_config, parse_config
from streamid_sim.processes import child, free_port
from support.brokers import uses_apache_kafka
from support.feeds import HOUR, START, feed, grid, payloads
from support.programs import ForkedDaemon, fetch, forked_streamid, toml, tool, until

ROOT = Path(__file__).parents[2]
DEPLOY, BIN = ROOT / "deploy", Path(sys.executable).parent
ALERTS = yaml.safe_load((DEPLOY / "prometheus" / "alerts.yml").read_text())["groups"][0]["rules"]


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_prometheus_scrapes_the_daemon_and_every_dashboard_query_has_data(tmp_path, topics):
    panels = json.loads((DEPLOY / "grafana" / "dashboards" / "streamid.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    source, port = feed(every=60), free_port()
    stream = [
        m for m in payloads(source, 3 * HOUR + 120) if b"b2.v" not in m or json.loads(m)["t"] < START + 2.5 * HOUR
    ]
    feeders, has_gap = {"north": {"buses": source.buses}}, uses_apache_kafka()
    topics.create_input().send(b"north", stream[:8])
    if has_gap:  # The daemon finds it as it starts, before the first scrape.
        with ForkedDaemon(tmp_path, topics, feeders) as daemon:
            daemon.wait(lambda: daemon.metric("messages_total"))
        topics.send(b"north", stream[:1])
        topics.expire()
    with ForkedDaemon(tmp_path, topics, feeders) as daemon:
        daemon.wait_ready()
        config = (DEPLOY / "prometheus" / "prometheus.yml").read_text().replace("15s", "500ms")
        config = config.replace("job_name: streamid", "job_name: kubernetes-pods")  # as the manifest's annotations give
        config = config.replace("streamid:9464", daemon.address).replace(
            "alerts.yml", str(DEPLOY / "prometheus" / "alerts.yml")
        )
        (tmp_path / "prometheus.yml").write_text(config)
        options = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]
        with child(
            [tool("prometheus"), *options, f"--web.listen-address=127.0.0.1:{port}"], tmp_path / "prometheus.log"
        ):
            topics.send(b"north", stream[8:400])
            daemon.wait(lambda: daemon.estimate("north")["windows"] > 60)
            topics.send(b"north", stream[400:])
            daemon.estimate_at("north", START + 3 * HOUR)

            def answer(query):
                query = query.replace("$feeder", ".*").replace("$__rate_interval", "1m")
                status, body = fetch(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': query})}")
                assert status != 400, body
                return status == 200 and json.loads(body)["data"]["result"]

            for query in queries:
                until(lambda query=query: answer(query), explain=lambda query=query: query)
            until(lambda: answer('ALERTS{alertname="StreamidSensorFault", channel="b2.v"}'))
            until(lambda: not answer('ALERTS{alertname="StreamidDown"}'))
            until(lambda: bool(answer('ALERTS{alertname="StreamidDataLost", alertstate="firing"}')) == has_gap)
        metrics = set(re.findall(r"# TYPE (streamid_\w+)", daemon.get("/metrics")[1])) - {
            "streamid_estimation_duration_seconds_created"
        }
    assert {name for rule in ALERTS for name in re.findall(r"streamid_\w+", rule["expr"])} <= metrics
    assert metrics | {"streamid_model_differences"} == set(
        re.findall(r"`(streamid_\w+)", (ROOT / "docs" / "metrics.md").read_text())
    )


def test_the_alerts_pass_their_tests_and_each_has_advice():
    run(tool("promtool"), "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    run(tool("promtool"), "test", "rules", DEPLOY / "prometheus" / "alerts_test.yml")
    for page in (DEPLOY / "prometheus" / "alerts_test.yml", ROOT / "docs" / "operations.md"):
        assert set(re.findall(r"Streamid[A-Z]\w+", page.read_text())) == {rule["alert"] for rule in ALERTS}


def test_the_dockerfile_passes_its_linter_and_is_not_root():
    run(BIN / "hadolint", "--ignore", "DL3013", DEPLOY / "Dockerfile")  # DL3013 wants the project itself pinned
    assert re.findall(r"^USER (\d+)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE) == ["10001"]


def test_the_compose_file_meets_its_schema_and_its_files_exist():
    run(BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    for service in yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values():
        assert all((DEPLOY / each.split(":")[0]).exists() for each in service.get("volumes", ()) if each[0] == ".")
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
    assert list(load_config(DEPLOY / "streamid.toml").feeders["ieee33"].buses) == grid("ieee33").buses


def test_the_kubernetes_manifests_meet_their_schemas():
    manifests = DEPLOY / "kubernetes" / "streamid.yaml"
    run(BIN / "kubernetes-validate", "--strict", manifests)
    config = next(yaml.safe_load_all(manifests.read_text()))["data"]["streamid.toml"]
    assert parse_config(tomllib.loads(config)).http.listen.endswith(":9464")


def test_the_systemd_unit_is_valid_and_hardened(tmp_path):
    unit = tmp_path / "streamid.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/opt/streamid/bin", str(BIN)))
    assert unit.name not in run(tool("systemd-analyze"), "verify", unit)
    run(tool("systemd-analyze"), "security", "--offline=true", "--threshold=20", unit)  # an exposure of 2.0 out of 10


def test_systemd_starts_it_again_after_a_busy_port(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        http = {"listen": f"127.0.0.1:{busy.getsockname()[1]}"}
        tables = {"kafka": {"bootstrap": http["listen"]}, "http": http, "feeders.north": {"buses": ["b0", "b1"]}}
        (config := tmp_path / "streamid.toml").write_text(toml(tables))
        assert "http.listen" in forked_streamid(tmp_path, "run", "--config", config, status=2)
    unit = dict(re.findall(r"^(\w+)=(.*)", (DEPLOY / "streamid.service").read_text(), re.MULTILINE))
    assert (unit["Restart"], unit["StartLimitIntervalSec"]) == ("always", "0")
    assert "2" not in unit.get("RestartPreventExitStatus", "").split()
