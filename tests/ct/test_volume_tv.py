"""Total variation in three dimensions, against SciPy's minimum of the same objective."""

import numpy as np
import pytest
import scipy.optimize

import pair_jax as pj
from pair_jax.ct.neighbours import continues, slab_labels
from pair_jax.ct.synthetic.slabs import slab

ANGLES = np.arange(0, 360, 30.0)
STACK = pj.ct.projector(pj.ct.Geometry(size=8, rays=12, angles=ANGLES / 2), matrix_free=True)
CONE = pj.ct.Cone(size=8, slices=4, rays=12, rows=6, angles=ANGLES, source_distance=30)
BALL = np.float32(np.linalg.norm(np.indices((4, 8, 8)).T - [1, 3.2, 3.7], axis=-1).T < 3.3)


@pytest.mark.parametrize("scanner", [STACK, pj.ct.projector(CONE)], ids=["parallel", "cone"])
def test_it_minimises_the_isotropic_objective(scanner):
    matrix = np.reshape(scanner(np.eye(BALL.size).reshape(-1, *BALL.shape)), (BALL.size, -1)).T
    y, weight = np.random.default_rng(0).normal(scanner(BALL), 0.2), 8.0
    basis = np.eye(BALL.size).reshape(*BALL.shape, -1)
    steps = np.stack([np.diff(basis, axis=a, append=basis.take([-1], a)) for a in range(3)])
    steps = steps.reshape(3, BALL.size, BALL.size)

    def objective(x):
        residual, slopes = (matrix @ x - y.ravel()) / 0.2, steps @ x
        lengths = np.sqrt(np.sum(slopes**2, axis=0) + 1e-7)
        gradient = matrix.T @ residual / 0.2 + weight * np.tensordot(slopes / lengths, steps, 2)
        return residual @ residual / 2 + weight * lengths.sum(), gradient

    limits = {"bounds": [(0, None)] * BALL.size, "options": {"ftol": 1e-12}}
    best = scipy.optimize.minimize(objective, BALL.ravel(), jac=True, **limits)
    found = pj.ct.tv(scanner, y, volume=True, deviation=0.2, weight=weight, tolerance=1e-5)
    np.testing.assert_allclose(found.ravel(), best.x, atol=0.01)


def test_separate_objects_are_not_joined():
    scanner = pj.ct.projector(pj.ct.Geometry(size=32, rays=46, angles=np.arange(0, 180, 6)))
    y = pj.add_noise(scanner(pj.ct.phantoms(3, size=32, kind="general")), 0.02)
    together, alone = (pj.ct.tv(scanner, y, volume=flag) for flag in (True, False))
    np.testing.assert_array_equal(together, alone)


@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_the_rows_of_a_volume_follow_on_from_each_other_at_any_dose(noise):
    scanner = pj.ct.projector(pj.ct.Geometry(size=64, rays=64, angles=np.arange(0, 180, 2)))
    for seed in range(12):
        y = pj.add_noise(scanner(slab(4, 64, np.random.default_rng(seed))), noise)
        assert continues(np.where(np.arange(90) < 60, y, np.nan)).all(), seed


def test_a_volume_is_set_aside_in_slabs():
    stack = [*pj.ct.phantoms(2, size=48, kind="general"), *slab(7, 48, np.random.default_rng(0))]
    assert slab_labels(np.array(stack), 3).tolist() == [1, 2, 3, 3, 3, 4, 4, 4, 5]
