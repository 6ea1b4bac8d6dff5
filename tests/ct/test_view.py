"""Where an object can be, by what the ends of the detector see."""

import numpy as np
import pytest

import pair_jax as pj

AXIS = np.arange(64) - 31.5
RADII = np.hypot(AXIS[:, None], AXIS)
FAN = {"source_distance": 100, "detector_distance": 100, "ray_spacing": 2}


def support(image, weights=1e4, **fields):
    scanner = pj.ct.projector(pj.ct.Geometry(size=64, **{"rays": 64} | fields), matrix_free=True)
    y = np.asarray(scanner(image / 50))
    y = y + np.random.default_rng(0).normal(0, 0.01, y.shape)
    return np.asarray(scanner.support(y, np.broadcast_to(weights, y.shape)))


@pytest.mark.parametrize(
    ("fields", "reach"), [({}, 31.5), ({"offset": 3}, 34.5), (FAN, 100 * np.sin(np.arctan(0.315)))]
)
def test_an_object_in_air_lies_within_the_view(fields, reach):
    found = support(RADII < 22, **fields)
    assert found[reach > RADII].all()
    assert not found[reach + 2 < RADII].any()


def test_the_view_is_that_of_the_measured_rays():
    measured = np.abs(np.arange(96) - 47.5)[:, None] < 26
    np.testing.assert_array_equal(support(RADII < 20, 1e4 * measured, rays=96), RADII < 27)


def test_what_leaves_the_view_is_not_cut_off():
    pin = np.hypot(AXIS[:, None] - 26, AXIS - 26) < 2.5
    assert support((RADII < 22) | pin).all()
    assert support(RADII < 22, rays=32).all()
    assert support(RADII < 22, offset=20, angles=np.arange(0, 360, 2)).all()
