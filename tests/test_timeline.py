"""Windows against wrong clocks, gaps and disorder."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.windows.timeline import Timeline
from support.feeds import DAY, START, YEAR


def run(seconds, flush=False, cuts=(), window=60):
    """The closed windows as (start in seconds from START, messages), what was dropped, and the timeline."""
    drops = Drops()
    timeline, closed = Timeline(window, 2, 0.002, 2, drops), []
    for t in np.split(START + np.array(seconds, float), sorted(cuts)):
        closed += timeline.push(Frames.from_rows(t, np.ones((len(t), 1), complex)))
    closed += timeline.flush() if flush else []
    windows = [(round(w.index * window - START, 3), sum(map(len, w.parts))) for w in closed]
    return windows, {str(reason): count for reason, count in drops.counts.items()}, timeline


def test_a_window_includes_its_start_and_closes_after_the_lateness():
    assert run([*range(60), 60, 61.9, 59.5])[0] == []
    assert run([*range(60), 60, 61.9, 59.5, 62, 59.6])[:2] == ([(0, 61)], {"late": 1})


def test_a_stamp_just_before_the_start_belongs_to_the_window():
    assert run([-0.001, 0.001, 59.999, 60.001], flush=True)[0] == [(0, 2), (60, 2)]


@pytest.mark.parametrize("at", [0, 1, 100, 170])
@pytest.mark.parametrize("burst", [1, 30])
@pytest.mark.parametrize(
    ("wrong", "reason"),
    [
        (-START, "bad_time"),
        (START * 999, "bad_time"),
        (10 * YEAR, "stray_time"),
        (-19 * YEAR, "stray_time"),
        (DAY, "stray_time"),
    ],
)
def test_wrong_times_change_nothing(at, burst, wrong, reason):
    times = list(range(400))
    windows, drops, _ = run(times[:at] + [wrong + k / 50 for k in range(burst)] + times[at:])
    assert (windows, drops) == (run(times)[0], {reason: burst})


@pytest.mark.parametrize("burst", [1, 10])
def test_a_device_whose_clock_stays_ten_years_ahead_closes_no_window(burst):
    times = []
    for first in range(0, 900, burst):
        times += [t + shift for shift in (0, 10 * YEAR) for t in range(first, first + burst)]
    windows, drops, timeline = run(times, flush=True)
    assert [window for window in windows if window[0] < YEAR] == [(60 * k, 60) for k in range(15)]
    assert (len(windows), drops) == (15, {"stray_time": 900})
    assert not timeline.open


@pytest.mark.parametrize("step", [1, 60])
@pytest.mark.parametrize("before", [60, 600])
@pytest.mark.parametrize("gap", [1200, 5 * DAY, 200 * DAY])
def test_a_real_gap_loses_nothing(step, before, gap):
    times = [*range(0, before, step), *range(gap, gap + 600 + 61, step)]
    windows, drops, _ = run(times)
    assert windows == [(start, 60 // step) for start in (*range(0, before, 60), *range(gap, gap + 600, 60))]
    assert drops == {}


def test_the_feed_carries_on_after_all_its_clocks_were_wrong_for_a_while():
    windows, drops, _ = run([*range(600), *range(10 * YEAR + 600, 10 * YEAR + 1200), *range(1200, 1863)])
    assert [start for start, _ in windows if start < YEAR] == [*range(0, 600, 60), *range(1200, 1860, 60)]
    assert "late" not in drops


def test_data_sent_again_is_never_counted_twice():
    windows, drops, _ = run([*range(3663), *range(3600)])
    assert (len(windows), drops) == (61, {"late": 3600})


def test_a_feed_of_one_row_an_hour_is_used_whole():
    assert run(range(0, 50 * 3600, 3600), flush=True)[:2] == ([(3600 * k, 1) for k in range(50)], {})


def test_windows_of_one_frame():
    windows, drops, _ = run(np.arange(500) / 50, flush=True, window=0.02)
    assert ([count for _, count in windows], drops) == ([1] * 500, {})


def test_memory_is_bounded_under_floods():
    assert run([5] * 70_000)[1] == {"overflow": 70_000 - 4 * 2 * 7201}
    scattered = np.random.default_rng(0).uniform(-20 * YEAR, 100 * YEAR, 3000)
    timeline = run(scattered)[2]
    assert len(timeline.open) < 40
    assert len(timeline.spans) <= 32


steps = st.lists(st.sampled_from([0, 1, 1, 1, 20, 20, 61, -1, -3, -70, 400, DAY, -DAY, 10 * YEAR]), max_size=120)


@given(steps, st.lists(st.booleans(), min_size=120, max_size=120), st.lists(st.integers(0, 120), max_size=8))
def test_every_message_is_accounted_for_once_however_it_is_batched(steps, lasting, cuts):
    now, times = 0, []
    for step, lasts in zip(steps, lasting, strict=False):
        times.append(now + step)
        now += step * (lasts or 0 < step < 100)
    windows, drops, _ = run(times, flush=True)
    assert sum(count for _, count in windows) + sum(drops.values()) == len(times)
    assert len({start for start, _ in windows}) == len(windows)
    assert run(times, flush=True, cuts=cuts)[:2] == run(times, True, range(len(times)))[:2] == (windows, drops)


def test_long_runs_are_filed_as_their_messages_are_one_by_one():
    rng, times = np.random.default_rng(0), np.arange(10_000) / 50
    times += (rng.random(len(times)) < 0.002) * rng.choice([-70, -3, 3, DAY], len(times))
    assert run(times, flush=True)[:2] == run(times, flush=True, cuts=range(1, len(times)))[:2]
