import jax
import numpy as np
import pytest

from pair_jax.numerics.noise import estimate_deviation

estimate = jax.jit(estimate_deviation)
RAYS, ANGLES = np.linspace(-1, 1, 150)[:, None], np.linspace(0, np.pi, 120)
CLEAN = 5 * np.sqrt(np.maximum(0.5 - (RAYS - 0.2 * np.cos(ANGLES)) ** 2, 0) / 0.5)
ALL = np.ones(CLEAN.shape, bool)


def worst_ratio(found, expected, mask):
    return np.exp(np.quantile(np.abs(np.log(found / expected))[mask], 0.9))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_white_noise_is_found_in_any_unit(unit):
    y = CLEAN + 0.05 * np.random.default_rng(0).standard_normal(CLEAN.shape)
    assert worst_ratio(estimate(unit * y, ALL), unit * 0.05, ALL) < 1.15


@pytest.mark.parametrize("step", [1, 4])
def test_photon_noise_is_one_over_the_root_of_the_counts(step):
    counts = np.random.default_rng(0).poisson(5000 * np.exp(-CLEAN))
    mask = ALL & (np.arange(120) % step == 0)
    found = estimate(np.where(mask, np.log(5000 / counts), np.nan), mask)
    assert worst_ratio(found, counts**-0.5, mask) < 1.35


def test_wild_and_saturated_entries_hardly_move_it():
    rng = np.random.default_rng(0)
    y = np.minimum(CLEAN + 0.05 * rng.standard_normal(CLEAN.shape), 4.5)
    y[rng.random(y.shape) < 0.002] = 30
    assert worst_ratio(estimate(y, ALL), 0.05, ALL) < 1.3


def test_too_few_or_constant_data_still_give_a_positive_deviation():
    scattered = ALL & (np.arange(120) % 3 == 0) & (np.arange(150)[:, None] % 3 == 0)
    for y, mask in (CLEAN, scattered), (np.ones_like(CLEAN), ALL):
        assert (estimate(y, mask) > 0).all()
