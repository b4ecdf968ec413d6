"""IEEE C37.118.2. Wireshark's dissector is the independent reader of what we write."""

import json
import math
import struct
import subprocess
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamid.cli.identify import identify
from streamid.cli.simulate import simulate
from streamid.formats.c37118.configuration import FLOAT_PHASORS, POLAR, Channel, Configuration, Pmu, encode
from streamid.formats.c37118.decoder import Decoder
from streamid.formats.c37118.frames import Command, Frame, Kind, command
from streamid.formats.drops import Drops
from streamid.formats.messages import BAD_STAT
from streamid_sim.pmu import Concentrator
from support.feeds import START, error, feed, matrix
from support.programs import tool

SIZE, RADIANS = 7300, 0.5
NUMBERS = {
    0: struct.pack(">hh", round(2 * SIZE * math.cos(RADIANS)), round(2 * SIZE * math.sin(RADIANS))),
    POLAR: struct.pack(">Hh", 2 * SIZE, 5000),
    FLOAT_PHASORS: struct.pack(">ff", SIZE * math.cos(RADIANS), SIZE * math.sin(RADIANS)),
    FLOAT_PHASORS | POLAR: struct.pack(">ff", SIZE, RADIANS),
}


def configuration(form=POLAR, third=False, scale=0.5, stations=("North", "South"), offset=0):
    pmus = tuple(Pmu(name, 7, form, (Channel("V1", False, scale, offset),)) for name in stations)
    return encode(Configuration(0xFFFFFF, pmus, 50), 9, START, third)


def data(*blocks, stat=0, quality=0):
    body = b"".join(stat.to_bytes(2) + block + bytes(4) for block in blocks or [NUMBERS[POLAR]] * 2)
    return Frame(Kind.DATA, 9, body, START, 0xFFFFFF // 5, quality).encode()


def decode(*pieces):
    decoder = Decoder(drops := Drops())
    return [*(each for piece in pieces for each in decoder.feed(piece)), *decoder.finish()], drops.counts.total()


@pytest.mark.parametrize("third", [False, True])
@pytest.mark.parametrize("form", NUMBERS)
def test_every_format_of_phasor(form, third):
    scale = 1 if third and form & FLOAT_PHASORS else 0.5
    messages, dropped = decode(configuration(form, third, scale) + data(NUMBERS[form], NUMBERS[form]))
    assert ([list(each.phasors) for each in messages], dropped) == ([["North.V1"], ["South.V1"]], 0)
    assert messages[1].t == pytest.approx(START + 0.2, abs=1e-6)
    assert messages[1].phasors["South.V1"] == pytest.approx((SIZE, math.degrees(RADIANS)), rel=1e-4)


def test_a_cfg3_in_fragments_with_long_names_and_an_angle_offset():
    stations = [f"{'é' * 100}{k}" for k in range(300)]
    messages, _ = decode(configuration(third=True, stations=stations, offset=0.25) + data(*[NUMBERS[POLAR]] * 300))
    assert messages[299].phasors == {f"{stations[299]}.V1": pytest.approx((SIZE, math.degrees(0.25)))}


def test_dead_absent_and_unsynchronised_values():
    assert decode(configuration() + data(bytes(4), struct.pack(">Hh", 5, -0x8000)))[0] == []
    for flags, bad in (
        ({"stat": 0x0800}, False),
        ({"stat": 0x8000}, True),
        ({"quality": 15}, True),
        ({"stat": 7 << 6}, True),
    ):
        assert bool(decode(configuration() + data(**flags))[0][0].stat & BAD_STAT) == bad


def test_frames_wait_for_a_configuration_that_has_changed():
    decoder = Decoder(Drops())
    assert len(decoder.feed(configuration() + data())) == 2
    assert (decoder.feed(data(stat=0x0400)), decoder.wants_configuration) == ([], True)
    assert decoder.feed(data() + configuration(scale=1))[0].phasors["North.V1"][0] == 2 * SIZE
    assert decoder.feed(data(NUMBERS[POLAR])) == []  # one PMU has gone, unannounced
    assert len(decoder.feed(configuration(stations=["North"]))) == 1


STREAM = data() + configuration() + data() * 4 + configuration(third=True) + data() * 3


@given(st.lists(st.integers(0, len(STREAM)), max_size=12))
def test_frames_may_be_split_and_joined_anywhere(cuts):
    assert decode(*(STREAM[a:b] for a, b in pairwise([0, *sorted(cuts), len(STREAM)]))) == (decode(STREAM)[0], 0)
    assert len(decode(STREAM)[0]) == 16


@settings(max_examples=300)
@given(st.integers(0, len(data()) * 4), st.integers(0, 3), st.binary(max_size=6))
def test_damage_costs_only_the_frames_that_it_touches(at, cut, junk):
    frames = data() * 5
    messages, _ = decode(configuration() + frames[:at] + junk + frames[at + cut :])
    assert len(messages) >= 6
    assert all(each in decode(STREAM)[0] for each in messages)


@settings(max_examples=500)
@given(
    st.booleans(),
    st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=4),
    st.integers(0, 300),
    st.binary(max_size=40),
)
def test_fuzzed_frames_with_a_good_crc_raise_nothing(third, edits, length, values):
    body = bytearray(configuration(third=third)[14:-2])
    for at, byte in edits:
        body[at % len(body)] = byte
    frames = (
        Frame(Kind.CFG3 if third else Kind.CFG2, 9, bytes(body[:length])),
        Frame(Kind.DATA, 9, values[:20]),
        Frame(Kind.DATA, 9, values),
    )
    messages, dropped = decode(*(frame.encode() for frame in frames), data())
    assert all(math.isfinite(sum(value)) for each in messages for value in each.phasors.values())
    assert messages or dropped


@pytest.mark.parametrize("third", [False, True])
def test_wireshark_reads_what_we_write(tmp_path, third):
    source = feed()
    concentrator = Concentrator(source.buses, False, 50)
    frames = [
        command(1, Command.START, START),
        concentrator.describe(START, third),
        *(f for _, f in next(concentrator.frames(source.blocks(0.1)))),
    ]
    (tmp_path / "hex").write_text("".join(f"0 {frame.hex(' ')}\n" for frame in frames))
    subprocess.run(
        [tool("text2pcap"), "-q", "-u", "4713,4713", tmp_path / "hex", tmp_path / "pcap"],
        check=True,
        capture_output=True,
    )
    said = subprocess.run(
        [tool("tshark"), "-n", "-r", tmp_path / "pcap", "-V"], check=True, capture_output=True, text=True
    ).stdout
    assert said.count("[Checksum Status: Good]") == len(frames) == 7
    assert "Malformed" not in said
    assert "data transmission on" in said
    assert '"b3' in said
    assert f"{abs(source.record(0.1).v[4, 3]):.2f}"[:-1] in said


def test_identify_reads_a_captured_stream(tmp_path):
    simulate(network="cigre_mv", out=tmp_path / "feed.c37", duration="1d", every="60s")
    identify([tmp_path / "feed.c37"], tmp_path / "result.json")
    result, truth = (json.loads((tmp_path / name).read_text()) for name in ("result.json", "feed.truth.json"))
    assert result["status"] == "ok"
    assert error(matrix(result), matrix({"nodes": truth["nodes"], "estimates": {"y": truth}}, "y")) < 0.005
