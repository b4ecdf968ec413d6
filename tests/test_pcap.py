"""C37.118 in pcap and pcapng. The packets are built here byte by byte, and Wireshark's tools are the reference."""

import gzip
import struct
import subprocess
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamid import StreamidError
from streamid.formats.c37118.capture import CaptureFile
from streamid.formats.c37118.configuration import FLOAT_PHASORS, POLAR, Channel, Configuration, Pmu, encode
from streamid.formats.c37118.frames import Command, Frame, Kind, command
from streamid.formats.drops import Drops
from streamid.formats.sources import Sources
from streamid.formats.streams import InputFile
from support.feeds import START
from support.programs import tool

COUNT, CLIENT, SYN = 20, 99, 0x02
ALL = list(range(COUNT))


def configuration(station="North"):
    pmu = Pmu(station, 1, FLOAT_PHASORS | POLAR, (Channel("V1", False, 1, 0),))
    return encode(Configuration(1_000_000, (pmu,), 50), 1, START, False)


def frames(volts=1000):
    """Frame k is from second k, and reads k more than `volts`."""
    return [Frame(Kind.DATA, 1, struct.pack(">Hff4x", 0, volts + k, 0), START + k).encode() for k in ALL]


STREAM = configuration() + b"".join(frames())
SIZE = len(frames()[0])


