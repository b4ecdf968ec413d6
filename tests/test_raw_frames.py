"""Frames of IEEE C37.118.2 as the values of Kafka messages."""

import struct
from dataclasses import astuple
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamid import snapshot
from streamid.formats.c37118.capture import CaptureFile
from streamid.formats.c37118.configuration import FLOAT_PHASORS, POLAR
from streamid.formats.c37118.frames import Command, Frame, Kind, Splitter, command, split_all
from streamid.formats.c37118.repeater import Repeater
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.sources import Sources
from streamid.formats.streams import InputFile
from streamid.formats.values import ValueDecoder, channels_in
from streamid_sim import raw
from streamid_sim.delivery import Delivery
from support.feeds import START, dropped, fed, feed, message, payloads
from support.pmu_frames import CHANGE, NUMBERS, RADIANS, SIZE, configuration, data, rescaled

SOURCES = Sources.plain(["North.V1", "South.V1", "East.V1"])
FLOATS = FLOAT_PHASORS | POLAR


def decode(*batches, sources=SOURCES, restart=False):
    """The frames, what was dropped, and the state."""
    drops, parts = Drops(), []
    decoder = ValueDecoder(sources, drops)
    for batch in batches:
        parts.append(decoder.decode(batch))
        if restart:
            state, decoder = decoder.configuration_frames, ValueDecoder(sources, drops)
            decoder.configuration_frames = state
    return Frames.join(parts), dict(drops.counts), decoder.configuration_frames


def seconds(frames):
    return np.floor(frames.t - START).tolist()


def fragments(count=3, **settings):
    body = configuration(third=True, **settings)[16:-2]
    marks, size = [*range(1, count), 0xFFFF], len(body) // count + 1
    return [Frame(Kind.CFG3, 9, mark.to_bytes(2) + body[k * size :][:size]).encode() for k, mark in enumerate(marks)]


def values(source, duration, **delivery):
    batches = raw.values(source.blocks(duration), source.buses, Delivery(**delivery), 0, source.conditions.rate)
    return [value for batch in batches for _, value in batch]


@pytest.mark.parametrize("form", NUMBERS)
def test_values_give_what_a_file_gives_whatever_units_are_configured(tmp_path, form):
    stream = [configuration(form), data(NUMBERS[form], NUMBERS[form])]
    in_kv_and_radians = Sources(SOURCES.names, np.full(3, 1000.0), np.full(3, 180 / np.pi))
    frames, drops, _ = decode(stream, sources=in_kv_and_radians)
    (tmp_path / "capture").write_bytes(b"".join(stream))
    of_file = Frames.join([*CaptureFile(InputFile(tmp_path / "capture")).read(in_kv_and_radians, Drops())])
    assert (frames.channel.tolist(), frames.t[0], drops) == ([0, 1], of_file.t[0], {})
    np.testing.assert_allclose(frames.value, of_file.value, rtol=1e-14)
    np.testing.assert_allclose(frames.value, SIZE * np.exp(1j * RADIANS), rtol=1e-4)


def test_devices_and_json_keep_their_order():
    east = {"idcode": 10}
    frames, drops, _ = decode(
        [
            configuration() + data(second=5) + data(second=1),
            message(START + 4, {"East.V1": [1, 0]}),
            configuration(stations=["East"], **east),
            None,
            data(NUMBERS[POLAR], second=2, **east) + data(second=3),
            message(START + 0, {"East.V1": [1, 0]}),
        ]
    )
    assert (seconds(frames), drops) == ([5, 1, 4, 2, 3, 0], {"empty": 1})
    assert frames.channel.tolist() == [0, 1, 0, 1, 2, 2, 0, 1, 2]


@pytest.mark.parametrize(
    ("bad", "counted"),
    [
        (data()[:-1] + b"?", {"malformed": 1}),
        (data()[:20], {"malformed": 1}),
        (b"\xaa", {"malformed": 1}),
        (b"\xaa\x01\x00\x00" * 5, {"malformed": 1}),
        (data(NUMBERS[POLAR]), {"malformed": 1}),
        (configuration(scale=1)[:-1] + b"?", {"malformed": 1}),
        (Frame(Kind.CFG2, 9, configuration(scale=1)[14:-9]).encode(), {"malformed": 1}),
        (Frame(Kind.CFG2, 9, struct.pack(">IHh", 1000, 0, 50)).encode(), {"malformed": 1}),
        (fragments(scale=1)[1], {"malformed": 1}),
        (b"".join(fragments(scale=1)[::2]), {"malformed": 1}),
        (data(idcode=10), {"unconfigured": 1}),
        (data(stat=0xFFFF), {"stat": 2}),
        (data(quality=9), {"stat": 2}),
        (data(bytes(4), bytes(4)), {"empty": 1}),
        (data() * 40_000, {"too_large": 1}),
        (command(9, Command.START, START) + Frame(Kind.HEADER, 9, b"hello").encode(), {}),
    ],
    ids=lambda each: "" if isinstance(each, bytes) else "".join(each),
)
def test_a_bad_frame_is_counted_and_costs_nothing_else(bad, counted):
    frames, drops, _ = decode([configuration(), data(second=1), bad, data(second=2)])
    assert (seconds(frames), drops) == ([1, 2], counted)
    np.testing.assert_allclose(np.abs(frames.value), SIZE)


def test_a_bad_frame_costs_no_other_in_its_value():
    frames, drops, _ = decode([configuration() + data(second=1) + data()[:20] + data(second=2)])
    assert (seconds(frames), drops) == ([1, 2], {"malformed": 1})


