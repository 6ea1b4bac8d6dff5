import jax
import numpy as np
import pytest

from pair_jax.learning.factors import Warp, fit_factors, fit_warp


def gaussian(rank, count=3000):
    rng = np.random.default_rng(0)
    axes, noise = rng.normal(size=(rank, 40)) / rank**0.5, rng.uniform(0.02, 0.2, 40)
    y = rng.normal(size=(count, rank)) @ axes + noise * rng.normal(size=(count, 40))
    return y.astype("f"), axes.T @ axes + np.diag(noise**2)


@pytest.mark.parametrize("rank", [5, 30, 80])
def test_gaps_are_filled_nearly_as_by_the_true_gaussian(rank):
    (y, covariance), seen = gaussian(rank), np.arange(40) % 3 > 0
    model, new = fit_factors(y[:2500], y[2500:2700], Warp(), 256), y[2700:]
    weights = np.tile(seen / model.variance, (300, 1))
    found = model.mean + model.explained(
        new - model.mean, weights, jax.vmap(model.information)(weights)
    )
    best = new[:, seen] @ np.linalg.solve(covariance[seen][:, seen], covariance[seen])
    errors = [np.linalg.norm((guess - new)[:, ~seen]) for guess in (found, best)]
    assert errors[0] < 1.03 * errors[1]


def test_the_noise_is_found_also_where_the_signal_has_died_away():
    rng, times = np.random.default_rng(0), np.linspace(0, 1, 64)
    clean = np.exp(-4 * times) * np.sin(rng.uniform(10, 30, (2000, 1)) * times)
    noise = 0.005 + 0.03 * times
    y = (clean + noise * rng.normal(size=clean.shape)).astype("f")
    np.testing.assert_allclose(
        fit_factors(y[250:], y[:250], Warp(), 256).variance ** 0.5, noise, 0.2
    )


def test_only_data_that_span_decades_are_warped():
    y = gaussian(5, 600)[0]
    assert fit_warp(y[:500], y[500:]).knee is None
    wide = np.exp(3 * y) * np.where(np.arange(40) % 2, 1, -1)
    warp = fit_warp(wide[:500], wide[500:])
    assert np.corrcoef(np.abs(warp(wide)).ravel(), y.ravel())[0, 1] > 0.99
    np.testing.assert_allclose(warp.undo(warp(wide)), wide, rtol=1e-4)
