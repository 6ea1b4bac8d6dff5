"""Leaving measurements out: which ones, the level that they give, and what they report."""

import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.inference.left_out import withheld
from pair_jax.numerics.noise import level_between
from pair_jax.report.metrics import rre

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(2400, 200)) / 200**0.5


def test_whole_lines_or_points_are_left_out_as_the_mask_is_shaped():
    lines = np.broadcast_to(np.arange(240) % 3 == 0, (4, 30, 240))
    points = np.broadcast_to(RNG.random((30, 240)) < 0.3, lines.shape)
    masks = np.stack([lines, points, np.ones_like(lines)])
    out = withheld(masks)
    assert not (out & ~masks).any()
    np.testing.assert_allclose(out.sum((1, 2, 3)) / masks.sum((1, 2, 3)), 1 / 8, atol=0.015)
    assert (out == out[:, :1]).all()  # in all four coils
    assert [(one == one[:, :1]).all() for one in out] == [True, False, False]
    np.testing.assert_array_equal(jax.jit(withheld)(masks), out)


def test_views_are_left_out_whole_and_never_side_by_side():
    mask = (RNG.random((1, 20, 300)) < 0.9) & (np.arange(300) % 5 == 0)
    views = (out := withheld(mask, axis=-1)).any(axis=(0, 1))
    np.testing.assert_array_equal(out, mask & views)
    assert np.diff(np.flatnonzero(views)).min() > 5
    np.testing.assert_array_equal(jax.jit(withheld)(mask, 1), out)


def test_the_level_is_the_noise_of_a_fit_that_follows_half_of_it():
    matrix = RNG.normal(size=(4000, 1000))
    y, fitted = RNG.normal(0, 3, 4000), np.arange(4000) < 2000
    misses = y - matrix @ np.linalg.lstsq(matrix[fitted], y[fitted])[0]
    assert 1.8 * misses[fitted].std() < misses[~fitted].std()
    assert level_between(misses, fitted, ~fitted) == pytest.approx(3, rel=0.06)
    misses[::100] = 1000
    assert level_between(misses, fitted, ~fitted) == pytest.approx(3, rel=0.12)


@pytest.fixture(scope="module")
def exact():
    x = RNG.normal(size=(3, 200))
    y = x @ MATRIX.T + np.array([[0.05], [0.2], [np.nan]]) * RNG.normal(size=(3, 2400))
    return pj.linear_pair(MATRIX, np.eye(200), 0.05**2 * np.eye(2400), data_latent=200), y


def test_each_sample_gets_its_own_level_and_a_right_one_is_kept(exact):
    model, y = exact
    found = pj.lsi(model, y, deviation=0.05, check=True)
    assert found.left_out.factor[0] == 1
    assert found.left_out.factor[1] == pytest.approx(4, rel=0.15)
    np.testing.assert_allclose(found.deviation[1], 0.05 * found.left_out.factor[1], rtol=1e-5)
    assert found.ok.tolist() == [True, True, False]
    assert np.isnan(found.left_out.error[2])


def test_the_error_is_that_of_a_solve_that_never_saw_those_entries(exact):
    model, y = exact[0], exact[1][0]
    out = withheld(np.ones((1, 2400), bool))[0]
    blind = pj.lsi(model, y, ~out, deviation=0.05).y
    expected = np.linalg.norm((blind - y)[out]) / np.linalg.norm(y[out])
    found = pj.lsi(model, y, deviation=0.05, check=True).left_out
    assert found.error == pytest.approx(expected, rel=0.01)
    assert found.noise < found.error < 1.2 * found.noise
    traced = jax.jit(lambda y: pj.lsi(model, y, deviation=0.05, check=True).left_out.error)
    assert traced(y) == pytest.approx(expected, rel=0.01)


def test_too_few_measurements_decide_nothing():
    model = pj.linear_pair(np.eye(2), np.eye(2), np.eye(2))
    found = pj.lsi(model, [1.0, 2.0], deviation=0.1, check=True)
    assert found.left_out.factor == 1
    assert np.isnan(found.left_out.error)
    np.testing.assert_allclose(found.x, pj.lsi(model, [1.0, 2.0], deviation=0.1).x)


def test_a_linear_pair_weighs_its_prior_by_the_noise_that_the_data_show():
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(1200, 400)) / 400**0.5
    model = pj.linear_pair(matrix, np.eye(400), 0.05**2 * np.eye(1200), data_latent=400)
    levels = np.array([0.05, 2.0])
    y = rng.normal(size=(2, 400)) @ matrix.T + levels[:, None] * rng.normal(size=(2, 1200))
    mask = np.arange(1200) % 4 > 0
    found, plain = (pj.lsi(model, y, mask, check=check) for check in (None, False))
    np.testing.assert_allclose(0.05 * found.left_out.factor, levels, rtol=0.15)
    np.testing.assert_allclose(found.x[0], plain.x[0], atol=2e-3)
    assert plain.left_out is None
    assert pj.lsi(model, y, mask, noise=0.1).left_out is None
    # The most probable latent at that level, in closed form.
    seen, prior = np.asarray(model.params.data_basis).T[mask], model.prior("y")
    variance = float(model.noise_variance * found.left_out.factor[1] ** 2)
    normal = seen.T @ seen + variance * np.asarray(prior.precision)
    z = np.linalg.solve(normal, seen.T @ np.asarray(model.data_scaling.normalise(y[1]))[mask])
    assert rre(found.z[1:], z[None]) < 0.01 < 0.3 < rre(plain.z[1:], z[None])
    traced = jax.jit(lambda y: pj.lsi(model, y, mask).x)
    assert rre(traced(y), found.x) < 0.01


def test_every_family_says_how_well_it_predicts(model, unseen, block):
    y = unseen[1]
    found = pj.lsi(model, y, block)
    out = withheld(np.broadcast_to(block, y.shape), model.calibration.gap_axis)
    blind = np.asarray(pj.lsi(model, y, block & ~out, check=False).y)
    misses, sizes = (np.sum(out * values**2, axis=(1, 2)) for values in (blind - y, y))
    np.testing.assert_allclose(found.left_out.error, np.sqrt(misses / sizes), rtol=0.01)
    assert rre(found.x, unseen[0]) < 1.02 * rre(pj.lsi(model, y, block, check=False).x, unseen[0])


def test_the_hybrid_pair_predicts_better_than_least_squares(hybrid, scanner, unseen):
    y = pj.add_noise(scanner(unseen[0]), 0.03)
    found = pj.lsi(hybrid, y, np.arange(y.shape[-1]) % 3 == 0).left_out
    assert 0.03 * 0.9 < found.error.mean() < found.classical.mean() < 0.3


def test_an_even_deviation_is_as_good_as_its_level(hybrid, scanner, unseen):
    x, y = unseen
    deviation = np.sqrt(np.mean((y - np.asarray(scanner(x))) ** 2, axis=(1, 2), keepdims=True))
    assert rre(pj.lsi(hybrid, y, deviation=deviation).x, pj.lsi(hybrid, y, noise=0.1).x) < 0.01


def test_wild_entries_do_not_lower_the_level(hybrid, unseen):
    y, rng = unseen[1], np.random.default_rng(0)
    wild = np.where(rng.random(y.shape) < 0.02, rng.uniform(-3, 3, y.shape) * y.max(), y)
    assert np.median(pj.lsi(hybrid, wild).left_out.factor) == 1
