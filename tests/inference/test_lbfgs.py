import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from pair_jax import Status
from pair_jax.inference import jaxopt_lbfgs
from pair_jax.inference.lbfgs import minimise, minimise_each

pytestmark = pytest.mark.usefixtures("float64")


def rosenbrock(v):
    return (100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2).sum() + 0.3 * (v**2).sum()


def test_agrees_with_scipy_and_optax():
    start = np.array([-1.2, 1.0, 0.5, -0.3])
    ours, status = minimise(rosenbrock, jnp.array(start), iterations=200)
    assert status == Status.CONVERGED
    theirs = scipy.optimize.minimize(rosenbrock, start, method="L-BFGS-B", tol=1e-14)
    np.testing.assert_allclose(ours, theirs.x, atol=1e-5)

    solver, point = optax.lbfgs(), jnp.array(start)

    @jax.jit
    def step(point, state):
        value, grad = jax.value_and_grad(rosenbrock)(point)
        update, state = solver.update(
            grad, state, point, value=value, grad=grad, value_fn=rosenbrock
        )
        return point + update, state

    state = solver.init(point)
    for _ in range(80):
        point, state = step(point, state)
    np.testing.assert_allclose(ours, point, atol=1e-5)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_objectives_scale_does_not_matter(scale):
    point, _ = minimise(lambda v: scale * ((v - 1000) ** 2).sum(), jnp.zeros(3), iterations=3)
    np.testing.assert_allclose(point, 1000)


def test_it_says_why_it_stopped():
    assert minimise(rosenbrock, jnp.full(4, 3.0), iterations=2)[1] == Status.ITERATION_LIMIT
    assert minimise(lambda v: jnp.log(v).sum(), -jnp.ones(2), iterations=2)[1] == Status.NOT_FINITE


def walled(v):
    """Not convex, and NaN past a wall, so that searches both lengthen and shorten their steps."""
    return (jnp.sin(3 * v) + 0.05 * v**2 - 0.1 * jnp.log(5 - v)).sum() + 5


@pytest.mark.parametrize("objective", [rosenbrock, walled])
def test_each_sample_takes_the_steps_of_jaxopt_whatever_its_batch(objective):
    starts = np.random.default_rng(0).uniform(-3, 3, (64, 4))
    starts[1] = np.nan
    ours = jax.jit(lambda z: minimise_each(jax.vmap(objective), z, iterations=7))
    points, statuses = ours(starts)
    theirs = jax.vmap(lambda z: jaxopt_lbfgs.minimise(objective, z, iterations=7))(starts)
    np.testing.assert_allclose(points, theirs[0], atol=1e-7)
    np.testing.assert_array_equal(statuses, theirs[1])
    np.testing.assert_array_equal(ours(starts[[0] * 64])[0][0], points[0])


def test_the_last_of_a_large_batch_end_as_they_would_in_a_small_one():
    starts, centres = np.random.default_rng(0).uniform(-2, 2, (2, 256, 4))
    objectives = jax.vmap(lambda centre, v: walled(v - centre))
    solve = jax.jit(lambda z, own: minimise_each(objectives, z, own, iterations=7))
    parts = [solve(starts[i : i + 64], centres[i : i + 64]) for i in range(0, 256, 64)]
    for found, wanted in zip(solve(starts, centres), zip(*parts, strict=True), strict=True):
        np.testing.assert_allclose(found, np.concatenate(wanted), atol=1e-7)


@pytest.mark.parametrize("solver", [minimise, jaxopt_lbfgs.minimise])
def test_a_solved_sample_says_so_in_single_precision(solver):
    rng = np.random.default_rng(0)
    inner, outer = np.float32(rng.normal(size=(4, 32)) / 2), np.float32(rng.normal(size=(32, 200)))
    truth = np.float32(rng.normal(size=(64, 4)) / 2)
    data = np.tanh(truth @ inner) @ outer + np.float32(rng.normal(0, 0.1, (64, 200)))

    def solve(y):
        def misfit(z):
            return jnp.sum((jnp.tanh(z @ inner) @ outer - y) ** 2)

        return solver(misfit, jnp.zeros(4, np.float32), iterations=60)

    with jax.enable_x64(False):
        points, statuses = jax.vmap(solve)(data)
    np.testing.assert_allclose(points, truth, atol=0.02)
    assert set(statuses.tolist()) == {Status.CONVERGED}