def ip(protocol, payload, host=1, to=CLIENT, version=4, fragment=None):
    offset, more = fragment or (0, False)
    if version == 4:
        header = struct.pack(">BxHHHBBxx", 0x45, 20 + len(payload), 7, more << 13 | offset // 8, 64, protocol)
        return header + bytes([192, 0, 2, host, 192, 0, 2, to]) + payload
    if fragment:
        protocol, payload = 44, struct.pack(">BxHI", protocol, offset | more, 7) + payload
    addresses = b"".join(b"\x20\x01\x0d\xb8" + end.to_bytes(12) for end in (host, to))
    return struct.pack(">IHBB", 6 << 28, len(payload), protocol, 64) + addresses + payload


def tcp(data, sequence, flags=0x10, port=4712, to_port=50000, **where):
    return ip(6, struct.pack(">HHIIBBH4x", port, to_port, sequence % 2**32, 0, 0x50, flags, 9000) + data, **where)


def datagram(data, port=4713):
    return struct.pack(">HHH2x", port, 4713, 8 + len(data)) + data


def udp(data, port=4713, **where):
    return ip(17, datagram(data, port), **where)


def segments(stream=STREAM, size=41, first=2**32 - 300, **where):
    """The sequence numbers wrap around."""
    return [tcp(stream[at : at + size], first + at, **where) for at in range(0, len(stream), size)]


def ether_type(packet):
    return b"\x86\xdd" if packet[0] >> 4 == 6 else b"\x08\x00"


LINKS = {
    "Ethernet": (1, lambda p: (bytes(12) + ether_type(p) + p).ljust(60, b"\0")),
    "VLAN": (1, lambda p: bytes(12) + b"\x81\x00\x00\x05" + ether_type(p) + p),
    "two VLANs": (1, lambda p: bytes(12) + b"\x88\xa8\x00\x05\x81\x00\x00\x06" + ether_type(p) + p),
    "cooked": (113, lambda p: struct.pack(">HHH8x", 0, 1, 6) + ether_type(p) + p),
    "cooked VLAN": (113, lambda p: struct.pack(">HHH8x", 0, 1, 6) + b"\x81\x00\x00\x05" + ether_type(p) + p),
    "cooked 2": (276, lambda p: ether_type(p) + struct.pack(">xxIHBB8x", 1, 1, 0, 6) + p),
    "loopback": (0, lambda p: struct.pack("<I", 30 if p[0] >> 4 == 6 else 2) + p),
    "raw": (101, lambda p: p),
}


def pcap(packets, link="Ethernet", order="<", magic=0xA1B2C3D4):
    number, wrap = LINKS[link]
    records = (struct.pack(f"{order}IIII", START, k, len(p), len(p)) + p for k, p in enumerate(map(wrap, packets)))
    return struct.pack(f"{order}IHH8xII", magic, 2, 4, 65535, number) + b"".join(records)


def read(path, content=None):
    """Each channel's volts in order, the drops, and the notes."""
    if content is not None:
        path.write_bytes(content)
    file = InputFile(path)
    assert CaptureFile.recognises(file.head)
    capture, drops = CaptureFile(file), Drops()
    volts = {name: [] for name in capture.channels}
    for block in capture.read(Sources.plain(list(volts)), drops):
        for t, channel, value in zip(block.t[block.owner], block.channel, block.value, strict=True):
            assert value.real % 1000 == t - START
            volts[list(volts)[channel]].append(round(value.real))
    return volts, drops.counts.total(), " ".join(capture.notes)


def north(seconds=ALL):
    return {"North.V1": [1000 + k for k in seconds]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "capture"


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("version", [4, 6])
def test_every_link_type(path, link, version):
    assert read(path, pcap(segments(size=5, version=version), link)) == (north(), 0, "")


def test_either_byte_order_nanoseconds_and_gzip(path):
    assert read(path, gzip.compress(pcap(segments(), order=">", magic=0xA1B23C4D))) == (north(), 0, "")


def test_wireshark_finds_the_same_frames_and_its_pcapng_is_read(tmp_path):
    """Its file has two interfaces with link types of their own, and then a second section."""
    south = [udp(each, host=2, version=6) for each in (configuration("South"), *frames(2000))]
    for name, content in {"a": pcap(segments()), "b": pcap(south[:9], "cooked"), "c": pcap(south[9:], "raw")}.items():
        (tmp_path / name).write_bytes(content)
    run = lambda *words: subprocess.run(words, cwd=tmp_path, check=True, capture_output=True).stdout  # noqa: E731
    merged = run(tool("mergecap"), "-F", "pcapng", "-w", "-", "a", "b")
    merged += run(tool("editcap"), "-F", "pcapng", "-a", "1:a comment", "c", "-")
    assert read(tmp_path / "all", merged) == (north() | {"South.V1": [2000 + k for k in ALL]}, 0, "")
    said = run(tool("tshark"), "-n", "-r", "all", "-T", "fields", "-e", "synphasor.frtype")
    assert said.count(b"0x0000") == 2 * COUNT


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture], derandomize=True)
@given(st.data(), st.booleans())
def test_segments_may_be_reordered_repeated_and_cut_anew(path, data, has_syn):
    spans = []
    for _ in range(2):
        cuts = data.draw(st.sets(st.integers(1, len(STREAM) - 1), max_size=12))
        spans += pairwise(sorted({0, *cuts, len(STREAM)}))
    packets = [tcp(STREAM[a:b], a - 200) for a, b in data.draw(st.permutations(spans))]
    assert read(path, pcap([tcp(b"", -201, SYN)] * has_syn + packets)) == (north(), 0, "")


def test_a_lost_segment_costs_only_its_frames_and_holds_no_device_back(path):
    first = [tcp(configuration(), 0), *segments(b"".join(frames()), SIZE, len(configuration()))]
    second = [udp(each, host=2) for each in (configuration("South"), *frames(2000))]
    packets = [each for pair in zip(first, second, strict=True) for each in pair if each != first[4]]
    volts, dropped, _ = read(path, pcap(packets))
    assert (volts["North.V1"], dropped) == ([1000 + k for k in ALL if k != 3], 1)
    capture = CaptureFile(InputFile(path))
    (block,) = capture.read(Sources.plain(list(capture.channels)), Drops())
    assert (np.diff(block.t) >= 0).all()


def test_a_capture_that_starts_within_a_frame_and_is_cut_short(path):
    stream = b"".join(frames()[:5])[7:] + configuration() + b"".join(frames()[5:])
    volts, dropped, notes = read(path, pcap(segments(stream, 2 * SIZE + 1))[:-9])
    assert volts in (north(ALL[1:-1]), north(ALL[1:-2]))
    assert dropped
    assert "ends in the middle of a packet" in notes


