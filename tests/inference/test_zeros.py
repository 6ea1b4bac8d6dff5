"""Exact zeros are gaps where noise would have left none, and measurements everywhere else."""

import numpy as np
import pytest

import pair_jax as pj
from pair_jax.inference.zeros import filled_in


def test_zeroed_views_are_solved_as_missing_unless_a_mask_says_otherwise(linear, unseen, block):
    y = np.asarray(unseen[1]) * block
    np.testing.assert_allclose(pj.lsi(linear, y).x, pj.lsi(linear, y, block).x, atol=1e-3)
    for stated in {"mask": True}, {"deviation": np.full(y.shape, 0.3)}:
        assert np.abs(pj.lsi(linear, y, **stated).x - pj.lsi(linear, y, block).x).max() > 0.1


@pytest.mark.parametrize("pattern", ["lines", "scattered"])
@pytest.mark.parametrize("kind", ["complex", "real"])
def test_what_was_skipped_is_found(kind, pattern):
    rng = np.random.default_rng(0)
    y = np.fft.fft2(pj.ct.phantoms(1, size=32)) + rng.normal(size=(1, 32, 32))
    skipped = np.broadcast_to(rng.random((32, 1 if pattern == "lines" else 32)) < 0.5, y.shape)
    found = filled_in(np.where(skipped, 0, y if kind == "complex" else y.real))
    np.testing.assert_array_equal(found, skipped)


@pytest.mark.parametrize("kind", ["clean", "clipped", "counts", "rounded", "levelled", "slopes"])
def test_zeros_that_were_measured_stay(scanner, kind):
    rng, x = np.random.default_rng(0), np.asarray(pj.ct.phantoms(4, size=14))
    clean = np.asarray(scanner(x))
    noisy = clean + rng.normal(0, 0.1, clean.shape)
    stripes = rng.normal(0, 0.01, (24, 1)) * (np.arange(24) % 3 == 0)[:, None]
    y = {
        "clean": clean,
        "clipped": np.maximum(noisy, 0),
        "counts": rng.poisson(3 * clean),
        "rounded": np.round(noisy, 1),
        "levelled": np.round(noisy, 1) - stripes,
        "slopes": np.diff(np.round(x, 1), axis=-1),
    }[kind]
    assert (y == 0).mean() > 0.05
    assert not filled_in(y).any()
