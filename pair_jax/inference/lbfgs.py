"""L-BFGS for a batch, in which no sample waits for another's line search.

Each pass takes one batched value and gradient. A sample whose step is accepted updates its own
history and turns to a new direction, while the others try another length. The last few samples of a
large batch finish in a small one.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int, PyTree

from pair_jax.core.result import Status
from pair_jax.inference.line_search import Search, either
from pair_jax.numerics.arrays import Array, Codes, Latents, PerSample, Scalar

# The samples lie along the last axis, so that short sums over a latent are vectorised.
_Points = Float[Array, "latent batch"]
_MEMORY = 10
_SMALL_BATCH, _USUAL_PASSES = 32, 1.15  # samples, and passes for each iteration
_NOISE = 4  # roundings, by which a sum of many squares is off
FIRST_DECREASE = 0.5
"""Of the objective, as the first step's linear model predicts it."""


class _Secant(NamedTuple):
    """A step, the change that it made in the gradient, and one over their product."""

    step: _Points
    change: _Points
    weight: PerSample


class _State(NamedTuple):
    point: _Points
    gradient: _Points
    direction: _Points
    history: _Secant  # stacked, with the newest first
    search: Search
    first_slope: PerSample
    steps: Codes
    status: Codes


def is_level(value: PerSample, last: PerSample) -> Array:
    """Whether a step from the value ``last`` changed nothing but the rounding.

    A misfit is a sum of differences of like numbers, so it can lose half of its digits. A step that
    the line search accepts may rise by that much, and only does so at a minimum.
    """
    rounding, rise = jnp.finfo(value.dtype).eps, value - last
    return (rise >= -2 * rounding * abs(last)) & (rise <= rounding**0.5 * abs(last))


def minimise_each(
    objectives: Callable[..., PerSample], starts: Latents, *own: PyTree, iterations: int
) -> tuple[Latents, Codes]:
    """The best point found for each sample, and its `Status`. No value may depend on another row.

    ``objectives(*own, points)`` takes some of the samples, with their rows of ``own``.
    A sample converges when its gradient, or the fall in its value, has shrunk to rounding level.
    """
    rounding, running = float(jnp.finfo(starts.dtype).eps), int(Status.ITERATION_LIMIT)

    def evaluate(own: PyTree, points: _Points) -> tuple[PerSample, _Points]:
        values, pull_back = jax.vjp(functools.partial(objectives, *own), points.T)
        return values.astype(starts.dtype), pull_back(jnp.ones_like(values))[0].T

    def unfinished(state: _State) -> Array:
        return (state.status == running) & (state.steps < iterations)

    def advance(own: PyTree, state: _State) -> _State:
        is_first, last = state.steps < 0, state.search.origin.value
        point = state.point + state.search.length * state.direction
        value, gradient = evaluate(own, point)
        taken, search = state.search.told(value, _dot(gradient, state.direction))
        taken = (taken | is_first) & unfinished(state)

        step, change = point - state.point, gradient - state.gradient
        product, size, slope = _dot(step, change), _dot(change, change), _dot(gradient, gradient)
        newest = _Secant(step, change, jnp.where(product == 0, 0, 1 / product))
        shifted = jax.tree.map(
            lambda a, b: jnp.concatenate([a[None], b[:-1]]), newest, state.history
        )
        history = either(taken, shifted, state.history)
        # The first step is scaled to the objective, so that the search can usually accept it.
        opening = jnp.where(slope > 0, FIRST_DECREASE * (abs(value) + rounding) / slope, 1)
        scale = jnp.where(is_first, opening, jnp.where(size > 0, product / size, 1))
        direction = -_inverse_hessian(history, scale, gradient)

        first_slope = jnp.where(is_first, slope, state.first_slope)
        better = (value <= last) | is_first  # false for NaN
        flat = is_level(value, last) & ~is_first
        status = jnp.select(
            [
                is_first & ~jnp.isfinite(value + slope),
                flat | (slope <= (10 * rounding) ** 2 * first_slope),
                ~better,
            ],
            [Status.NOT_FINITE, Status.CONVERGED, Status.STALLED],
            running,
        ).astype(jnp.int32)
        fresh = Search.begin(value, _dot(gradient, direction))
        new = jnp.where(better, point, state.point), gradient, direction, fresh, status
        old = state.point, state.gradient, state.direction, search, state.status
        point, gradient, direction, search, status = either(taken, new, old)
        # A step that promises less than the value's own rounding is not worth a search.
        promise = -search.origin.slope * search.length
        futile = ~taken & search.enclosed & (promise <= _NOISE * rounding * abs(last))
        status = jnp.where(futile & unfinished(state), int(Status.CONVERGED), status)
        steps = state.steps + taken
        return _State(point, gradient, direction, history, search, first_slope, steps, status)

    # The start is a step of no length, so that the objective is compiled only once.
    zeros, blank = jnp.zeros_like(starts.T), jnp.zeros(len(starts), starts.dtype)
    history = jax.tree.map(lambda a: jnp.stack([a] * _MEMORY), _Secant(zeros, zeros, blank))
    counts = (jnp.full(len(starts), number, jnp.int32) for number in (-1, running))
    state = _State(starts.T, zeros, zeros, history, Search.begin(blank, blank), blank, *counts)

    def run(own: PyTree, state: _State, passes: float) -> _State:
        return jax.lax.while_loop(
            lambda now: unfinished(now[1]).any() & (now[0] < passes),
            lambda now: (now[0] + 1, advance(own, now[1])),
            (0, state),
        )[1]

    def finish_some(state: _State) -> _State:
        last = jnp.argsort(~unfinished(state))[:_SMALL_BATCH]
        rows = jax.tree.map(lambda array: array[last], own)
        some = run(rows, jax.tree.map(lambda array: array[..., last], state), math.inf)
        return jax.tree.map(lambda array, new: array.at[..., last].set(new), state, some)

    if len(starts) < 4 * _SMALL_BATCH:
        state = run(own, state, math.inf)
    else:
        # Rounding differs with a batch's size, so a sample moves after a fixed number of passes.
        state = run(own, state, 2 + _USUAL_PASSES * iterations)
        state = jax.lax.while_loop(lambda state: unfinished(state).any(), finish_some, state)
    return state.point.T, state.status


def minimise(
    objective: Callable[[Float[Array, " size"]], Scalar],
    start: Float[Array, " size"],
    *,
    iterations: int,
) -> tuple[Float[Array, " size"], Int[Array, ""]]:
    """`minimise_each` for one sample."""
    z, status = minimise_each(lambda z: objective(z[0])[None], start[None], iterations=iterations)
    return z[0], status[0]


def _inverse_hessian(history: _Secant, scale: PerSample, vector: _Points) -> _Points:
    """The two-loop recursion."""

    def back(vector: _Points, secant: _Secant) -> tuple[_Points, PerSample]:
        share = secant.weight * _dot(secant.step, vector)
        return vector - share * secant.change, share

    def forth(vector: _Points, given: tuple[_Secant, PerSample]) -> tuple[_Points, None]:
        secant, share = given
        return vector + (share - secant.weight * _dot(secant.change, vector)) * secant.step, None

    # Unrolled, XLA would fuse these into kernels that each repeat the ones before.
    vector, shares = jax.lax.scan(back, vector, history)
    return jax.lax.scan(forth, scale * vector, (history, shares), reverse=True)[0]


def _dot(first: _Points, second: _Points) -> PerSample:
    return jnp.sum(first * second, axis=0)
