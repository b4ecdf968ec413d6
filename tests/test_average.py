"""Frames to tuples."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from streamid.config import FeederConfig
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames
from streamid.windows.average import _spikes, average, averages
from streamid.windows.mapping import ChannelMap
from support.feeds import START, dropped, fed, feed, payloads

Z = np.array([5 - 2j, -5 + 2j, 7310 + 4j, 7290 - 4j])


def spinning(frames=3000, hertz=1 / 60):
    t = np.arange(frames) / 50
    return START + t, Z * np.exp(2j * np.pi * hertz * t)[:, None]


def mean_of(t, rows):
    drops = Drops()
    return average(Frames.from_rows(t, rows), ChannelMap(FeederConfig(buses=("a", "b"))), 0.002, drops), drops.counts


@pytest.mark.parametrize("hertz", [0, 1 / 60, -0.2, 2])
def test_the_spin_of_an_off_nominal_grid_is_taken_out(hertz):
    mean, drops = mean_of(*spinning(hertz=hertz))
    np.testing.assert_allclose(mean.z, Z, rtol=1e-11)
    assert (mean.frames, drops) == (3000, {})


def test_a_channel_that_is_missing_while_the_load_is_high_does_not_bias_the_tuple():
    t, rows = spinning()
    rows[1500:, :2] *= 3
    rows[1500:, 1] = np.nan
    mean, drops = mean_of(t, rows)
    np.testing.assert_allclose(mean.z, Z, rtol=1e-11)
    assert mean.completeness.tolist() == [1, 0.5, 1, 1]
    assert drops == {Drop.INCOMPLETE: 1500}


@pytest.mark.parametrize(("channel", "factor", "length"), [(0, 1e5, 1), (1, -1, 2), (2, 1.01, 1), (3, 0, 200)])
def test_wild_values_are_left_out(channel, factor, length):
    t, rows = spinning()
    rows[700 : 700 + length, channel] *= factor
    mean, drops = mean_of(t, rows)
    np.testing.assert_allclose(mean.z, Z, rtol=1e-11)
    assert drops == {Drop.OUTLIER: length}


@pytest.mark.parametrize("seed", range(20))
def test_a_spike_is_judged_by_the_median_of_five_frames(seed):
    rng = np.random.default_rng(seed)
    turned, limit = rng.standard_t(3, (rng.integers(5, 200), 6)).view(complex), rng.uniform(2, 8, 3)
    around = sliding_window_view(np.pad(turned, ((2, 2), (0, 0)), "reflect"), 5, axis=0)
    median = np.median(around.real, axis=2) + 1j * np.median(around.imag, axis=2)
    np.testing.assert_array_equal(_spikes(turned, limit), (np.abs(turned - median) > limit).any(axis=1))


def test_a_load_step_is_no_outlier():
    t, rows = spinning()
    rows[2900:, :2] *= 4
    assert mean_of(t, rows)[0].frames == 3000


def test_a_repeat_counts_once_and_a_contradiction_not_at_all():
    t, rows = spinning(4)
    again = np.full((2, 4), np.nan, complex)
    again[0], again[1, 2] = rows[0], 9000
    mean, drops = mean_of(np.append(t, t[:2]), np.vstack([rows, again]))
    np.testing.assert_allclose(mean.z, Z, rtol=1e-11)
    assert drops == {Drop.DUPLICATE: 4, Drop.CONFLICT: 2, Drop.INCOMPLETE: 1}


@pytest.mark.parametrize("rate", [10, 50, 60, 120])
def test_jitter_disorder_and_repeats_change_no_tuple(rate):
    source = feed(rate=rate, step=1)
    clean = fed(source.buses, payloads(source, 12, concentrated=True), window="2s")
    rough = fed(source.buses, payloads(source, 12, jitter=0.0019, late=0.2, duplicates=0.1), window="2s")
    np.testing.assert_array_equal(rough.view().problem.moments.cov, clean.view().problem.moments.cov)
    assert rough.view().windows == 6
    assert set(dropped(rough)) == {"duplicate"}


def test_lost_and_flagged_frames_leave_i_equal_to_yv():
    source = feed(noise=0, step=1)
    mean = fed(source.buses, payloads(source, 20, loss=0.05, flagged=0.05)).view().problem.moments.mean
    np.testing.assert_allclose(source.y @ mean[4:], mean[:4], rtol=1e-4)


def test_windows_of_one_frame_give_together_what_each_gives_alone():
    t, rows = spinning(frames=12, hertz=3)
    rows *= np.random.default_rng(0).uniform(0.9, 1.1, rows.shape)
    rows[4:6, 1] = np.nan
    windows = [[Frames.from_rows(t[[k]], rows[[k]])] for k in range(12)]
    windows[8] = [Frames(t[[8]], np.array([5]), np.array([0, 1, 2, 3, 3]), rows[8, [0, 1, 2, 3, 3]])]
    mapping, together, alone = ChannelMap(FeederConfig(buses=("a", "b"))), Drops(), Drops()
    for mean, (frames,) in zip(averages(windows, mapping, 0.002, together), windows, strict=True):
        np.testing.assert_equal(vars(mean), vars(average(frames, mapping, 0.002, alone)))
    assert together.counts == alone.counts != {}
