import numpy as np
import pytest

import pair_jax as pj
from pair_jax.report.metrics import rre


def linear_estimate(model, z):
    return model.unknown_scaling.restore(model.architecture.linear_estimate(model.params, z))


def test_the_latent_solves_the_normal_equations(hybrid, scanner, unseen, block):
    y = unseen[1]
    z = np.asarray(pj.lsi(hybrid, y, block).z)
    residual = block * (scanner(linear_estimate(hybrid, z)) - y)
    ratio = hybrid.unknown_scaling.scale / hybrid.data_scaling.scale**2
    pull = 0.4 * hybrid.noise_variance * z @ hybrid.prior("y").precision
    assert rre(-ratio * scanner.adjoint(residual).reshape(8, -1), np.asarray(pull)) < 0.01


@pytest.mark.parametrize(("mask", "ratio"), [("full", 0.96), ("block2", 0.95), ("sparse", 0.98)])
def test_the_network_improves_on_the_linear_estimate(hybrid, unseen, mask, ratio):
    """From five views, so briefly trained a network gains only 3%."""
    x, y = unseen
    result = pj.lsi(hybrid, y, pj.ct.standard_masks(45)[mask])
    assert result.x.min() >= -1e-6
    assert rre(result.x, x) < ratio * rre(linear_estimate(hybrid, result.z), x)


def test_the_direct_inverse_is_lsi_on_complete_data(hybrid, unseen):
    y = unseen[1]
    assert rre(pj.invert(hybrid, y), np.asarray(pj.lsi(hybrid, y).x)) < 0.01


def test_the_surrogate_is_the_physics(hybrid, scanner, unseen):
    np.testing.assert_allclose(pj.surrogate(hybrid, unseen[0]), scanner(unseen[0]), atol=1e-4)


@pytest.mark.parametrize("level", [0.01, 0.05, 0.2])
def test_the_noise_level_is_estimated(hybrid, scanner, unseen, block, level):
    y = pj.add_noise(scanner(unseen[0]), level)
    estimated, given = pj.lsi(hybrid, y, block), pj.lsi(hybrid, y, block, noise=level)
    assert np.mean(estimated.noise) == pytest.approx(level, rel=0.1)
    np.testing.assert_allclose(given.noise, level)
    assert rre(given.x, np.asarray(estimated.x)) < 0.01


def test_a_regulariser_moves_the_estimate(hybrid, unseen, block):
    y = unseen[1][:4]
    plain = pj.lsi(hybrid, y, block)
    dimmed = pj.lsi(hybrid, y, block, regulariser_x=lambda x: 100 * (x[5:9, 5:9] ** 2).sum())
    assert dimmed.x[:, 5:9, 5:9].mean() < 0.7 * plain.x[:, 5:9, 5:9].mean()


@pytest.mark.parametrize("size", [5, 1e12])
def test_wild_entries_are_found_and_left_out(hybrid, unseen, block, size):
    x, y = unseen
    wild = np.random.default_rng(0).random(y.shape) < 0.02
    corrupt = np.where(wild, size * y.max(), y)
    result, clean = pj.lsi(hybrid, corrupt, block, robust=True), pj.lsi(hybrid, y, block)
    assert result.distrusted[wild & block].all()
    assert result.distrusted[~(wild & block)].mean() < 0.005
    assert rre(result.x, x) < 1.15 * rre(clean.x, x)
    assert not rre(pj.lsi(hybrid, corrupt, block).x, x) < 1.5 * rre(clean.x, x)  # NaN, or far off


@pytest.mark.parametrize("kind", ["zero", "its mean", "noise alone"])
def test_a_stuck_row_is_treated_as_missing(hybrid, unseen, block, kind):
    y = unseen[1].copy()
    y[:, 9] = {"zero": 0, "its mean": y[:, 9].mean(1, keepdims=True), "noise alone": y[:, 0]}[kind]
    result = pj.lsi(hybrid, y, block, robust=True)
    assert result.distrusted[:, 9, block].all()
    marked = pj.lsi(hybrid, y, block & (np.arange(24) != 9)[:, None])
    assert rre(result.x, unseen[0]) < 1.05 * rre(marked.x, unseen[0])


def test_robust_leaves_clean_data_alone(hybrid, scanner, unseen, block):
    for y in (unseen[1], scanner(unseen[0])):
        assert pj.lsi(hybrid, y, block, robust=True).distrusted.mean() < 0.002


def test_robust_serves_the_papers_networks_too(paper, unseen, block):
    y = unseen[1][:4].copy()
    y[:, 7, 3] = 1e4
    result = pj.lsi(paper, y, block, robust=True)
    assert result.distrusted[:, 7, 3].all()
    assert result.misfit.max() < 0.5
