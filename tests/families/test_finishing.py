"""The general model's last rounds for a cone beam, and their training."""

import numpy as np
import pytest

import pair_jax as pj
from pair_jax.ct.cone_scans import cone_scan
from pair_jax.families.size_free.denoising import finishing, finishing_lessons
from pair_jax.families.size_free.denoising.finishing_lessons import train_finisher
from pair_jax.families.size_free.denoising.network import Denoiser
from pair_jax.families.size_free.denoising.problem import posed
from pair_jax.learning.loop import Training, initial_variables
from pair_jax.report.metrics import rre


def test_training_lowers_the_error_of_its_first_round(monkeypatch):
    monkeypatch.setattr(finishing_lessons, "_STAGES", {2: 1})
    cone = pj.ct.Cone(size=32, rays=40, angles=np.arange(12) * 30, source_distance=100)
    physics, x = pj.ct.projector(cone).linear_map, pj.ct.solids(1, size=32)[0]
    y = pj.add_noise(physics(x)[None], 0.05)[0]
    deviation, denoiser = np.full(y.shape, np.std(y - physics(x)), np.float32), Denoiser(8)
    begin = denoiser, initial_variables(denoiser, 0, np.zeros((1, 1, 8, 8)), np.ones(1))
    training = Training(epochs=1, seed=0)
    weights = train_finisher(*begin, lambda _: (physics, x, y, deviation), 1, training, 100, 0.02)
    problem, first = finishing_lessons._begun(*begin, physics, y, deviation)
    seen = finishing_lessons._sight(problem, first, 0)
    then = finishing_lessons._answer(finishing.Finisher(8), weights, seen) * finishing.unit_of(
        problem
    )
    before, after = (rre(problem.scale * found[None], x[None]) for found in (first, then))
    assert after < 0.8 * before


def test_a_training_scan_is_of_its_volume_and_has_the_noise_that_it_states():
    physics, x, y, deviation = cone_scan(0, np.random.default_rng(1))
    measured = np.isfinite(deviation)
    assert 0.9 < np.median(np.abs((y - physics(x)) / deviation)[measured]) / 0.6745 < 1.3


@pytest.fixture(scope="module")
def ball():
    """A projector, and each voxel's distance from the middle."""
    cone = pj.ct.Cone(size=24, rays=32, angles=np.arange(36) * 10, source_distance=100)
    return pj.ct.projector(cone), np.linalg.norm(np.indices((24,) * 3) - 11.5, axis=0)


def test_a_cone_keeps_a_negative_ball(ball):
    forward, radius = ball
    truth = np.select([radius < 4.5, radius < 10], [-0.5, 1.0]).astype("f")
    y = pj.add_noise(forward(truth[None]), 0.01)
    found = pj.lsi(pj.general_model(), y, forward=forward).x[0]
    assert found[radius < 3].mean() == pytest.approx(-0.5, abs=0.07)


def test_a_network_that_amplifies_its_errors_is_held_to_the_data(ball, monkeypatch):
    forward, radius = ball
    monkeypatch.setattr(finishing, "answer", lambda *given: 3 * given[-1].planes[..., 0])
    y = pj.add_noise(forward(np.float32(radius < 8)[None]), 0.01)[0]
    problem = posed(forward.linear_map, y, np.full(y.shape, 0.05, np.float32))
    found = problem.scale * finishing._finished(None, {}, problem, problem.start)
    assert found.max() < 2
