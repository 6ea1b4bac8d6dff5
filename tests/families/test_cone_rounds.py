"""The general model's last rounds for a cone beam, and their training."""

import types

import jax
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.ct.synthetic.cone_scans import cone_scan
from pair_jax.families.plug_and_play import cone_rounds, cone_training
from pair_jax.families.plug_and_play.cone_training import train_cone_network
from pair_jax.families.plug_and_play.model import PlugAndPlay
from pair_jax.families.plug_and_play.params import PlugAndPlayParams
from pair_jax.families.plug_and_play.problem import posed
from pair_jax.learning.loop import Training, initial_variables
from pair_jax.report.metrics import rre


@pytest.mark.slow
def test_training_lowers_the_error_of_its_first_round(monkeypatch):
    monkeypatch.setattr(cone_training, "_STAGES", {2: 1})
    cone = pj.ct.Cone(size=32, rays=40, angles=np.arange(12) * 30, source_distance=100)
    physics, x = pj.ct.projector(cone).linear_map, pj.ct.solids(1, size=32)[0]
    y = pj.add_noise(physics(x)[None], 0.05)[0]
    deviation, family = np.full(y.shape, np.std(y - physics(x)), np.float32), PlugAndPlay(width=8)
    network = initial_variables(family.network, 0, np.zeros((1, 1, 8, 8)), np.ones(1))
    params = PlugAndPlayParams(network=network, physics=physics)
    variables = train_cone_network(
        pj.Pair.unscaled(family, params),
        lambda _: (physics, x, y, deviation),
        1,
        Training(epochs=1, seed=0),
        steps=100,
        learning_rate=0.02,
    )
    problem, first, _ = cone_training._start(family.network, family.schedule, params, y, deviation)
    seen = cone_training._round_input(problem, first, 0)
    then = cone_training._round(cone_rounds.ConeNetwork(8), variables, problem, seen, 0)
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


@pytest.mark.slow
def test_a_cone_keeps_a_negative_ball(ball):
    forward, radius = ball
    truth = np.select([radius < 4.5, radius < 10], [-0.5, 1.0]).astype("f")
    y = pj.add_noise(forward(truth[None]), 0.01)
    found = pj.lsi(pj.general_model(), y, forward=forward).x[0]
    assert found[radius < 3].mean() == pytest.approx(-0.5, abs=0.07)


def test_a_network_that_amplifies_its_errors_is_held_to_the_data(ball):
    forward, radius = ball
    tripling = types.SimpleNamespace(apply=lambda _, slabs, context: 3 * slabs[:, 2, ..., 0])
    y = pj.add_noise(forward(np.float32(radius < 8)[None]), 0.01)[0]
    problem = posed(forward.linear_map, y, np.full(y.shape, 0.05, np.float32))

    def once(index, x):
        seen = cone_rounds.round_input(problem, x, index)
        return cone_rounds.cone_round(tripling, {}, problem, seen, index)

    assert problem.scale * jax.lax.fori_loop(0, 6, once, problem.start).max() < 2
