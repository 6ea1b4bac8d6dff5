"""Against tomosipo's own classes. It is not on PyPI: put its source on PYTHONPATH to run these."""

import warnings

import jax
import numpy as np
import pytest

from pair_jax import ct

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about the CUDA that it lacks
    ts = pytest.importorskip("tomosipo")

pytestmark = pytest.mark.filterwarnings("ignore")
VOLUME = ts.volume(shape=(1, 32, 32), size=(0.5, 16, 16))
ANGLES = np.linspace(0.1, 6, 13)
PARALLEL = ts.parallel(angles=ANGLES, shape=(1, 300), size=(1, 30))
CONE = ts.cone(angles=ANGLES, shape=(1, 300), size=(1, 45), src_orig_dist=40, src_det_dist=60)


def shifted(scan):
    scan = scan.to_vec()
    moved = scan.det_pos + 7 * scan.det_u
    return ts.parallel_vec(
        shape=scan.det_shape,
        ray_dir=scan.ray_dir,
        det_pos=moved,
        det_v=scan.det_v,
        det_u=scan.det_u,
    )


@pytest.mark.parametrize(
    "scan", [PARALLEL, CONE, shifted(PARALLEL)], ids=["parallel", "cone", "offset"]
)
def test_a_voxel_lands_where_tomosipo_projects_it(scan):
    volume = np.zeros(VOLUME.shape, np.float32)
    volume[0, 5, 25] = 1
    point = VOLUME.lower_left_corner[0] + (np.array([0, 5, 25]) + 0.5) * VOLUME.voxel_size
    sinogram = np.asarray(ct.projector(ct.from_tomosipo(VOLUME, scan))(volume[0, ::-1]))
    centres = (np.arange(300) - 149.5) @ sinogram / sinogram.sum(axis=0)
    np.testing.assert_allclose(centres, scan.to_vec().project_point(point)[:, 1], atol=0.3)


def test_what_has_no_such_geometry_is_refused():
    with pytest.raises(ValueError, match="one slice"):
        ct.from_tomosipo(ts.volume(shape=8), PARALLEL)
    with pytest.raises(ValueError, match="turn about"):
        ct.from_tomosipo(VOLUME.translate((0, 2, 0)), PARALLEL)


def test_an_operator_becomes_a_differentiable_function():
    """Our projector stands in for the CUDA kernels, so this checks only the wiring."""
    ours = ct.projector(ct.from_tomosipo(VOLUME, PARALLEL))
    matrix = ours.to_scipy()

    def operator(volume):
        return (matrix @ volume[0, ::-1].ravel()).reshape(300, 13).T[None]

    operator.domain, operator.range = VOLUME, PARALLEL
    operator.T = lambda data: (matrix.T @ data[0].T.ravel()).reshape(1, 32, 32)[:, ::-1]
    forward, image = ct.tomosipo_forward(operator), ct.phantoms(1, size=32)[0]
    gradient = jax.grad(lambda x: (forward(x) ** 2).sum() / 2)(image)
    np.testing.assert_allclose(gradient, ours.adjoint(ours(image)), rtol=1e-4)


def test_a_turned_volume_turns_the_angles_and_a_tilted_one_is_refused():
    turn = ts.rotate(pos=0, axis=(1, 0, 0), angles=0.5)
    together = ct.from_tomosipo(turn * VOLUME.to_vec(), turn * PARALLEL.to_vec())
    lags = np.radians(together.angles) - np.radians(ct.from_tomosipo(VOLUME, PARALLEL).angles)
    np.testing.assert_allclose(np.exp(1j * lags), 1, atol=1e-5)
    with pytest.raises(ValueError, match="rotated"):
        ct.from_tomosipo(ts.rotate(pos=0, axis=(0, 1, 0), angles=0.5) * VOLUME.to_vec(), PARALLEL)
