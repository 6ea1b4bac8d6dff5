import itertools

import numpy as np
import pytest

import pair_jax as pj
from pair_jax.trust.design import _Posterior


@pytest.fixture(scope="module")
def problem():
    """Eight sensors of very different worth."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(8, 3)) * np.array([1, 0.02, 1, 0.02, 0.02, 0.02, 1, 0.02])[:, None]
    x = rng.normal(size=(1200, 3))
    return a, pj.fit(x, x @ a.T + 0.1 * rng.normal(size=(1200, 8)), preset="linear", latent=3)


def expected_error(a, chosen):
    rows = a[list(chosen)]
    return np.trace(np.linalg.inv(np.eye(3) + rows.T @ rows / 0.01))


def test_it_finds_what_an_exhaustive_search_finds(problem):
    a, model = problem
    best = min(itertools.combinations(range(8), 3), key=lambda chosen: expected_error(a, chosen))
    assert tuple(pj.design(model, 3)) == best
    assert pj.design(model, 1, measured=[0, 6]).tolist() == [2]
    assert pj.design(model, 1, allowed=[1, 3, 6, 7]).tolist() == [6]


def test_the_gains_follow_the_closed_form():
    a = np.random.default_rng(1).normal(size=(8, 3))
    posterior = _Posterior(pj.linear_pair(a, np.eye(3), 0.01 * np.eye(8), data_latent=3), 0)
    for index, sign in ((4, 1), (1, 1), (4, -1)):
        posterior.update(index, sign)
    expected = [expected_error(a, [1]) - expected_error(a, [1, index]) for index in (0, 4, 7)]
    np.testing.assert_allclose(posterior.gains()[[0, 4, 7]], expected, rtol=0.02)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keep": 0}, "keep"),
        ({"keep": 2, "allowed": [1]}, "keep"),
        ({"keep": 1, "measured": [8]}, "0 to 7"),
    ],
)
def test_bad_requests_name_their_cause(problem, options, cause):
    with pytest.raises(ValueError, match=cause):
        pj.design(problem[1], **options)