@pytest.mark.parametrize(
    ("pair", "counted"),
    [((np.nan, 0), {}), ((1, np.inf), {}), ((-1, 0), {"bad_value": 1}), ((1e9, 0), {"bad_value": 1})],
)
def test_a_bad_phasor_costs_only_itself(pair, counted):
    settings = {"form": FLOATS, "stations": ["North", "South", "West"]}
    frames, drops, _ = decode([configuration(**settings), data(struct.pack(">ff", *pair), *[NUMBERS[FLOATS]] * 2)])
    assert (frames.channel.tolist(), drops) == ([1], {"unknown_channel": 1, **counted})


def test_data_before_any_configuration_are_counted_at_once():
    assert decode([data()] * 3)[1:] == ({"unconfigured": 3}, [])


def test_frames_wait_for_a_changed_configuration_but_not_for_ever():
    announced = [configuration(), data(), data(stat=CHANGE, second=1), configuration()]
    frames, drops, _ = decode([*announced, *(rescaled(second=k) for k in (10, 100, 200)), *fragments(scale=1)])
    assert (seconds(frames), drops) == ([0, 1, 100, 200], {"unconfigured": 1})
    np.testing.assert_allclose(np.abs(frames.value), SIZE)


def test_the_state_is_bounded_and_keeps_the_devices_that_repeat_themselves():
    stream, wide = [], configuration()[14:-2] + bytes(60_000)
    for idcode in range(10, 110):
        stream += [configuration(), Frame(Kind.CFG2, idcode, wide).encode()]
    stream += [Frame(Kind.CFG3, 8, k.to_bytes(2) + bytes(60_000)).encode() for k in range(1, 100)]
    frames, _, state = decode([*stream, data()])
    assert len(frames) == 1
    assert sum(map(len, state)) < 4.1 * 2**20


_frames = st.one_of(
    st.builds(data, stat=st.sampled_from([0, 0, CHANGE, 0x8000]), second=st.integers(0, 200)),
    st.builds(data, stat=st.sampled_from([0, CHANGE]), idcode=st.sampled_from([9, 10])),
    st.sampled_from([configuration(), configuration(scale=1), configuration(idcode=10, stations=["East", "West"])]),
    st.sampled_from([*fragments(2, scale=2), data(NUMBERS[POLAR]), data()[:17], configuration(stations=["East"])]),
)
_raw_values = st.lists(_frames, min_size=1, max_size=3).map(b"".join)
_values = _raw_values | _frames | st.sampled_from([None, b"{", message(START, {"East.V1": [1, 2]})])


@settings(max_examples=100, deadline=None)
@given(st.lists(_values, min_size=8, max_size=25), st.lists(st.integers(0, 25), max_size=10))
def test_batches_and_restarts_change_nothing(stream, cuts):
    stream = [configuration(), *stream]
    whole, *rest = decode(stream)
    for ends in (sorted(cuts), range(len(stream))):
        cut, *cut_rest = decode(*(stream[a:b] for a, b in pairwise([0, *ends, None])), restart=True)
        np.testing.assert_equal(astuple(cut), astuple(whole))
        assert cut_rest == rest


@given(st.lists(_raw_values, max_size=5))
def test_values_are_split_together_as_each_is_alone(stream):
    together, alone = Drops(), Drops()
    expected = [(frame, k) for k, value in enumerate(stream) for frame in Splitter(alone).split(value, final=True)]
    assert (list(zip(*split_all(stream, together), strict=True)), together.counts) == (expected, alone.counts)


@pytest.mark.parametrize("concentrated", [False, True])
def test_frames_give_the_tuples_that_json_gives(concentrated):
    source = feed(step=1)
    delivery = {"concentrated": concentrated, "loss": 0.02, "late": 0.1, "duplicates": 0.05, "jitter": 0.001}
    of_json, of_frames = (fed(source.buses, each(source, 8, **delivery), window="2s") for each in (payloads, values))
    assert dropped(of_frames) == dropped(of_json)
    np.testing.assert_allclose(of_frames.view().problem.moments.mean, of_json.view().problem.moments.mean, rtol=1e-6)


def test_a_snapshot_holds_the_configuration():
    source = feed(step=1)
    description, *stream = values(source, 8, concentrated=True)
    stream = [description, *(value for value in stream if value != description)]
    first = fed(source.buses, stream[:170], flush=False, window="2s")
    resumed = fed(snapshot.restore(snapshot.save(first), "test", first.setup.config), stream[170:])
    assert (resumed.progress().messages, dropped(resumed)) == (400, {})
    assert snapshot.save(resumed) == snapshot.save(fed(source.buses, stream, window="2s"))


def test_a_reader_that_starts_anywhere_loses_less_than_a_second():
    source = feed(step=1)
    feeder = fed(source.buses, values(source, 3, concentrated=True)[11:])
    assert (feeder.progress().messages, dropped(feeder)) == (100, {"unconfigured": 40})


def test_the_configuration_is_repeated_after_a_change_and_when_the_clock_is_set_back():
    repeater, old, new = Repeater(), (configuration(),), (configuration(scale=1),)
    steps = [(old, 500), (old, 500), (old, 501), (old, 500), (new, 501), (new, 0)]
    assert [len(repeater.values(9, each, data(second=k))) for each, k in steps] == [2, 1, 2, 1, 2, 2]


def test_the_channels_of_a_topic():
    stream = [data(), None, b"{", *fragments(), message(START, {"b.v": [1, 2]}), *values(feed(), 0.02)[:2]]
    assert channels_in(stream) == {"b.v": None, "North.V1": "v", "South.V1": "v", "b0.v": "v", "b0.i": "i"}
