"""Fans and cones: the sense of rotation, and some slices of a volume."""

import numpy as np
import pytest

import pair_jax as pj
from pair_jax import ct

CONE = {"source_distance": 60, "detector_distance": 0}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("arc", [360, 240])
def test_the_data_show_the_sense_of_rotation(make, arc, sign):
    angles = np.arange(0, arc, 4.0)
    y = make.sinogram(make.ellipses(1), angles, 64, axis=33.0, source=90.0)
    fan = {"source_distance": 90, "detector_distance": 0}
    scan = ct.open_scan(
        make.counts(y), angles=sign * angles, flats=np.full(64, 20_000), geometry=fan
    )
    np.testing.assert_allclose(scan.geometry.angles, angles)


@pytest.fixture(scope="module")
def projections():
    """Of balls, as ``(angles, rows, rays)``: each chord from its ray's distance to the centre."""
    turn = np.radians(np.arange(0, 360, 10.0))[:, None, None]
    across, up = np.arange(24) - 11.5, (np.arange(40) - 19.5)[:, None]
    source = np.stack([60 * np.sin(turn), -60 * np.cos(turn), 0 * turn], axis=-1)
    ends = np.broadcast_arrays(across * np.cos(turn), across * np.sin(turn), up)
    rays = np.stack(ends, axis=-1) - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    centres = np.random.default_rng(0).uniform([-5, -5, -16], [5, 5, 16], (30, 3))
    misses = (np.linalg.norm(np.cross(centre - source, rays), axis=-1) for centre in centres)
    return sum(0.04 * np.sqrt(np.maximum(4**2 - miss**2, 0)) for miss in misses)


def test_rows_of_a_cone_are_the_slices_of_the_whole_volume(projections):
    np.savez("scan.npz", data=projections, angles=np.arange(0, 360, 10.0))

    def volume(**options):
        settings = {"geometry": CONE, "method": "fbp", "centre": 11.5}
        pj.runs.reconstruct("scan.npz", "x.npy", **settings, **options)
        return np.load("x.npy")

    whole = volume()
    assert whole.shape == (40, 24, 24)
    for rows, wanted in {"30:35": slice(30, 35), "7": [7], "4:20:6": [4, 10, 16]}.items():
        np.testing.assert_allclose(volume(rows=rows), whole[wanted], atol=0.005 * whole.max())
