"""jaxopt's L-BFGS, the reference for our own. The only file that imports jaxopt."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from pair_jax.core.result import Status
from pair_jax.inference.lbfgs import FIRST_DECREASE, is_level
from pair_jax.inference.line_search import LONGEST, MOST_TRIALS
from pair_jax.numerics.arrays import Array, Scalar

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", message="JAXopt is no longer maintained")
    import jaxopt

_Point = Float[Array, " size"]
_Carry = tuple[_Point, PyTree, Array]  # the best point, jaxopt's state and the status


def minimise(
    objective: Callable[[_Point], Scalar], start: _Point, *, iterations: int
) -> tuple[_Point, Int[Array, ""]]:
    """Minimise ``objective`` from ``start``: the best point found, and a `Status` code.

    It converges when the gradient has shrunk, or the objective stopped falling, to rounding level.
    """
    solver = jaxopt.LBFGS(
        objective,
        linesearch="zoom",
        linesearch_init="current",
        max_stepsize=LONGEST,  # jaxopt's default of 1 would forbid every longer step
        maxls=MOST_TRIALS,
        implicit_diff=False,
    )
    state = solver.init_state(start)
    slope = jnp.sum(state.grad**2)
    rounding = float(jnp.finfo(start.dtype).eps)
    # Scale the first step to the objective, so that the line search can usually accept it.
    gamma = jnp.where(slope > 0, FIRST_DECREASE * (jnp.abs(state.value) + rounding) / slope, 1)
    running = jnp.int32(Status.ITERATION_LIMIT)

    def step(carry: _Carry) -> _Carry:
        point, state, _ = carry
        # A quasi-Newton step has length 1; jaxopt would start from the last length instead.
        trial, new = solver.update(point, state._replace(stepsize=jnp.ones_like(state.stepsize)))
        better = new.value <= state.value  # false for NaN
        flat = is_level(new.value, state.value)
        converged = flat | (new.error**2 <= (10 * rounding) ** 2 * slope)
        status = jnp.select([converged, ~better], [Status.CONVERGED, Status.STALLED], running)
        return jnp.where(better, trial, point), new, status.astype(jnp.int32)

    def unfinished(carry: _Carry) -> Array:
        return (carry[2] == running) & (carry[1].iter_num < iterations)

    status = jnp.select(
        [~jnp.isfinite(state.value + slope), slope == 0],
        [Status.NOT_FINITE, Status.CONVERGED],
        running,
    )
    carry = start, state._replace(gamma=gamma.astype(start.dtype)), status.astype(jnp.int32)
    point, _, status = jax.lax.while_loop(unfinished, step, carry)
    return point, status
