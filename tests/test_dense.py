"""WCWF, MAP_λ, the Wiener filter and the post-filter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamid.estimation.dense import estimate_dense
from streamid.estimation.map_lambda import solve_eigenvalues
from streamid.estimation.moments import Moments
from streamid.estimation.structure import nearest_laplacian, postfilter
from streamid.estimation.wiener import wcwf, wiener
from support.feeds import DAY, error, grid, minutes


def moments_of(v, i):
    z = np.hstack([i, v])
    return Moments(z.mean(axis=0), np.cov(z.T, ddof=0), len(z))


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0]


@pytest.mark.parametrize("transformer_class", [0, 0.5])
@pytest.mark.parametrize(("slack_sd", "rank"), [(0, 32), (0.005, 33)])
def test_wcwf_finds_the_rank_and_states_its_error(slack_sd, rank, transformer_class):
    still = {"frequency_offset": 0, "frequency_sd": 0}
    source, record = minutes("ieee33", 3 * DAY, slack_sd=slack_sd, transformer_class=transformer_class, **still)
    dense = estimate_dense(moments_of(record.v, record.i))
    assert dense.raw.rank == rank
    assert dense.rel_error / 3 < error(dense.wcwf, source.y) < min(dense.rel_error, 0.021)
    assert error(dense.wiener, source.y) > 0.05


@pytest.mark.parametrize(("volts", "amperes"), [(1e-3, 1), (1 / 7309, 1 / 456), (1, 1e3)])
def test_units_do_not_matter(volts, amperes):
    record = minutes("cigre_mv")[1]
    plain, scaled = (estimate_dense(moments_of(record.v * a, record.i * b)) for a, b in ((1, 1), (volts, amperes)))
    assert error(scaled.wcwf * volts / amperes, plain.wcwf) < 1e-6
    assert error(scaled.map_lambda * volts / amperes, plain.map_lambda) < 1e-3


def test_without_noise_wcwf_is_the_wiener_filter_for_any_matrix():
    rng = np.random.default_rng(0)
    y, v = gaussian(rng, 5, 5), gaussian(rng, 50, 5)
    moments = moments_of(v, v @ y.T)
    assert max(error(wiener(moments), y), error(wcwf(moments).y, y), error(estimate_dense(moments).wcwf, y)) < 1e-9


def test_a_rank_that_is_set_is_used():
    record = minutes("cigre_mv")[1]
    full, cut = (wcwf(moments_of(record.v, record.i), rank) for rank in (None, 4))
    assert (full.rank, cut.rank, cut.rel_error) == (10, 4, np.inf)
    assert cut.truncation_loss > 1000 * full.truncation_loss


def test_map_lambda_is_right_under_its_assumptions_and_says_when_they_fail():
    rng = np.random.default_rng(0)
    y = np.abs(grid("cigre_mv").y) * (np.eye(11) - 1) * (1 - 1j)
    y -= np.diag(y.sum(axis=1))
    i = gaussian(rng, 20_000, 11)
    i -= i.mean(axis=1, keepdims=True)
    v = 11_000 + 50 * gaussian(rng, len(i), 1) + i @ np.linalg.pinv(y, 1e-10).T + 0.01 * gaussian(rng, *i.shape)
    ideal = estimate_dense(moments_of(v, i))
    assert error(ideal.map_lambda, y) < 0.03
    source, record = minutes("ieee33", 7 * DAY)
    real = estimate_dense(moments_of(record.v, record.i))
    assert ideal.stationarity_distance < 0.05 < 0.5 < real.stationarity_distance
    assert 0.1 < error(real.map_lambda, source.y) < 0.6


@given(st.integers(0, 2**32))
def test_map_lambda_is_the_fixed_point_of_the_alternating_updates(seed):
    rng = np.random.default_rng(seed)
    v = gaussian(rng, 100, 3)
    i, beta = v * gaussian(rng, 3) + 0.3 * gaussian(rng, 100, 3), rng.uniform(0, 0.1, 3)
    eigenvalues = np.zeros(3, complex)
    for _ in range(1000):
        nu = (v + eigenvalues.conj() * i) / (1 + abs(eigenvalues) ** 2)
        eigenvalues = np.mean(i * nu.conj(), 0) / (beta + np.mean(abs(nu) ** 2, 0))
    solved = solve_eigenvalues(np.mean(abs(v) ** 2, 0), np.mean(abs(i) ** 2, 0), np.mean(i * v.conj(), 0), beta)
    np.testing.assert_allclose(solved, eigenvalues, rtol=1e-6)


@given(st.integers(0, 2**32), st.integers(2, 8))
def test_the_post_filter_is_the_orthogonal_projection_on_laplacians(seed, n):
    rng = np.random.default_rng(seed)
    y, other = gaussian(rng, n, n), nearest_laplacian(gaussian(rng, n, n))
    near = nearest_laplacian(y)
    np.testing.assert_allclose(near, near.T, atol=1e-12)
    np.testing.assert_allclose(near.sum(axis=1), 0, atol=1e-12)
    assert abs(np.vdot(y - near, other)) < 1e-10


def test_the_post_filter_keeps_a_shunt_that_the_error_cannot_explain():
    y = grid("small").y + np.diag([0, 0, 0.2j, 0])
    assert error(postfilter(y, 0.01), y) < 1e-12
    assert abs(postfilter(y, 0.5).sum()) < 1e-12
