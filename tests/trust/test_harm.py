"""Faults that spoil an image, and flaws that every instrument has, on least-squares fits."""

import jax
import numpy as np
import pytest
import scipy.ndimage
from skimage.transform import iradon, radon

import pair_jax as pj
from pair_jax.trust.harm import harm_in_entries, harm_in_views

ANGLES = np.arange(0, 360, 3.0)
RADIUS = np.hypot(*(np.indices((95, 95)) - 47))
IMAGE = scipy.ndimage.gaussian_filter(pj.ct.phantoms(1, size=95)[0] * (RADIUS < 42), 0.7)
CLEAN = radon(IMAGE, ANGLES)
CLEAN /= CLEAN.max()
NOISE = 0.01 * np.random.default_rng(0).normal(size=CLEAN.shape)
JITTER = np.random.default_rng(1).normal(size=len(ANGLES))


def shifted(by):
    views = zip(CLEAN.T, np.broadcast_to(by, ANGLES.shape), strict=True)
    return np.stack([scipy.ndimage.shift(view, shift) for view, shift in views], axis=1)


def worst(y, completed=None, mask=True):
    completed = radon(iradon(y, ANGLES), ANGLES) if completed is None else completed
    mask = np.broadcast_to(mask, y.shape)
    harm = jax.jit(harm_in_views)(y, completed, mask, np.full(y.shape, 0.01))
    return [name for name, score in harm._asdict().items() if score > 1]


@pytest.mark.parametrize(
    "y",
    [
        CLEAN + NOISE,
        CLEAN - 0.15 * CLEAN**2 + NOISE,
        CLEAN + 3 * scipy.ndimage.gaussian_filter1d(NOISE, 1.5, axis=0),
        CLEAN + NOISE + 2 * NOISE[:, :1],
        CLEAN * (1 + 0.02 * JITTER) + NOISE,
        shifted(0.1 * JITTER) + NOISE,
        NOISE + 0.005,
    ],
    ids=["noise", "hardening", "blurred noise", "stripes", "flicker", "slight wobble", "air"],
)
def test_the_flaws_of_a_sound_scan_pass(y):
    assert worst(y) == []


@pytest.mark.parametrize("by", [1.5, JITTER, 2.0 * (ANGLES > 100)], ids=["axis", "shake", "jump"])
@pytest.mark.parametrize("mask", [True, np.arange(120) % 3 == 0], ids=["all", "few"])
def test_views_out_of_place_are_named(by, mask):
    assert "misalignment" in worst(shifted(by) + NOISE, mask=mask)


def test_an_object_that_changes_is_inconsistent_and_a_lost_one_erased():
    other = radon(np.roll(IMAGE, 9, axis=0)[::-1] * (RADIUS < 42), ANGLES)
    assert "inconsistency" in worst(np.where(ANGLES < 180, CLEAN, other / other.max()) + NOISE)
    assert "erasure" in worst(CLEAN + NOISE, 0.1 * CLEAN)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_other_data_are_judged_by_what_their_noise_cannot_explain(unit):
    def scores(y, completed):
        arrays = unit * y, unit * completed, np.ones(y.shape, bool), unit * np.ones(y.shape)
        return jax.jit(harm_in_entries)(*arrays)

    assert max(scores(CLEAN + 10 * NOISE, CLEAN)) < 1
    wrong = scores(CLEAN + NOISE, 0.9 * CLEAN)
    assert wrong.inconsistency > 1 > wrong.erasure
    assert scores(CLEAN + NOISE, 0 * CLEAN).erasure > 1
