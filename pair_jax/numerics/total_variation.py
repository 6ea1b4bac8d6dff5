"""Isotropic total variation by ADMM (Boyd et al., Found. Trends Mach. Learn. 3:1, 2011).

The problem is ``min ½‖A x − y‖²_W + λ Σ |∇x|`` over a convex set ``C``. In Douglas–Rachford form,
with the slopes ``s`` and the values ``v`` each a split variable plus its multiplier, a step is::

    s̃ = shrink(s, λ / ρ)                     ṽ = project_C(v)
    x = argmin ½‖A x − y‖²_W + ρ/2 ‖∇x − (2s̃ − s)‖² + ρ/2 ‖x − (2ṽ − v)‖²
    s += α (∇x − s̃)                          v += α (x − ṽ)

Only the update of ``x`` knows the physics, so the caller supplies it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from pair_jax.numerics.arrays import Entries, Scalar
from pair_jax.numerics.differences import (
    Field,
    Gradient,
    differences,
    differences_adjoint,
    squared_magnitude,
)
from pair_jax.numerics.least_squares import Image, LeastSquares, pixel_path, typical_value
from pair_jax.numerics.operators import Linear, Operator

_CHECK_EVERY = 10
_RELAXATION = 1.8  # ADMM's α: over-relaxation saves iterations, and converges below 2
SHRINKAGE = 0.1
"""Of the typical value: ADMM is fastest when it shrinks the slopes by this much."""

Update = Callable[[Field, PyTree, Gradient, Field], tuple[Field, PyTree]]
"""From the last ``x``, its own state, ``2s̃ − s`` and ``2ṽ − v``, to the next ``x`` and state."""


class _State(NamedTuple):
    x: Field
    own: PyTree
    slopes: Gradient
    values: Field


def admm(
    update: Update,
    start: Field,
    own: PyTree,
    *,
    threshold: ArrayLike,
    project: Callable[[Field], Field],
    iterations: ArrayLike,
    tolerance: ArrayLike = 0.0,
    axes: tuple[int, ...] = (-2, -1),
) -> tuple[Field, Bool[Array, "..."]]:
    """The minimiser, and whether it converged. Any other axes than ``axes`` are a batch.

    Args:
        own: The first state of ``update``.
        threshold: ``λ / ρ``.
        iterations: It stops at the first multiple of ten that is as many.
        tolerance: It stops once an iteration changes every image by less than this, relatively.
    """

    def step(_: Array, state: _State) -> _State:
        length = jnp.sqrt(squared_magnitude(state.slopes)) + 1e-30
        kept, allowed = state.slopes * jnp.maximum(1 - threshold / length, 0), project(state.values)
        x, own = update(state.x, state.own, 2 * kept - state.slopes, 2 * allowed - state.values)
        slopes = state.slopes + _RELAXATION * (differences(x, axes) - kept)
        return _State(x, own, slopes, state.values + _RELAXATION * (x - allowed))

    def norm(x: Field) -> Array:
        return jnp.sqrt(jnp.sum(jnp.abs(x) ** 2, axes))

    def several(carry: tuple[_State, Array, Array]) -> tuple[_State, Array, Array]:
        before, _, count = carry
        after = jax.lax.fori_loop(0, _CHECK_EVERY, step, before)
        moving = norm(after.x - before.x) / _CHECK_EVERY > tolerance * norm(after.x)
        return after, moving, count + _CHECK_EVERY

    first = _State(start, own, differences(start, axes), start)
    last, moving, _ = jax.lax.while_loop(
        lambda carry: carry[1].any() & jnp.less(carry[2], iterations),
        several,
        (first, jnp.ones(norm(start).shape, bool), jnp.array(0)),
    )
    return project(last.x), ~moving


def smooth_start(
    plane: Operator, y: Entries, weights: Entries, volume: Linear | None = None
) -> tuple[Scalar, LeastSquares, Image]:
    """A unit for the image, and in that unit the problem and a smooth, non-negative answer."""
    unit = jnp.abs(y).max() / (pixel_path(plane) * max(plane.unknown_shape)) + 1e-30
    problem = LeastSquares.of(plane, weights * unit**2, volume)
    return unit, problem, smooth_solve(problem, y / unit)


def smooth_solve(problem: LeastSquares, y: Entries) -> Image:
    rhs = problem.operator.adjoint(problem.weights * y)
    return jnp.maximum(problem.solve(rhs, roughness=0.5, size=0.002, iterations=8)[0], 0)


def total_variation(
    problem: LeastSquares,
    y: Entries,
    weight: Float[ArrayLike, "..."],
    start: Image,
    *,
    iterations: ArrayLike,
    tolerance: ArrayLike = 0.0,
    support: Bool[ArrayLike, "..."] = True,
    ceiling: float = np.inf,
    inner: int = 4,
) -> tuple[Image, Bool[Array, ""]]:
    """`admm` for one image or volume from 0 to ``ceiling``, with no matrix.

    Args:
        weight: ``λ``, which may differ from pixel to pixel.
        support: Elsewhere the image is 0.
        inner: Conjugate gradients in each update.
    """
    information, axes = problem.information, problem.axes
    # ρ over the information. It affects only the speed.
    usual = jnp.average(jnp.log(weight / information), weights=jnp.minimum(start, 1) + 1e-6)
    penalty = jnp.exp(usual) / (SHRINKAGE * typical_value(start))

    def update(x: Image, descent: Image, slopes: Gradient, values: Image) -> tuple[Image, Image]:
        pull = differences_adjoint(information * (slopes - differences(x, axes)), axes)
        pull = penalty * (pull + information * (values - x))
        change, residual = problem.solve(descent + pull, penalty, penalty, inner)
        return x + change, residual - pull + problem.penalty(change, penalty, penalty)

    return admm(
        update,
        start,
        problem.descent(y, start),
        threshold=weight / (penalty * information),
        project=lambda x: jnp.clip(x, 0, ceiling) * support,
        iterations=iterations,
        tolerance=tolerance,
        axes=axes,
    )