@pytest.mark.parametrize("opening", [[], [tcp(b"", 2**30 - 1, SYN)]])
def test_a_new_connection_between_the_same_ports(path, opening):
    before, after = configuration() + b"".join(frames()[:9]), b"".join(frames()[9:])
    assert read(path, pcap([*segments(before, first=2**31), *opening, *segments(after, first=2**30)])) == (
        north(),
        0,
        "",
    )


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_in_any_order(path, version):
    whole = datagram(STREAM)
    parts = [(whole[at : at + 96], (at, at + 96 < len(whole))) for at in range(0, len(whole), 96)]
    packets = [ip(17, part, version=version, fragment=where) for part, where in parts]
    assert read(path, pcap(packets[::-1])) == read(path, pcap(packets)) == (north(), 0, "")
    volts, dropped, _ = read(path, pcap(packets[:3] + packets[4:]))
    assert (volts, dropped) == (north(range((3 * 96 - 8 - len(configuration())) // SIZE)), 1)


def test_devices_that_share_an_id_code_with_commands_on_tcp_and_data_on_udp(path):
    ask = tcp(command(1, Command.SEND_CFG2, START), 5, port=50000, to_port=4712, host=CLIENT, to=1)
    other_traffic = [udp(b"\xaa\x01" * 40, 53, host=8), tcp(b"GET /", 9, port=80), ip(1, bytes(8)), b"\x45"]
    packets = [ask, *other_traffic, tcp(configuration(), 0), tcp(configuration("South"), 0, host=2)]
    packets += [udp(each, host=host) for host in (1, 2) for each in frames(1000 * host)]
    assert read(path, pcap(packets)) == (north() | {"South.V1": [2000 + k for k in ALL]}, 0, "")


@pytest.mark.parametrize("where", [{"host": 2}, {"port": 4800}])
def test_a_device_is_never_read_with_the_configuration_of_another(path, where):
    volts, dropped, notes = read(path, pcap([*segments(), *segments(b"".join(frames(2000)), **where)]))
    assert (volts, dropped) == (north(), COUNT)
    assert "ID code 1 from 192.0.2." in notes


def test_two_devices_with_one_name_are_pointed_out(path):
    assert "both send 'North.V1'" in read(path, pcap([*segments(), *segments(host=2)]))[2]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (pcap(map(udp, frames())), "no CFG-2 or CFG-3 frame.*before the client connects"),
        (pcap([udp(b"other")]), "no C37.118 data in its TCP and UDP packets"),
        (pcap(segments()).replace(struct.pack("<II", 65535, 1), struct.pack("<II", 65535, 127)), "link type 127"),
        (pcap([]) + struct.pack("<IIII", 0, 0, 60, 90) + bytes(60), "cut to the snapshot length"),
        (pcap([]) + b"\xff" * 40, "damaged record"),
    ],
    ids=["no configuration", "other traffic", "wireless", "snapshot length", "damaged"],
)
def test_a_capture_that_cannot_be_read_says_why(path, content, expected):
    with pytest.raises(StreamidError, match=expected):
        read(path, content)


def pcapng(packets):
    """Big-endian, with simple packet blocks."""
    blocks = [(0x0A0D0D0A, struct.pack(">IHHq", 0x1A2B3C4D, 1, 0, -1)), (1, struct.pack(">H6x", 101))]
    blocks += [(3, struct.pack(">I", len(each)) + each + bytes(-len(each) % 4)) for each in packets]
    return b"".join(kind.to_bytes(4) + (size := (len(body) + 12).to_bytes(4)) + body + size for kind, body in blocks)


@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture], derandomize=True)
@given(st.sampled_from([pcap, pcapng]), st.dictionaries(st.integers(12, 1200), st.integers(0, 255), max_size=4))
def test_damage_gives_no_wrong_value_and_no_other_error(path, form, edits):
    content = bytes(edits.get(k, byte) for k, byte in enumerate(form(segments())))
    try:
        volts = read(path, content)[0]
    except StreamidError:
        assert edits
    else:
        assert set(volts["North.V1"]) <= set(north()["North.V1"]) if edits else volts == north()
