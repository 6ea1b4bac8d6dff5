"""Noise that differs from entry to entry."""

import jax
import numpy as np
import pytest

import pair_jax as pj

RNG = np.random.default_rng(0)
A = RNG.normal(size=(12, 3))
Y = RNG.normal(size=(4, 12))
DEVIATIONS = np.exp(RNG.uniform(-3, 1, Y.shape))


@pytest.fixture(scope="module")
def exact():
    return pj.linear_pair(A, np.eye(3), 0.1 * np.eye(12))


def posterior_means(deviations):
    weights = np.broadcast_to(deviations, Y.shape) ** -2.0
    return [
        np.linalg.solve(A.T * w @ A + np.eye(3), A.T * w @ y)
        for w, y in zip(weights, Y, strict=True)
    ]


@pytest.mark.parametrize(
    "deviation", [0.5, DEVIATIONS[0], DEVIATIONS], ids=["one", "shared", "own"]
)
def test_a_linear_pair_gives_the_weighted_posterior_mean(exact, deviation):
    result = pj.lsi(exact, Y, space="x", deviation=deviation)
    np.testing.assert_allclose(result.x, posterior_means(deviation), atol=2e-3)
    np.testing.assert_allclose(result.deviation, np.broadcast_to(deviation, Y.shape), rtol=1e-6)


def test_so_do_the_other_solvers(exact):
    options = {"deviation": DEVIATIONS, "iterations": 50}
    traced = jax.jit(lambda deviation: pj.lsi(exact, Y, space="x", deviation=deviation))
    for result in (
        pj.lsi(exact, Y, space="x", solver="lbfgs", **options),
        pj.mlsi(exact, lambda x: A @ x, Y, **options),
        traced(DEVIATIONS),
    ):
        np.testing.assert_allclose(result.x, posterior_means(DEVIATIONS), atol=5e-3)
    assert traced(DEVIATIONS * [[1], [-1], [1], [1]]).ok.tolist() == [True, False, True, True]


def test_an_ensemble_spreads_as_the_noise_does(exact):
    weights = DEVIATIONS[0] ** -2
    expected = np.sqrt(np.linalg.inv(A.T * weights @ A).diagonal())
    result = pj.lsi(exact, Y[0], space="x", deviation=DEVIATIONS[0], samples=256)
    np.testing.assert_allclose(result.std, expected, rtol=0.15)


def test_an_infinite_deviation_means_missing_and_others_matter_only_where_measured(exact):
    mask = np.arange(12) > 2
    masked = pj.lsi(exact, Y, mask, deviation=np.where(mask, DEVIATIONS, np.nan))
    infinite = pj.lsi(
        exact, np.where(mask, Y, np.inf), deviation=np.where(mask, DEVIATIONS, np.inf)
    )
    np.testing.assert_array_equal(masked.x, infinite.x)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"deviation": np.where(np.arange(12) == 5, -1, 1)}, r"-1 at the measured entry \(0, 5\)"),
        ({"deviation": np.nan}, "nan at the measured entry"),
        ({"deviation": np.inf}, "Nothing was measured"),
        ({"deviation": np.ones(5)}, "does not broadcast"),
        ({"deviation": 1, "noise": 0.1}, "not both"),
    ],
)
def test_a_wrong_deviation_is_named(exact, options, cause):
    with pytest.raises(ValueError, match=cause):
        pj.lsi(exact, Y, **options)


def test_every_family_discounts_entries_that_are_said_to_be_noisy(model, unseen):
    x, y = unseen
    size = np.sqrt(np.mean(y**2))
    deviation = size * np.where(np.arange(45) % 5 == 0, 5, 0.1)
    noisy = y + (deviation > size) * deviation * np.random.default_rng(0).normal(size=y.shape)

    def error(*data, **options):
        return np.linalg.norm(pj.lsi(model, *data, **options).x - x)

    told = error(noisy, deviation=deviation)
    assert told < 1.1 * error(y, deviation < size)
    assert told < 0.9 * error(noisy)
