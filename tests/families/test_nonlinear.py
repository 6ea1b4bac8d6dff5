"""The nonlinear pair, on data that do not show the sign of one of two unknowns."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import pair_jax as pj
from pair_jax.families.nonlinear.mixture import Mixture, fit_mixture
from pair_jax.families.nonlinear.posterior import SETTLING, Posterior
from pair_jax.inference.left_out import withheld

TIMES, NOISE = np.linspace(0, 1, 24), 0.05


def forward(x):
    return jnp.sin(6 * (1.5 + x[0]) * TIMES) + 2 * x[1] ** 2 * TIMES


def pairs(count, seed):
    x = np.random.default_rng(seed).uniform(-1, 1, (count, 2)).astype(np.float32)
    noise = np.random.default_rng([seed, 1]).normal(0, NOISE, (count, len(TIMES)))
    return x, np.asarray(jax.vmap(forward)(x) + noise, np.float32)


def posterior_means(y, mask):
    """By quadrature, with the true physics."""
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 201)] * 2), axis=-1).reshape(-1, 2)
    predicted = np.asarray(jax.vmap(forward)(grid))[:, mask]
    logs = (y[:, mask] @ predicted.T - np.sum(predicted**2, axis=1) / 2) / NOISE**2
    return scipy.special.softmax(logs, axis=1) @ grid


@pytest.fixture(scope="module")
def trained():
    said = []
    handler, logger = logging.Handler(), logging.getLogger("pair_jax")
    handler.emit = lambda record: said.append(record.getMessage())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        return pj.fit(*pairs(1200, 0), preset="quick"), said
    finally:
        logger.removeHandler(handler)


def test_fit_picks_it_and_says_so(trained):
    model, said = trained
    assert model.architecture.family == "nonlinear"
    assert any("Chose the nonlinear family" in line for line in said)


@pytest.mark.parametrize("mask", [TIMES >= 0, np.arange(24) % 4 == 3], ids=["complete", "sparse"])
def test_lsi_is_near_the_exact_posterior_mean(trained, mask):
    x, y = pairs(16, 1)
    found, exact = pj.lsi(trained[0], y, mask).x, posterior_means(y, mask)
    assert np.abs(found - exact)[:, 0].mean() < 0.02
    assert np.abs(found - exact)[:, 1].mean() < 0.15


def test_the_ensemble_shows_both_answers_and_intervals_widen(trained):
    x, y = pairs(16, 2)
    whole, few = (pj.lsi(trained[0], y, end > TIMES, samples=16) for end in (2, 0.1))
    second, clear = np.asarray(whole.samples[..., 1]), np.abs(x[:, 1]) > 0.4
    assert np.abs(np.abs(second) - np.abs(x[:, 1:]))[clear].mean() < 0.05
    assert np.mean(np.abs(np.mean(second[clear] > 0, axis=1) - 0.5) < 0.3) > 0.8
    assert (few.upper - few.lower)[:, 0].mean() > 2 * (whole.upper - whole.lower)[:, 0].mean()


def test_it_is_saved_and_no_sample_affects_another(trained, tmp_path):
    pj.save(trained[0], tmp_path / "run")
    y = pairs(16, 1)[1]
    spoilt = np.where(np.arange(16)[:, None] == 3, np.nan, y)
    found, expected = pj.lsi(pj.load(tmp_path / "run"), spoilt), pj.lsi(trained[0], y)
    np.testing.assert_array_equal(np.delete(found.x, 3, 0), np.delete(expected.x, 3, 0))
    assert found.status[3] == pj.Status.NO_DATA


def test_the_true_physics_polishes_its_answer(trained):
    x = np.array([[0.3, 0.6], [-0.7, -0.8]], np.float32)
    found = pj.mlsi(trained[0], forward, jax.vmap(forward)(x), start="lsi", iterations=30)
    np.testing.assert_allclose(np.abs(found.x), np.abs(x), atol=0.005)


def test_chains_have_the_moments_of_a_linear_problems_posterior():
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(5, 3)).astype("f"), rng.normal(size=5).astype("f")
    prior = Mixture(log_weights=jnp.zeros(1), means=jnp.zeros((1, 3)), factors=jnp.eye(3)[None])
    posterior = Posterior(lambda z: matrix @ z, prior, y, jnp.full(5, 4.0), 1e4, 1.0)
    modes = posterior.modes(jnp.eye(3), 3)
    z = np.reshape(posterior.chains(modes, jax.random.key(0), 800)[:, SETTLING:], (-1, 3))
    covariance = np.linalg.inv(4 * matrix.T @ matrix + np.eye(3))
    np.testing.assert_allclose(modes.z[0], 4 * covariance @ matrix.T @ y, atol=2e-3)
    np.testing.assert_allclose(z.mean(axis=0), modes.z[0], atol=0.03)
    np.testing.assert_allclose(np.cov(z.T), covariance, atol=0.1 * covariance.max())


def test_the_mixture_finds_a_density_of_two_clusters():
    rng = np.random.default_rng(0)
    z = (0.3 * rng.normal(size=(900, 2)) + rng.choice([-1, 1], (900, 1))).astype("f")
    found = fit_mixture(z[:800], z[800:], rng)
    parts = [scipy.stats.multivariate_normal([m, m], 0.09).pdf(z[800:]) for m in (-1, 1)]
    logs = -jax.vmap(found.energy)(z[800:]) - np.log(2 * np.pi)
    assert np.abs(logs - np.log(np.mean(parts, axis=0))).mean() < 0.15
    np.testing.assert_allclose(np.cov(found.sample(5000, rng).T), np.cov(z.T), atol=0.06)


@pytest.mark.slow
def test_the_check_finds_more_noise_and_keeps_the_shape_that_training_found():
    times = np.linspace(0, TIMES.max(), 400)

    def sloped(count, seed, level=1):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-1, 1, (count, 2))
        clean = np.sin(x[:, :1] * times + x[:, 1:])
        return x, clean + level * rng.normal(0, np.geomspace(0.1, 1, len(times)), clean.shape)

    model = pj.fit(*sloped(1200, 0), preset="quick-nonlinear", steps=300, calibrate=False)
    for level in 1, 4:
        x, y = sloped(64, 1, level)
        plain, checked = (pj.lsi(model, y, check=check) for check in (False, None))
        assert np.median(checked.left_out.factor) == pytest.approx(level, rel=0.2)
        assert np.linalg.norm(checked.x - x) < 1.1 * np.linalg.norm(plain.x - x)
    # The classical method is the Gaussian conditional, which NumPy gives from the covariance.
    factors, out = model.params.factors, withheld(np.ones((1, len(times)), bool))[0]
    covariance = np.asarray(factors.axes.T @ factors.axes, float) + np.diag(factors.variance)
    seen = np.asarray(factors.warp(model.data_scaling.normalise(y)) - factors.mean)[:, ~out]
    filled = factors.mean + seen @ np.linalg.solve(covariance[~out][:, ~out], covariance[~out])
    misses = np.asarray(model.data_scaling.restore(factors.warp.undo(filled)) - y)[:, out]
    expected = np.linalg.norm(misses, axis=1) / np.linalg.norm(y[:, out], axis=1)
    np.testing.assert_allclose(checked.left_out.classical, expected, rtol=0.01)
