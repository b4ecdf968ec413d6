"""What a new user gets wrong first is named in the result's reasons, and what is right is not blamed."""

import json

import numpy as np
import pytest

from streamid import snapshot
from streamid.reporting.report import report
from streamid_sim.feed import Conditions, Feed, outdoor_conditions
from support.feeds import HOUR, START, YEAR, fed, feed, grid, payloads, pushed

SOURCE = feed(every=60)
STREAM = payloads(SOURCE, 2 * HOUR, concentrated=True)


def reasons(feeder):
    return " | ".join(report(feeder.view()).reasons)


def changed(messages, **keys):
    return [json.dumps(json.loads(each) | keys).encode() for each in messages]


def test_bus_names_that_match_nothing_are_shown_beside_those_that_arrive():
    feeder = fed(["north", "south"], STREAM[:1], flush=False)
    before = feeder.progress().revision
    assert fed(feeder, STREAM[1:30], flush=False).progress().revision > before
    said = report(feeder.view()).reasons[0]
    assert all(f"'{name}'" in said for name in ("north.v", "south.i", "b0.v", "b1.i"))


def test_one_misspelt_bus_is_shown_beside_the_name_that_is_left():
    said = reasons(fed(["b0", "b1", "b2", "B3"], STREAM[:30]))
    assert "'B3.i', 'B3.v' do not arrive, and no bus uses these, which do: 'b3.i', 'b3.v'" in said


@pytest.mark.parametrize(("others", "is_named"), [(8, False), (9, True)])
def test_a_recording_of_which_most_channels_are_not_configured(others, is_named):
    feeder = fed(SOURCE.buses, flush=False)
    feeder.note_channels([*feeder.setup.channels, *(f"x{k}" for k in range(others))])
    result = report(fed(feeder, STREAM).view())
    said = "9 of the recording's 17 channels are not in the configuration, and were not used: 'x0', 'x1'"
    assert (result.status, said in " ".join(result.reasons)) == ("ok", is_named)


@pytest.mark.parametrize(
    ("reason", "lost"),
    [
        ("late", STREAM[:50]),
        ("bad_time", changed(STREAM[:50], t=5)),
        ("stat", changed(STREAM[:50], stat=0x2000)),
        ("malformed", [b"{"] * 50),
        ("unknown_channel", [each.replace(b'"b', b'"c') for each in STREAM[:50]]),
    ],
)
def test_a_feed_that_is_all_dropped_is_news_and_leaves_no_mark(reason, lost):
    feeder = fed(SOURCE.buses, STREAM[:100], flush=False)
    revisions = [fed(feeder, [each], flush=False).progress().revision for each in lost]
    result = report(feeder.view())
    assert 1 < len(set(revisions)) < 6
    assert result.dropped[reason] >= 30
    assert any("the latest messages were dropped" in each and f"[{reason}]" in each for each in result.reasons)

    fed(feeder, STREAM[100:101], flush=False)
    assert feeder.progress().revision > revisions[-1]
    assert reasons(fed(feeder, STREAM[101:])) == reasons(fed(SOURCE.buses, STREAM))


@pytest.mark.parametrize("batch", [1, 25])
def test_a_feed_whose_times_are_all_over_the_place_is_named(batch):
    lost = [changed(STREAM[:1], t=START + years * YEAR)[0] for years in np.random.default_rng(0).uniform(-20, 20, 50)]
    feeder = fed(SOURCE.buses, STREAM[:100], *(lost[k : k + batch] for k in range(0, 50, batch)), flush=False)
    assert "[stray_time]" in reasons(feeder)


def test_drops_from_before_a_restart_and_a_file_read_twice_are_no_news():
    feeder = fed(SOURCE.buses, STREAM[:100], STREAM[:50], flush=False)
    resumed = snapshot.restore(snapshot.save(feeder), "test", feeder.setup.config)
    assert "dropped" not in reasons(fed(resumed, STREAM[:1], flush=False))
    assert "dropped" not in reasons(fed(feeder))


@pytest.mark.parametrize(("outdoors", "windows"), [(False, 17), (True, 28)])
def test_a_clean_feed_is_not_unreliable_while_windows_are_few(outdoors, windows):
    """On this network two load steps in a row look like spikes at first, and a later fit seems to have a regulator."""
    conditions = outdoor_conditions(every=60) if outdoors else Conditions(every=60)
    source = Feed(grid((20, 0, "lv")), conditions)
    feeder = fed(source.buses, flush=False)
    pushed(feeder, source.record(HOUR), slice(windows + 2))
    result = report(feeder.view())
    assert result.status == "collecting"
    assert any("to tell a poor fit from a fault" in reason for reason in result.reasons)
