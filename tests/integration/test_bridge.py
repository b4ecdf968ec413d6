"""Simulated PMUs, the bridge, Kafka and the daemon together."""

import asyncio
import json
import logging
import math
import queue
import select
import socket
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest

from streamid.cli.bridge import bridge
from streamid.cli.simulate import Format, simulate
from streamid.config import DeviceConfig, KafkaConfig, load_config, parse_section
from streamid.errors import StreamidError
from streamid.formats.c37118.decoder import as_messages
from streamid.formats.c37118.frames import Command, Frame, Splitter
from streamid.formats.c37118.streams import Streams
from streamid.formats.drops import Drops
from streamid.formats.values import channels_in
from streamid.service.bridge import Outbox
from streamid.service.devices import follow
from streamid_sim.kafka import Pace
from streamid_sim.pmu import serve
from streamid_sim.processes import child, free_port
from streamid_sim.raw import Concentrator
from support.feeds import DAY, START, dropped, error, fed, feed, grid, matrix
from support.pmu_frames import CHANGE, SIZE, configuration, data, rescaled
from support.programs import STREAMID, Daemon, streamid, toml, until

BUSES = grid((6, 0)).buses
HOST = "127.0.0.1"
CONCENTRATOR = Concentrator(BUSES, False, 50)


@contextmanager
def relay(target):
    """A TCP connection in the middle, which is cut, in mid-frame, whenever the event is set."""
    cut, done = threading.Event(), threading.Event()

    def run(server):
        while not done.is_set():
            with suppress(OSError), server.accept()[0] as near, socket.create_connection(("127.0.0.1", target)) as far:
                while not done.is_set() and not cut.is_set():
                    for side in select.select([near, far], [], [], 0.1)[0]:
                        if not (chunk := side.recv(1000)):
                            raise ConnectionError
                        (far if side is near else near).sendall(chunk)
                cut.clear()

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(0.1)
        (thread := threading.Thread(target=run, args=[server])).start()
        try:
            yield server.getsockname()[1], cut
        finally:
            done.set()
            thread.join()


@contextmanager
def concentrator(data_to=None):
    """Its port, and the queue of the batches that it sends once a client has started it."""
    port, batches, loop = free_port(), queue.Queue(), asyncio.new_event_loop()
    task = loop.create_task(serve(CONCENTRATOR, HOST, port, iter(batches.get, None), Pace(math.inf), data_to))
    (thread := threading.Thread(target=loop.run_until_complete, args=[asyncio.wait([task])])).start()

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex((HOST, port)) == 0

    try:
        until(listens)
        yield port, batches
    finally:
        batches.put(None)
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        loop.close()


def write_config(tmp_path, topics, devices):
    tables = {"kafka": topics.settings()}
    for name, device in devices.items():
        tables |= {f"feeders.{name}": {"buses": BUSES}, f"devices.{name}": {"feeder": name, **device}}
    (tmp_path / "bridge.toml").write_text(toml(tables))
    return tmp_path / "bridge.toml"


def start_bridge(tmp_path, topics, **devices):
    config = write_config(tmp_path, topics, devices)
    return child([*STREAMID, "bridge", "--config", str(config)], tmp_path / "bridge.log", grace=60)


