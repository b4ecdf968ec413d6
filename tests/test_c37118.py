"""IEEE C37.118.2. Wireshark's dissector is the independent reader of what we write."""

import json
import math
import random
import struct
import subprocess
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamid.cli.identify import identify
from streamid.cli.simulate import simulate
from streamid.formats.c37118 import crc
from streamid.formats.c37118.configuration import FLOAT_PHASORS, POLAR, Channel, Configuration, Pmu, encode
from streamid.formats.c37118.decoder import as_messages
from streamid.formats.c37118.frames import Command, Frame, Kind, Splitter, command
from streamid.formats.c37118.streams import Streams
from streamid.formats.drops import Drops
from streamid.formats.messages import BAD_STAT
from streamid_sim.pmu import answer
from streamid_sim.raw import Concentrator
from support.feeds import START, error, feed, matrix
from support.pmu_frames import CHANGE, NUMBERS, RADIANS, SIZE, configuration, data, rescaled
from support.programs import tool


def decode(*pieces):
    """The messages, and the number of drops."""
    splitter, streams = Splitter(drops := Drops()), Streams(drops)
    described = [each for piece in pieces for each in streams.feed(splitter.split(piece))]
    described += streams.feed(splitter.split(b"", final=True))
    streams.finish()
    return [each for messages in as_messages(described) for each in messages], drops.counts.total()


@pytest.mark.parametrize("third", [False, True])
@pytest.mark.parametrize("form", NUMBERS)
def test_every_format_of_phasor(form, third):
    scale = 1 if third and form & FLOAT_PHASORS else 0.5
    messages, dropped = decode(configuration(form, third, scale) + data(NUMBERS[form], NUMBERS[form]))
    assert ([list(each.phasors) for each in messages], dropped) == ([["North.V1"], ["South.V1"]], 0)
    assert messages[1].t == pytest.approx(START + 0.2, abs=1e-6)
    assert messages[1].phasors["South.V1"] == pytest.approx((SIZE, math.degrees(RADIANS)), rel=1e-4)


@pytest.mark.parametrize("form", [FLOAT_PHASORS, FLOAT_PHASORS | POLAR])
@pytest.mark.parametrize(("scale", "factor"), [(120, 120), (0, 1)])
def test_cfg3_scales_and_turns_floats(form, scale, factor):
    messages, _ = decode(configuration(form, True, scale, offset=0.125) + data(NUMBERS[form], NUMBERS[form]))
    assert messages[0].phasors["North.V1"] == pytest.approx((factor * SIZE, math.degrees(RADIANS - 0.125)))


def test_pmus_of_different_formats_in_one_frame():
    forms = [FLOAT_PHASORS, 0, FLOAT_PHASORS | POLAR, POLAR, 0]
    pmus = [Pmu(f"P{k}", k, form, (Channel("V", False, 0.5),) * k) for k, form in enumerate(forms)]
    frame = data(*(NUMBERS[form] * k for k, form in enumerate(forms)))
    messages, dropped = decode(encode(Configuration(1000, tuple(pmus), 50), 9, START) + frame)
    assert ([len(each.phasors) for each in messages], dropped) == ([1, 2, 3, 4], 0)
    for value in (value for each in messages for value in each.phasors.values()):
        assert value == pytest.approx((SIZE, math.degrees(RADIANS)), rel=1e-4)


@pytest.mark.parametrize("size", [0, 113, 240, 858, 1009, 30_001])
def test_the_crc_of_many_frames_at_once_finds_every_flipped_bit(size):
    rng = random.Random(size)
    frames = [bytearray(Frame(Kind.DATA, 1, rng.randbytes(size)).encode()) for _ in range(3 + 200_000 // (size + 200))]
    flips = {k: rng.randrange(8 * size + 128) for k in range(2, len(frames), 2)} | {0: 0, 1: 8 * size + 127}
    for k, bit in flips.items():
        frames[k][bit // 8] ^= 1 << bit % 8
    assert sorted(crc.damaged([*map(bytes, frames), data()])) == sorted(flips)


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
        ({"stat": 0x0200}, False),  # modified, as by a concentrator that calibrates or resamples
        ({"stat": 3 << 6}, False),  # within 10 µs
        ({"stat": 4 << 6}, True),
        ({"stat": 6 << 6}, True),  # within 10 ms, in a frame of version 1
    ):
        assert bool(decode(configuration() + data(**flags))[0][0].stat & BAD_STAT) == bad


OLD, NEW, FLAGGED = configuration(), configuration(scale=1), {"stat": CHANGE}


@pytest.mark.parametrize(
    ("frames", "read", "dropped"),
    [
        pytest.param([rescaled(**FLAGGED) * 3000, NEW, rescaled(**FLAGGED), rescaled()], 2, 3000, id="2005, unasked"),
        pytest.param([NEW, rescaled(**FLAGGED) * 3, rescaled() * 2], 5, 0, id="2005, told first"),
        pytest.param([data(**FLAGGED) * 3, OLD, data(**FLAGGED), rescaled() * 3000, NEW], 3004, 0, id="2011, unasked"),
        pytest.param([data(**FLAGGED) * 3, NEW, rescaled() * 2], 2, 3, id="2011, told first"),
        pytest.param([OLD, rescaled(**FLAGGED) * 3], 0, 3, id="repeated just before the change"),
        pytest.param([data(**FLAGGED) * 3, rescaled() * 2], 0, 5, id="never told"),
        pytest.param([data(**FLAGGED) * 3, data() * 2, OLD, data()], 6, 0, id="nothing changed"),
        pytest.param([NEW, rescaled(), rescaled(**FLAGGED), data()], 1, 2, id="a second change"),
    ],
)
def test_no_frame_is_read_with_the_wrong_side_of_a_change(frames, read, dropped):
    messages, counted = decode(OLD, data(), *frames)
    assert {each.phasors[name][0] for each in messages for name in each.phasors} == {SIZE}
    assert (len(messages) // 2 - 1, counted) == (read, dropped)


def test_frames_of_another_size_wait_for_their_configuration_and_hold_up_no_others():
    streams, shorter = Streams(Drops()), data(NUMBERS[POLAR], stat=CHANGE)
    assert [frame for *_, frame in streams.feed([OLD, data(), shorter, data(), shorter])] == [data()] * 2
    assert [frame for *_, frame in streams.feed([configuration(stations=["North"])])] == [shorter] * 2


def test_only_so_many_frames_wait():
    streams, frame = Streams(drops := Drops()), data(bytes(60_000))
    streams.feed([frame] * 200)
    assert drops.counts == {"unconfigured": 200 - (8 << 20) // len(frame)}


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
        answer(concentrator, Command.SEND_HEADER, START),
        answer(concentrator, Command.SEND_CFG1, START),
        answer(concentrator, Command.SEND_CFG3 if third else Command.SEND_CFG2, START),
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
    assert said.count("[Checksum Status: Good]") == len(frames) == 9
    assert "Header Frame" in said
    assert "Configuration Frame 1" in said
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
