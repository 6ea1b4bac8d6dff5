import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pair_jax as pj
from pair_jax.trust.lipschitz import operator_norm, sampled_constant


def problem(seed, unknown_latent):
    """``y = A x`` exactly, with a data latent that holds most of it."""
    rng = np.random.default_rng(seed)
    a, scales = rng.normal(size=(12, 6)), 0.4 ** np.arange(6)
    model = pj.linear_pair(
        a, np.diag(scales**2), 1e-6 * np.eye(12), unknown_latent=unknown_latent, data_latent=4
    )
    x = scales * rng.normal(size=(8, 6))
    return a, model, x, x @ a.T + 1e-3 * rng.normal(size=(8, 12)), rng.permutation(12) < 9


@pytest.mark.parametrize("unknown_latent", [3, 6])
def test_the_bounds_hold_on_random_linear_problems(float64, unknown_latent):
    for seed in range(10):
        a, model, x, y, mask = problem(seed, unknown_latent)
        forward = jax.tree_util.Partial(jnp.matmul, a)
        found = pj.bounds(model, x, y, mask, forward=forward, prior_weight=0)
        assert (found.exact, found.failures) == (True, ())
        for bound in (found.completion, found.error, found.residual):
            assert 0 < bound.observed <= bound.value
        assert found.constants["L_A"] == pytest.approx(np.linalg.norm(a, 2))
        assert found.constants["L_m"] == pytest.approx(
            np.linalg.norm(model.params["inverse_map"], 2)
        )
        assert found.constants["L_dx"] == pytest.approx(1)


def test_a_failed_assumption_and_a_vacuous_bound_are_named(float64):
    a, model, x, y, mask = problem(0, 6)
    assert "less well" in pj.bounds(model, x, y, mask, prior_weight=1e9).failures[0]
    blind = pj.bounds(model, x, y, np.arange(12) < 2, prior_weight=0)
    assert (blind.error.vacuous, blind.error.dominant) == (True, "epsilon_y")


def test_a_sampled_constant_is_a_close_lower_estimate():
    matrix = np.random.default_rng(0).normal(size=(40, 50)).astype(np.float32)
    points = 0.001 * np.random.default_rng(1).normal(size=(6, 40)).astype(np.float32)
    exact = np.linalg.norm(matrix, 2)
    assert 0.9 * exact < sampled_constant(lambda z: jnp.tanh(z @ matrix), points) < 1.0001 * exact
    assert operator_norm(lambda z: z @ matrix + 1, points[0]) == pytest.approx(exact, rel=1e-4)