def test_from_the_pmus_to_y_through_a_dropped_connection(tmp_path, topics):
    """The concentrators send no faster than the daemon reads, so a slow machine only takes longer."""
    source, listen = feed((6, 0), every=60), free_port()
    frames = [frame for batch in CONCENTRATOR.frames(source.blocks(DAY / 2)) for frame in batch]
    with ExitStack() as stack:
        servers = {
            name: stack.enter_context(concentrator((HOST, listen) if name == "mixed" else None))
            for name in ("north", "udp", "mixed")
        }
        middle, cut = stack.enter_context(relay(servers["north"][0]))
        devices = {name: {"address": f"{HOST}:{port}", "timeout": "5m"} for name, (port, _) in servers.items()}
        devices["north"] |= {"address": f"{HOST}:{middle}"}
        devices["udp"] |= {"protocol": "udp", "configuration_frame": 3, "format": "c37118"}
        devices["mixed"] |= {"protocol": "tcp-udp", "listen": f"{HOST}:{listen}", "format": "c37118"}
        process = stack.enter_context(start_bridge(tmp_path, topics.create_input(), **devices))
        daemon = stack.enter_context(Daemon(tmp_path, topics, {name: {"buses": BUSES} for name in devices}))

        def send(name, first, end):
            """Frames that get lost are sent again, which the daemon takes as repeats."""
            again = 0

            def arrived():
                nonlocal again
                if time.monotonic() > again:
                    servers[name][1].put(frames[first:end])
                    again = time.monotonic() + 2
                return (daemon.metric("window_end_timestamp_seconds", feeder=name) or 0) >= START + 60 * (end - 2)

            daemon.wait(arrived, 120)

        for first in range(0, 600, 100):
            if first == 200:
                cut.set()
                daemon.wait(lambda: (tmp_path / "bridge.log").read_text().count("north: connected") == 2)
            for name in servers:
                send(name, first, first + 100)
        daemon.wait(lambda: all(daemon.estimate(name)["t_end"] >= START + 60 * 585 for name in servers), 120)
        results = [daemon.estimate(name) for name in servers]
    assert process.returncode == 0
    for result in results:
        assert (result["status"], result["events"]) == ("ok", [])
        assert error(matrix(result), source.y) < 0.01
    first_bytes = {(record.key, record.value[:1]) for record in topics.records(topics.input)}
    assert first_bytes == {(b"north", b"{"), (b"udp", b"\xaa"), (b"mixed", b"\xaa")}

    arguments = "--bootstrap", topics.bootstrap, "--topic", topics.input, "--feeder", "north"
    assert "b5.i" in streamid("init", *arguments, cwd=tmp_path).stdout
    assert list(load_config(tmp_path / "streamid.toml").feeders["north"].buses) == BUSES


FRAMES = [frame for _, frame in next(CONCENTRATOR.frames(feed((6, 0)).blocks(0.1)))]


def test_a_device_that_sends_unasked(tmp_path, topics):
    port = free_port()
    with (
        start_bridge(tmp_path, topics.create_input(), north={"address": f"{HOST}:{port}", "protocol": "udp-listen"}),
        socket.socket(type=socket.SOCK_DGRAM) as pmu,
    ):

        def arrived():
            for frame in (*FRAMES, CONCENTRATOR.describe(START)):
                pmu.sendto(frame, (HOST, port))
            return topics.records(topics.input)

        assert list(json.loads(until(arrived)[0].value)["phasors"]) == ["b0.v", "b0.i"]


async def warning_of(caplog, advice, meanwhile=lambda: None, **settings):
    """Follow a device until the log gives this advice."""
    device = parse_section(DeviceConfig, {"feeder": "north", "timeout": "1s", **settings})
    caplog.set_level(logging.WARNING)
    task, deadline = asyncio.create_task(follow("pdc", device, pytest.fail)), time.monotonic() + 60
    while advice not in caplog.text and not task.done() and time.monotonic() < deadline:
        meanwhile()
        await asyncio.sleep(0.05)
    task.cancel()
    await asyncio.wait([task])
    assert advice in caplog.text


async def test_the_log_names_a_wrong_idcode_and_data_that_go_elsewhere(caplog):
    with concentrator() as (port, _):
        address, listen = f"{HOST}:{port}", f"{HOST}:{free_port()}"
        await asyncio.gather(
            warning_of(caplog, "CFG-2 with ID code 5 had no answer", address=address, idcode=5),
            warning_of(caplog, f"its data over UDP to {listen}", address=address, protocol="tcp-udp", listen=listen),
        )


async def test_the_log_names_what_an_unasked_stream_lacks(caplog):
    port = free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as pmu:
        await asyncio.gather(
            warning_of(caplog, "nothing has arrived", address=f"{HOST}:{free_port()}", protocol="udp-listen"),
            warning_of(
                caplog,
                "ID code 1 wait for a configuration frame: set the device to send CFG-2",
                lambda: pmu.sendto(FRAMES[0], (HOST, port)),
                address=f"{HOST}:{port}",
                protocol="udp-listen",
            ),
        )


