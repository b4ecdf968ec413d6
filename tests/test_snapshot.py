"""Stored formats. tests/samples holds a file of each version, and none of them may ever be changed."""

import json
from hashlib import blake2b
from pathlib import Path

import msgspec
import pandapower.networks
import pytest

from streamid import StreamidError, snapshot
from streamid.config import FeederConfig, parse_section
from streamid.formats.result import SCHEMA, read_result
from streamid.reporting.report import report
from streamid.service import recovery, store
from streamid_sim.feed import Conditions, Feed
from streamid_sim.networks import to_grid
from streamid_sim.scenario import Impedance, Silence
from support.feeds import HOUR, START, dropped, fed, feed, honest, payloads, tracked

SAMPLES = Path(__file__).parent / "samples"
CONFIG = FeederConfig(buses=("b0", "b1", "b2", "b3", "b4"))
# The samples were taken 3 hours into this feed, after the change and during the silence.
SOURCE = feed(
    (5, 0),
    every=60,
    scenario=(Impedance(line=("b0", "b1"), factor=1.4, at=2 * HOUR), Silence(bus="b2", at=2.5 * HOUR, until=4 * HOUR)),
)


@pytest.mark.parametrize("version", range(1, snapshot.VERSION + 1))
def test_every_released_snapshot_opens_whole_and_carries_on(version):
    feeder = snapshot.restore((SAMPLES / f"state-v{version}.bin").read_bytes(), "test", CONFIG)
    assert (feeder.tally.windows, len(feeder.timeline.open), len(feeder.progress().faults)) == (178, 2, 2)
    result = report(tracked(SOURCE, 5 * HOUR, 180, feeder).view())
    assert len(result.events) == 5
    assert result.windows > 200
    honest(result, SOURCE.y_at(5 * HOUR), SOURCE.buses)


def test_the_lines_that_version_1_saw_open_are_still_familiar():
    data = msgspec.msgpack.decode((SAMPLES / "state-v1.bin").read_bytes()[33:])
    data["tracker"]["opened_before"] = [[1, 3]]
    body = msgspec.msgpack.encode(data)
    stored = b"streamid state\n\0\1" + blake2b(body, digest_size=16).digest() + body
    network = snapshot.restore(stored, "test", CONFIG).tracker.known.baseline.model.network
    assert network.pairs[~network.closed].tolist() == [[1, 3]]


@pytest.mark.parametrize("version", range(1, SCHEMA + 1))
def test_every_released_result_opens_whole(version):
    document = (SAMPLES / f"result-v{version}.json").read_bytes()
    again, stored = json.loads(read_result(document).to_json()), json.loads(document)
    for new, old in zip(again.pop("branches"), stored.pop("branches"), strict=True):
        assert new.items() >= old.items()
    assert again.items() >= stored.items()
    with pytest.raises(StreamidError, match="upgrade"):
        read_result(document.replace(b'"schema":', b'"schema":9'))


def test_a_result_that_is_nested_too_deeply_is_refused():
    document = (SAMPLES / "result-v1.json").read_bytes().rstrip()[:-1]
    with pytest.raises(StreamidError, match="nested too deeply"):
        read_result(document + b',"other":' + b"[" * 100_000 + b"]" * 100_000 + b"}")


def test_every_released_record_of_the_state_topic_opens():
    stored = store.Stored()
    store.add_chunk(stored, b"key", 0, (SAMPLES / "record-v1.bin").read_bytes())
    assert (stored.header, stored.snapshot) == (store.Header(3, 7, store.Position(1, 500, 12345)), b"data")


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda data: data[:-1], "damaged"),
        (lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:], "damaged"),
        (lambda data: b"", "not a streamid snapshot"),
        (lambda data: data[:15] + b"\0\x63" + data[17:], "format 99.*upgrade"),
    ],
)
def test_a_spoiled_snapshot_is_refused(spoil, expected):
    with pytest.raises(StreamidError, match=expected):
        snapshot.restore(spoil((SAMPLES / "state-v1.bin").read_bytes()), "test", CONFIG)


@pytest.mark.parametrize(
    ("key", "value"), [("buses", CONFIG.buses[::-1]), ("buses", CONFIG.buses[:4]), ("window", 30.0)]
)
def test_a_snapshot_is_not_used_under_settings_that_change_its_meaning(key, value):
    with pytest.raises(StreamidError, match=f"another `{key}`"):
        snapshot.restore(
            (SAMPLES / "state-v1.bin").read_bytes(), "test", msgspec.structs.replace(CONFIG, **{key: value})
        )


@pytest.mark.parametrize("buses", [["x0", "x1"], ["b0", "b1", "b2", "b3", "typo"]])
def test_bus_names_can_be_corrected_as_long_as_nothing_was_learned(buses):
    stream = payloads(SOURCE, HOUR, concentrated=True)
    feeder = snapshot.restore(snapshot.save(fed(buses, stream[:20], flush=False)), "test", CONFIG)
    result = report(fed(feeder, stream[20:]).view())
    assert (result.windows, result.dropped, result.events) == (40, {}, [])


def test_corrected_bus_names_keep_the_time_from_which_data_count():
    wrong = fed(["x0", "x1"], flush=False, window="30s")
    wrong.timeline.skip_to(START + 600)
    feeder = fed(snapshot.restore(snapshot.save(wrong), "test", CONFIG), payloads(SOURCE, HOUR, concentrated=True))
    assert dropped(feeder) == {"late": 10}


def test_a_first_snapshot_that_was_cut_short_is_no_loss_but_a_later_one_is():
    def shelf(sequence):
        return store.Shelf([store.Stored([b"k"], store.Header(0, sequence, None), 2, {0: b"half"})])

    assert recovery.choose("north", shelf(1)) is None
    with pytest.raises(StreamidError, match="incomplete"):
        recovery.choose("north", shelf(2))


def test_a_released_state_with_a_transformer_in_its_memory_carries_on_without_an_event():
    """The sample was taken by format 2 in the CIGRE network behind two transformers, an hour after a tap had moved."""
    net = pandapower.networks.create_cigre_network_mv()
    net.trafo.loc[0, "vn_hv_kv"] *= 0.975
    net.bus["name"] = None
    source = Feed(to_grid(net), Conditions(every=60, transformer_class=0.5))
    levels = {bus: {"nominal_kv": 20, "shift_deg": 30} for bus in source.buses} | {"b0": {"nominal_kv": 110}}
    config = parse_section(FeederConfig, {"buses": source.buses, "bus": levels})
    feeder = snapshot.restore((SAMPLES / "state-v2-transformers.bin").read_bytes(), "test", config)
    at_once = report(feeder.view())
    later = report(tracked(source, 60 * 1700, 1500, feeder).view())
    assert (at_once.windows, later.windows, len(at_once.events), len(later.events)) == (1497, 1697, 1, 1)
    for result in (at_once, later):
        assert honest(result, source.y, source.buses) < 0.005
        assert result.sections[0].ratio == pytest.approx(5.5 * 0.975, rel=0.01)
