import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.inference.ensembles import _PRIOR_SHARE
from pair_jax.report.metrics import rre


def test_a_linear_ensemble_has_the_spread_of_the_closed_form():
    a = np.random.default_rng(0).normal(size=(5, 3))
    model, mask = pj.linear_pair(a, np.eye(3), 0.04 * np.eye(5)), np.arange(5) < 2
    y = np.ones(5)
    result = pj.lsi(model, y, mask, space="x", samples=2048, noise=0.2, key=1)
    variance = 0.2**2  # the prior's weight: `noise` is relative, and the scaling is the identity
    covariance = np.linalg.inv(a[:2].T @ a[:2] / variance + np.eye(3))
    noise = (0.2 * np.sqrt(np.mean(result.y**2))) ** 2
    expected = (
        covariance
        @ (a[:2].T @ a[:2] * noise / variance**2 + _PRIOR_SHARE**2 * np.eye(3))
        @ covariance
    )
    np.testing.assert_allclose(result.std, np.sqrt(expected.diagonal()), rtol=0.06)
    np.testing.assert_allclose(result.mean, result.x, atol=0.05)


@pytest.mark.slow
def test_an_ensemble_depends_on_its_key_and_not_on_its_batch_or_size(hybrid, unseen, block):
    y = unseen[1]
    batch = pj.lsi(hybrid, y, block, samples=8, key=jax.random.key(3))
    assert batch.samples.shape == (8, 8, 14, 14)
    assert batch.y_std.shape == y.shape
    alone = pj.lsi(hybrid, y[5], block, samples=2, key=jax.random.PRNGKey(3))
    assert rre(alone.samples, np.asarray(batch.samples[5, :2])) < 1e-3
    np.testing.assert_allclose(alone.upper, batch.upper[5], atol=2e-3)
    assert rre(pj.lsi(hybrid, y, block, samples=8, key=4).samples, np.asarray(batch.samples)) > 0.01


def test_an_ensemble_composes_with_jit(linear, unseen, block):
    def deviation(y, key):
        return pj.lsi(linear, y, block, samples=4, key=key).std

    arguments = unseen[1], jax.random.key(0)
    assert rre(jax.jit(deviation)(*arguments), np.asarray(deviation(*arguments))) < 1e-2


def test_mlsi_fits_the_true_physics(linear, scanner, unseen, block):
    x, y = (array[:2] for array in unseen)
    result = pj.mlsi(linear, scanner, y, block, limits=(0, 1), samples=2, prior_weight=1)
    assert (result.x.min(), result.x.max() <= 1) == (0, True)
    np.testing.assert_allclose(result.y, scanner(result.x), atol=1e-4)
    start = pj.mlsi(linear, scanner, y, block, iterations=0, limits=(0, 1))
    assert (result.misfit < 0.9 * start.misfit).all()
    assert rre(result.x, x) < rre(start.x, x)
    assert result.std.shape == x.shape


def test_bad_requests_name_their_cause(linear, scanner, unseen):
    y = unseen[1]
    with pytest.raises(ValueError, match="samples must be"):
        pj.lsi(linear, y, samples=1)
    with pytest.raises(ValueError, match="variational"):
        pj.lsi(linear, y, samples=2, perturb=False)
    with pytest.raises(ValueError, match="forward returns shape"):
        pj.mlsi(linear, lambda x: x, y)
    with pytest.raises(ValueError, match="start must be"):
        pj.mlsi(linear, scanner, y, start="best")
