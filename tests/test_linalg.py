import numpy as np
import pytest

from pair_jax.numerics.cg import conjugate_gradients


@pytest.mark.parametrize("count", [3, 70])
def test_rows_that_stop_at_different_times_each_reach_their_own_solution(count):
    rng = np.random.default_rng(0)
    # A row takes as many iterations as its diagonal has distinct values.
    diagonals = 1 + np.arange(20, dtype=np.float32) % rng.integers(1, 21, (count, 1))
    rhs = rng.standard_normal((count, 20), np.float32)

    def solve(iterations):
        settings = {
            "threshold": lambda energy: 1e-11 * energy,
            "iterations": iterations,
            "own": diagonals,
        }
        return conjugate_gradients(lambda rows, own: rows * own, rhs, **settings)

    solution, converged = solve(60)
    assert converged.all()
    np.testing.assert_allclose(solution.x, rhs / diagonals, atol=1e-4)
    slow = diagonals.max(axis=1) > 2
    assert not solve(2)[1][slow].any()