async def test_the_bridge_asks_again_when_stat_announces_a_change():
    replies = [configuration(), data() + data(stat=CHANGE) + rescaled(), configuration(scale=1)]
    commands, described, done = [], [], asyncio.Event()

    async def device(reader, writer):
        for reply in replies:
            while (what := Frame.decode(await reader.readexactly(18)).body[1]) in commands[-1:]:
                pass  # It asks again if the answer is slow.
            commands.append(what)
            writer.write(reply)
        await done.wait()
        writer.close()

    def deliver(more):
        described.extend(more)
        if len(described) == 2:
            done.set()

    async with await asyncio.start_server(device, HOST, 0) as server:
        address = f"{HOST}:{server.sockets[0].getsockname()[1]}"
        task = asyncio.create_task(follow("pdc", DeviceConfig(address=address, feeder="north", idcode=9), deliver))
        await asyncio.wait_for(done.wait(), 60)
        task.cancel()
    assert commands == [Command.SEND_CFG2, Command.START, Command.SEND_CFG2]
    assert [messages[0].phasors["North.V1"][0] for messages in as_messages(described)] == [SIZE, SIZE]


async def test_a_full_outbox_loses_the_oldest_frames_but_not_their_configuration(topics, monkeypatch):
    monkeypatch.setattr("streamid.service.bridge._MOST_WAITING", 3 * len(BUSES))
    outbox = Outbox(parse_section(KafkaConfig, topics.settings()))
    description, device = CONCENTRATOR.describe(START), DeviceConfig(address="a:1", feeder="north", format="c37118")
    outbox.put(device, Streams(Drops()).feed([description, *FRAMES]))
    task = asyncio.create_task(outbox.run())
    await asyncio.wait_for(outbox.drained(), 60)
    task.cancel()
    await asyncio.wait([task])
    assert [record.value for record in topics.records(topics.input)] == [description, *FRAMES[-3:]]


@pytest.mark.parametrize(
    ("settings", "key"), [({"protocol": "tcp-udp"}, "listen"), ({"listen": f"{HOST}:4713"}, "protocol")]
)
def test_tcp_udp_and_listen_go_together(settings, key):
    with pytest.raises(StreamidError, match=f"{key}: expected"):
        parse_section(DeviceConfig, {"address": f"{HOST}:4712", "feeder": "north", **settings})


def test_two_devices_of_a_feeder_cannot_send_frames_under_one_idcode(tmp_path, topics):
    device = {"address": f"{HOST}:{free_port()}", "feeder": "north", "format": "c37118"}
    with pytest.raises(StreamidError, match=r"devices\.south\.idcode: 'north' has the ID code 1 too"):
        bridge(write_config(tmp_path, topics, {"north": device, "south": device}))


def test_the_simulator_sends_frames_and_replays_a_capture_as_it_is(tmp_path, topics):
    settings = {"network": "overhead-6", "duration": "2s", "truth": tmp_path / "y.json"}
    kafka = {"bootstrap": topics.bootstrap, "topic": topics.input, "speed": "max", "format": Format.c37118}
    topics.create_input()
    simulate(**settings, out=tmp_path / "feed.c37")
    simulate(replay=tmp_path / "feed.c37", feeder="replayed", **kafka)
    simulate(**settings, feeder="simulated", **kafka)
    records = topics.records(topics.input)
    replayed, simulated = ([r.value for r in records if r.key == key] for key in (b"replayed", b"simulated"))
    description, *frames = Splitter().split((tmp_path / "feed.c37").read_bytes())
    assert replayed == [description, *frames[:50], description, *frames[50:]]
    assert list(channels_in(simulated)) == list(channels_in(replayed))
    feeder = fed(BUSES, simulated)
    assert (feeder.progress().messages, dropped(feeder)) == (600, {})
