"""Simulated PMUs, the bridge, Kafka and the daemon together."""

import json
import select
import socket
import threading
from contextlib import contextmanager, suppress

import pytest

from streamid.config import load_config
from streamid_sim.pmu import Concentrator
from streamid_sim.processes import child, free_port
from support.feeds import START, error, feed, grid, matrix
from support.programs import STREAMID, Daemon, streamid, toml, until

BUSES = grid((6, 0)).buses


@contextmanager
def relay(target):
    """A TCP connection in the middle, which is cut, in mid-frame, whenever the event is set."""
    cut, done = threading.Event(), threading.Event()

    def run(server):
        while not done.is_set():
            with suppress(OSError), server.accept()[0] as near, socket.create_connection(("127.0.0.1", target)) as far:
                while not done.is_set() and not cut.is_set():
                    for side in select.select([near, far], [], [], 0.1)[0]:
                        if not (data := side.recv(1000)):
                            raise ConnectionError
                        (far if side is near else near).sendall(data)
                cut.clear()

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(0.1)
        (thread := threading.Thread(target=run, args=[server])).start()
        try:
            yield server.getsockname()[1], cut
        finally:
            done.set()
            thread.join()


def start_bridge(tmp_path, topics, **device):
    tables = {
        "kafka": topics.settings(),
        "feeders.north": {"buses": BUSES},
        "devices.pdc": {"feeder": "north", **device},
    }
    (tmp_path / "bridge.toml").write_text(toml(tables))
    return child([*STREAMID, "bridge", "--config", str(tmp_path / "bridge.toml")], tmp_path / "bridge.log")


@pytest.mark.parametrize("protocol", ["tcp", "udp"])
def test_from_the_pmus_to_y_through_a_dropped_connection(tmp_path, topics, protocol):
    port, truth = free_port(), tmp_path / "y.json"
    simulator = [
        *STREAMID,
        "simulate",
        "--network",
        "overhead-6",
        "--every",
        "60s",
        "--speed",
        "6000",
        "--truth",
        str(truth),
    ]
    with (
        child([*simulator, "--pmu", f"127.0.0.1:{port}"], tmp_path / "pmu.log"),
        relay(port) as (middle, cut),
        Daemon(tmp_path, topics.create_input(), {"north": {"buses": BUSES}}) as daemon,
        start_bridge(
            tmp_path,
            topics,
            address=f"127.0.0.1:{middle if protocol == 'tcp' else port}",
            protocol=protocol,
            configuration_frame=2 + (protocol == "udp"),
        ) as bridge,
    ):
        daemon.wait(lambda: daemon.estimate("north")["windows"] > 100)
        cut.set()
        daemon.wait(lambda: (tmp_path / "bridge.log").read_text().count("connected") == 1 + (protocol == "tcp"))
        before = daemon.estimate("north")["windows"]
        daemon.wait(lambda: daemon.estimate("north")["windows"] > before + 300)
        result, known = daemon.estimate("north"), json.loads(truth.read_text())
    assert (result["status"], result["events"], bridge.returncode) == ("ok", [], 0)
    assert error(matrix(result), matrix({"nodes": BUSES, "estimates": {"y": known}}, "y")) < 0.01

    said = streamid("init", "--bootstrap", topics.bootstrap, "--topic", topics.input, cwd=tmp_path).stdout
    assert "b5.i" in said
    assert list(load_config(tmp_path / "streamid.toml").feeders["north"].buses) == BUSES


def test_a_device_that_sends_unasked(tmp_path, topics):
    source, port = feed((6, 0)), free_port()
    concentrator = Concentrator(BUSES, False, 50)
    frames = [frame for _, frame in next(concentrator.frames(source.blocks(0.1)))]
    with (
        start_bridge(tmp_path, topics.create_input(), address=f"127.0.0.1:{port}", protocol="udp-listen"),
        socket.socket(type=socket.SOCK_DGRAM) as pmu,
    ):

        def arrived():
            for frame in (*frames, concentrator.describe(START)):
                pmu.sendto(frame, ("127.0.0.1", port))
            return topics.records(topics.input)

        assert list(json.loads(until(arrived)[0].value)["phasors"]) == ["b0.v", "b0.i"]
