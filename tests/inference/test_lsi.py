"""What holds for every family of model."""

import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.families.hybrid.reweighting import _first
from pair_jax.report.metrics import rre


def test_lsi_repairs_a_block_of_missing_angles(model, unseen, block):
    x, y = unseen
    result = pj.lsi(model, y, block)
    assert result.ok.all()
    assert rre(result.y, y) < rre(model.decode_data(model.encode_data(y * block)), y)
    assert rre(result.x, x) < rre(pj.invert(model, y, block), x)
    expected = np.linalg.norm(((result.y - y) * block).reshape(8, -1), axis=1)
    expected /= np.linalg.norm((y * block).reshape(8, -1), axis=1)
    np.testing.assert_allclose(result.misfit, expected, rtol=1e-4)


@pytest.mark.parametrize("junk", [np.nan, np.inf, -1e30])
def test_values_under_the_mask_never_matter(model, unseen, block, junk):
    y = unseen[1]
    spoilt = np.where(block, y, junk)
    np.testing.assert_array_equal(pj.lsi(model, spoilt, block).x, pj.lsi(model, y, block).x)
    np.testing.assert_array_equal(pj.invert(model, spoilt, block), pj.invert(model, y, block))


def test_nan_and_masked_arrays_mean_missing(linear, unseen, block):
    y = unseen[1]
    expected = pj.lsi(linear, y, block).x
    np.testing.assert_array_equal(pj.lsi(linear, np.where(block, y, np.nan)).x, expected)
    hidden = np.ma.array(y, mask=np.broadcast_to(~block, y.shape))
    np.testing.assert_array_equal(pj.lsi(linear, hidden).x, expected)


def test_a_mask_for_each_sample_equals_the_samples_on_each_core(model, unseen):
    y = unseen[1]
    masks = np.stack([*pj.ct.standard_masks(45).values(), np.arange(45) < 30])[:, None]
    together = pj.lsi(model, y, masks)
    alone = np.stack([pj.lsi(model, y[i], masks[i]).x for i in range(8)])
    assert rre(together.x, alone) < 2e-3


def test_one_bad_sample_does_not_spoil_its_batch(model, unseen, block):
    y = unseen[1].copy()
    y[1], y[2, 3, 0] = np.nan, np.inf
    result, good = pj.lsi(model, y, block), np.r_[0, 3:8]
    assert result.status[1:3].tolist() == [pj.Status.NO_DATA, pj.Status.NOT_FINITE]
    assert np.isnan(result.x[1:3]).all()
    np.testing.assert_allclose(result.x[good], pj.lsi(model, unseen[1], block).x[good], atol=1e-5)


def test_vmap_and_map_agree_in_z_x(paper, unseen, block):
    y = unseen[1][:4]
    settings = {"space": "x", "iterations": 4}
    mapped, vmapped = (pj.lsi(paper, y, block, batching=b, **settings) for b in ("map", "vmap"))
    np.testing.assert_allclose(mapped.x, vmapped.x, atol=2e-3)
    np.testing.assert_allclose(mapped.x, paper.decode_unknown(mapped.z), atol=1e-4)


def test_lbfgs_starts_where_it_is_told(linear, unseen, block):
    y, start = unseen[1][:4], np.linspace(-1, 1, 40)
    settings = {"solver": "lbfgs", "iterations": 0}
    usual = pj.lsi(linear, y, block, **settings)
    np.testing.assert_allclose(usual.z, linear.encode_data(y * block), atol=1e-3)
    told = pj.lsi(linear, y, block, start=start, **settings)
    np.testing.assert_allclose(told.z, np.tile(start, (4, 1)), rtol=1e-6)


@pytest.mark.slow
def test_composes_with_jit_vmap_and_grad(hybrid, unseen, block):
    y = unseen[1].copy()
    y[0, :5] = np.nan
    expected = np.asarray(pj.lsi(hybrid, y, block).x)
    assert rre(jax.jit(lambda y: pj.lsi(hybrid, y, block))(y).x, expected) < 2e-3
    assert rre(jax.jit(jax.vmap(pj.lsi, (None, 0, None)))(hybrid, y, block).x, expected) < 2e-3

    def brightness(scale):
        return pj.lsi(hybrid, scale * unseen[1], block).x.sum()

    difference = (brightness(1.01) - brightness(0.99)) / 0.02
    assert float(jax.grad(brightness)(1.0)) == pytest.approx(float(difference), rel=0.02)


def test_a_new_mask_or_a_short_batch_compiles_nothing(hybrid, unseen, block):
    pj.lsi(hybrid, unseen[1], block)
    compiled = _first._cache_size()
    pj.lsi(hybrid, unseen[1][:7], ~block)
    assert _first._cache_size() == compiled > 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": np.ones((45, 24))}, "transposed"),
        ({"y": np.ones((0, 24, 45))}, "empty batch"),
        ({"y": np.full((24, 45), np.inf)}, "infinities"),
        ({"y": np.full((24, 45), np.nan)}, "Nothing was measured"),
        ({"mask": np.zeros(45, bool)}, "Nothing was measured"),
        ({"mask": []}, "mask is empty"),
        ({"mask": np.ones(24, bool)}, "does not broadcast"),
        ({"mask": np.arange(45)}, "not a list of indices"),
        ({"space": "z"}, "space must be"),
        ({"noise": 10}, "0.1 is 10%"),
        ({"start": np.ones(3)}, r"start of shape \(40,\)"),
        ({"prior_weight": -1}, "prior_weight"),
        ({"solver": "linear", "regulariser_z": np.sum}, "no regulariser"),
    ],
)
def test_bad_input_names_its_cause(linear, change, cause):
    with pytest.raises(ValueError, match=cause):
        pj.lsi(linear, **{"y": np.ones((24, 45))} | change)
