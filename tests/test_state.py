"""A feeder's state is a function of its messages, and its size is not a function of time."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamid import snapshot
from streamid.estimation.moments import RunningMoments
from streamid.reporting.report import report
from support.feeds import DAY, START, YEAR, fed, feed, message, payloads

SOURCE = feed(rate=5, step=1)
MESSAGES = payloads(SOURCE, 40, loss=0.02, late=0.1, late_by=4, duplicates=0.05, flagged=0.02, jitter=0.001)
JUNK = [b"{", None, message(0, {"b0.v": [1, 0]}), message(START + 10 * YEAR, {"b0.v": [1, 0]})]


@given(st.lists(st.integers(0, len(MESSAGES)), max_size=20), st.lists(st.integers(0, len(MESSAGES)), max_size=6))
def test_batching_does_not_change_the_state(cuts, junk_at):
    stream = list(MESSAGES)
    for k in junk_at:
        stream.insert(k, JUNK[k % len(JUNK)])
    batches = [stream[a:b] for a, b in pairwise([0, *sorted(cuts), len(stream)])]
    whole, split = (fed(SOURCE.buses, *each, window="3s").view() for each in ([stream], batches))
    np.testing.assert_array_equal(split.problem.moments.cov, whole.problem.moments.cov)
    np.testing.assert_array_equal(split.problem.moments.mean, whole.problem.moments.mean)
    assert split.progress.drops.counts == whole.progress.drops.counts
    assert split.windows == whole.windows > 10


@given(st.integers(0, 2**32), st.integers(2, 200), st.sampled_from([1, 0.999, 0.9]))
def test_the_running_covariance_equals_the_batch_one(seed, count, decay):
    rng = np.random.default_rng(seed)
    z = 7300 + 0.01 * rng.normal(size=(count, 6, 2)).view(complex)[..., 0]  # the mean dwarfs the spread
    weights, running = rng.integers(1, 3000, count), RunningMoments.empty(6, decay)
    for row, weight in zip(z, weights, strict=True):
        running.update(row, weight)
    fading, moments = decay ** np.arange(count)[::-1], running.read()
    np.testing.assert_allclose(moments.mean, np.average(z, 0, weights * fading), rtol=1e-13)
    np.testing.assert_allclose(moments.cov, np.cov(z.T, aweights=weights * fading, ddof=0), atol=1e-11)
    assert moments.count == pytest.approx(fading.sum() ** 2 / (fading**2).sum())


def test_the_state_does_not_grow():
    source = feed(every=60)
    short, long = (fed(source.buses, payloads(source, days * DAY, concentrated=True), flush=False) for days in (1, 4))
    assert len(snapshot.save(long)) < 1.05 * len(snapshot.save(short))


def test_an_estimate_leaves_the_state_alone():
    feeder = fed(SOURCE.buses, MESSAGES, window="1s")
    before = snapshot.save(feeder)
    assert report(feeder.view()).to_json() == report(feeder.view()).to_json()
    assert snapshot.save(feeder) == before


def test_the_change_across_a_gap_is_left_out_of_the_steps():
    z, moments = np.random.default_rng(0).normal(size=(400, 4)).view(complex), RunningMoments.empty(2)
    z[200:] += 100
    for k, each in enumerate(z):
        moments.update(each, t=60 * k + 7200 * (k >= 200))
    assert moments.read().steps.diagonal().real == pytest.approx([2, 2], rel=0.2)
    for k in range(1000):
        moments.update(z[0], t=1e6 + 600 * k)
    assert moments.read().steps is None
