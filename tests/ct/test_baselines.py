import numpy as np
import pytest
import scipy.optimize

import pair_jax as pj
from pair_jax.ct import Geometry, fbp, projector, standard_masks, tv
from pair_jax.ct.tuning import tuned_tv
from pair_jax.report.metrics import rre


@pytest.mark.parametrize(("size", "pixel_size", "last"), [(32, 1, 180), (64, 0.1, 360)])
def test_fbp_returns_the_density_at_any_scale(size, pixel_size, last):
    geometry = Geometry(
        size=size,
        rays=2 * size,
        angles=np.arange(0, last + 1, 2),
        pixel_size=pixel_size,
        ray_spacing=0.8 * pixel_size,
    )
    axis = np.linspace(-1, 1, size)
    blob = np.exp(-((axis[:, None] - 0.2) ** 2 + (axis + 0.1) ** 2) / 0.08)
    scan = projector(geometry)
    assert rre(fbp(scan, scan(blob[None]), window="ramp"), blob[None]) < 0.05
    every_third = np.arange(len(geometry.angles)) % 3 == 0
    assert rre(fbp(scan, scan(blob[None]), every_third), blob[None]) < 0.1


def test_tv_reaches_the_minimum_that_scipy_finds():
    scan = projector(Geometry(size=6, rays=10, angles=np.arange(0, 180, 20)))
    matrix = np.asarray(scan(np.eye(36).reshape(36, 6, 6)), float).reshape(36, -1).T
    truth = np.pad(np.ones((3, 2)), ((1, 2), (2, 2)))
    y, mask = pj.add_noise(scan(truth[None]), 0.2)[0], np.arange(9) != 4

    def objective(flat):
        x = flat.reshape(6, 6)
        down, right = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        misfit = (((matrix @ flat).reshape(y.shape) - y) ** 2)[:, mask].sum() / 2
        return misfit + 0.3 * np.sqrt(down**2 + right**2 + 1e-9).sum()

    best = scipy.optimize.minimize(
        objective, truth.ravel(), method="SLSQP", bounds=[(0, None)] * 36, options={"maxiter": 500}
    )
    ours = np.asarray(tv(scan, y, mask, weight=0.3, tolerance=1e-6), float)
    assert ours.min() >= 0
    assert objective(ours.ravel()) == pytest.approx(best.fun, rel=1e-3)
    np.testing.assert_allclose(ours.ravel(), best.x, atol=0.01)


def test_tv_with_a_mask_for_each_sample_matches_the_factorised_one(scanner, unseen, block):
    y, masks = unseen[1][:2], np.stack([block, ~block])[:, None]
    together = tv(scanner, y, masks, weight=0.5, tolerance=1e-5)
    for index in range(2):
        alone = tv(scanner, y[index], masks[index], weight=0.5, tolerance=1e-5)
        np.testing.assert_allclose(together[index], alone, atol=5e-3)


@pytest.mark.parametrize("method", [fbp, tv])
def test_values_under_the_mask_never_matter(method, scanner, unseen, block):
    y = unseen[1]
    expected = method(scanner, y, block)
    np.testing.assert_array_equal(method(scanner, np.where(block, y, np.inf), block), expected)
    np.testing.assert_array_equal(method(scanner, np.where(block, y, np.nan)), expected)


def test_tuning_is_no_worse_than_a_fine_search(scanner, unseen, block):
    x, y = unseen
    estimates, _ = tuned_tv(scanner, {"test": unseen}, block)["test"]
    searched = min(rre(tv(scanner, y, block, weight=w), x) for w in np.geomspace(0.05, 3, 12))
    assert rre(estimates, x) < 1.005 * searched


def test_the_standard_masks_are_the_protocols():
    missing = {name: set(np.flatnonzero(~mask)) for name, mask in standard_masks().items()}
    assert missing["random"] == set(np.random.default_rng(0).choice(181, 45, replace=False))
    assert missing["block"] == set(range(60, 105))
    assert missing["block2"] == set(range(120, 165))
    assert missing["half"] == set(range(45, 136))
    assert len(missing["sparse"]) == 181 - 19


@pytest.mark.parametrize(
    ("mask", "weight", "reference"),
    [("full", 13, 0.103), ("block", 9, 0.141), ("half", 9, 0.216), ("sparse", 6.5, 0.189)],
)
def test_tv_reaches_the_reference_on_head_ct(head_ct, mask, weight, reference):
    x = np.load(head_ct / "test.npz")["images"] / np.float32(1000)
    y = pj.add_noise(projector()(x), 0.1)
    error = rre(tv(projector(), y, standard_masks()[mask], weight=weight), x)
    assert error == pytest.approx(reference, rel=0.02)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_fbp_of_a_slice_with_no_data_is_nan_also_beyond_the_detector(matrix_free):
    scanner = pj.ct.projector(pj.ct.Geometry(size=16, rays=16), matrix_free=matrix_free)
    y = np.array(scanner(np.ones((2, 16, 16))))
    y[1] = np.nan
    found = np.asarray(pj.ct.fbp(scanner, y))
    assert found[0, 0, 0] == 0
    assert np.isnan(found[1]).all()
