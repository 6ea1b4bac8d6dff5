"""Non-negative total variation for one image and with no matrix, by ADMM (Boyd et al., 2011)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from pair_jax.numerics.least_squares import (
    Gradient,
    Image,
    LeastSquares,
    differences,
    differences_adjoint,
    pixel_path,
    typical_value,
)
from pair_jax.numerics.operators import Operator

_CHECK_EVERY = 10
_RELAXATION = 1.8
_THRESHOLD = 0.1  # of the typical value: ADMM is fastest when it shrinks the slopes by this much

_State = tuple[Image, Image, Gradient, Image]


def first_look(
    operator: Operator, y: Float[Array, "*data"], weights: Float[Array, "*data"]
) -> tuple[Float[Array, ""], LeastSquares, Image]:
    """A unit for the image, and in that unit the problem and a smooth, non-negative answer."""
    unit = jnp.abs(y).max() / (pixel_path(operator) * max(operator.unknown_shape)) + 1e-30
    problem = LeastSquares.of(operator, weights * unit**2)
    x, _ = problem.solve(operator.adjoint(problem.weights * y / unit), 0.5, 0.002, 8)
    return unit, problem, jnp.maximum(x, 0)


def total_variation(
    problem: LeastSquares,
    y: Float[Array, "*data"],
    weight: Float[ArrayLike, "..."],
    start: Image,
    *,
    iterations: ArrayLike,
    tolerance: ArrayLike = 0.0,
    support: Bool[ArrayLike, "..."] = True,
    inner: int = 4,
) -> tuple[Image, Bool[Array, ""]]:
    """``argmin_{x ≥ 0} ½‖A x − y‖²_W + Σ weight · |∇x|``, and whether it converged.

    Args:
        tolerance: Stop once an iteration changes the image by less than this, relatively.
        support: Elsewhere the image is 0.
        inner: Conjugate gradients in each iteration.
    """
    information = problem.information
    # ADMM's penalty, over the information. It affects only the speed.
    usual = jnp.average(jnp.log(weight / information), weights=jnp.minimum(start, 1) + 1e-6)
    roughness = jnp.exp(usual) / (_THRESHOLD * typical_value(start))
    threshold = weight / (roughness * information)

    def step(_: Array, state: _State) -> _State:
        # Douglas-Rachford form: `slopes` and `values` are a split variable plus its multiplier.
        x, descent, slopes, values = state
        kept = slopes * jnp.maximum(1 - threshold / (jnp.hypot(*slopes) + 1e-30), 0)
        positive = jnp.maximum(values, 0) * support
        pull = roughness * differences_adjoint(information * (2 * kept - slopes - differences(x)))
        pull += roughness * information * (2 * positive - values - x)
        change, residual = problem.solve(descent + pull, roughness, roughness, inner)
        x, descent = x + change, residual - pull + problem.penalty(change, roughness, roughness)
        slopes += _RELAXATION * (differences(x) - kept)
        return x, descent, slopes, values + _RELAXATION * (x - positive)

    def several(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        before, _, count = carry
        after = jax.lax.fori_loop(0, _CHECK_EVERY, step, before)
        change = jnp.linalg.norm(after[0] - before[0]) / _CHECK_EVERY
        return after, change > tolerance * jnp.linalg.norm(after[0]), count + _CHECK_EVERY

    state = start, problem.descent(y, start), differences(start), start
    state, moving, _ = jax.lax.while_loop(
        lambda carry: carry[1] & jnp.less(carry[2], iterations),
        several,
        (state, jnp.array(True), jnp.array(0)),
    )
    return jnp.maximum(state[0], 0) * support, ~moving
