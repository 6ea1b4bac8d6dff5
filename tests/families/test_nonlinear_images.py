"""The nonlinear pair for images, on squares of two materials seen through an exponential."""

import jax
import numpy as np
import pytest

import pair_jax as pj

SIDE, VALUES = 24, np.array([0.5, 1.0, 3.0], np.float32)
SPOTS = np.exp(-(((np.arange(SIDE) - np.linspace(0, SIDE - 1, 10)[:, None]) / 2) ** 2) / 2)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("nonlinear-images")]


def forward(x):
    return np.exp(-SPOTS @ x @ SPOTS.T / 6)


def pairs(count, seed):
    rng, x = np.random.default_rng(seed), np.ones((count, SIDE, SIDE), np.float32)
    for image in x:
        for value in VALUES[[0, 2]]:
            (row, column), side = rng.integers(SIDE - 8, size=2), rng.integers(4, 9)
            image[row : row + side, column : column + side] = value
    return x, forward(x) * rng.normal(1, 0.02, (count, 10, 10))


@pytest.fixture(scope="module")
def model():
    return pj.fit(*pairs(2000, 0), preset="quick-nonlinear", steps=200, width=96)


def conditional(known, seen, new):
    """The mean of ``known`` given the columns ``seen``, as if all were Gaussian."""
    slopes = np.linalg.lstsq(seen - seen.mean(0), known - known.mean(0))[0]
    return known.mean(0) + (new - seen.mean(0)) @ slopes


MASK = np.add.outer(np.arange(10), np.arange(10)) % 7 < 4


def test_it_beats_the_best_linear_estimates_of_the_image_and_the_data(model):
    (known_x, known_y), (x, y) = pairs(2000, 0), pairs(64, 1)
    found = pj.lsi(model, y, MASK)
    linear = conditional(known_x.reshape(2000, -1), np.log(known_y[:, MASK]), np.log(y[:, MASK]))
    assert np.linalg.norm(found.x - x) < 0.75 * np.linalg.norm(linear - x.reshape(64, -1))
    filled = conditional(known_y[:, ~MASK], known_y[:, MASK], y[:, MASK])
    assert np.linalg.norm((found.y - y)[:, ~MASK]) < np.linalg.norm(filled - y[:, ~MASK])
    assert np.median(pj.lsi(model, y).noise) == pytest.approx(0.02, rel=0.5)


def test_classes_have_calibrated_probabilities_and_intervals(model):
    x, y = pairs(64, 1)
    masks = np.random.default_rng(0).random(y.shape) < np.linspace(0.1, 0.9, 64)[:, None, None]
    masks[::2, :, 6:] = False
    found = pj.lsi(model, y, masks, samples=4)
    chances, is_true = np.asarray(found.probabilities), x[..., None] == VALUES
    np.testing.assert_array_equal(model.support.classes, VALUES)
    np.testing.assert_allclose(chances @ VALUES, found.x, atol=1e-4)
    for low in (0.1, 0.4, 0.7):
        band = (low < chances) & (chances < low + 0.2)
        assert is_true[band].mean() == pytest.approx(chances[band].mean(), abs=0.08)
    assert set(np.unique(found.samples)) == set(np.unique(found.most_likely)) == set(VALUES)
    assert ((found.lower <= x) & (x <= found.upper))[x != 1].mean() > 0.85


def test_it_is_saved_whole_and_marks_what_it_cannot_solve(model, tmp_path):
    pj.save(model, tmp_path / "run")
    y = pairs(4, 1)[1]
    spoilt = np.where(np.arange(4)[:, None, None] == 3, np.nan, y)
    found, expected = pj.lsi(pj.load(tmp_path / "run"), spoilt), pj.lsi(model, y)
    np.testing.assert_array_equal(found.probabilities[:3], expected.probabilities[:3])
    assert np.isnan(found.probabilities[3]).all()
    assert np.isnan(found.most_likely[3]).all()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(model, platform):
    traced = jax.jit(lambda y: pj.lsi(model, y).x).trace(pairs(2, 1)[1])
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "callback" not in text
    assert "lapack" not in text


def test_a_corrupt_entry_is_found_and_a_stated_noise_is_heeded(model):
    x, y = pairs(4, 1)
    spoilt = np.where(np.arange(100).reshape(10, 10) == 44, 30 * y.max(), y)
    told = np.where(spoilt == y, 0.02 * y, 1e4)
    robust, errors = pj.lsi(model, spoilt, robust=True), []
    for found in (pj.lsi(model, y), robust, pj.lsi(model, spoilt, deviation=told)):
        errors.append(np.linalg.norm(found.x - x))
    assert robust.distrusted[:, 4, 4].all()
    assert max(errors) < 1.5 * errors[0]
