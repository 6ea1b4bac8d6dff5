"""The last rounds for a volume from line integrals, by a network that learned on such solves.

What few views leave is streaks and not white noise, and a denoiser takes them for detail.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pair_jax.families.size_free.denoising.network import SLAB, Denoiser, blurred, slice_by_slice
from pair_jax.families.size_free.denoising.problem import Problem, posed
from pair_jax.families.size_free.denoising.splitting import split
from pair_jax.families.size_free.network import features, head
from pair_jax.numerics.arrays import Scalar, Variables
from pair_jax.numerics.linear_maps import Entries, LinearMap
from pair_jax.numerics.pedestal import MOST_LIFTS, lift_needed
from pair_jax.numerics.probing import spatial_axes

Volume = Float[Array, "depth height width"]

ROUNDS = 6
CONTEXT = 5
_DENOISED_ROUNDS, _GRAZING = 8, 1.6
_SHIFT = 0.07  # of each solve, over the strength of the directions that are seen
_TOLERANCE, _ITERATIONS = 0.1, 5
_REACH = 5.0  # units from the solve. On flawed data the network would amplify its own errors.
_HINDERED, _BLOCKED = 1.2, 1.7  # times the start's squared misfit
_LEAST_UNIT = 0.05  # of the contrast: at a high dose, the gaps set the error


class Finisher(nn.Module):
    """From slabs of the last answer and of a solve's step from it, to the middle slice."""

    width: int

    @nn.compact
    def __call__(
        self,
        slabs: Float[Array, "batch slices height width 2"],
        context: Float[Array, "batch context"],
    ) -> Float[Array, "batch height width"]:
        last, step = jnp.moveaxis(slabs, (4, 1), (0, 1))
        middle = SLAB // 2
        x, solved = last[middle], last[middle] + step[middle]
        near = blurred(blurred(x, 1), 2)
        beside = [last[index] - x for index in range(SLAB) if index != middle]
        planes = jnp.stack([x - near, *beside, *(2 * step), solved], axis=-1)
        seen = jnp.concatenate(
            [2 * jnp.arcsinh(planes[..., :-1] / 2), jnp.arcsinh(planes[..., -1:]) - 1], axis=-1
        )
        widths = tuple(self.width * eighths // 8 or 1 for eighths in (8, 12, 20))
        out = head(features(seen, context, widths), 4, x.shape[1:]) / 2
        # Edges are far above the noise, so these move them in proportion.
        bends = (beside[1] + beside[2]) / 2, blurred(x, 1) - x
        moved = out[..., 2] * bends[0] + out[..., 3] * bends[1]
        return x + out[..., 0] + (0.3 + out[..., 1]) * step[middle] + moved


class Sight(NamedTuple):
    """One round's answer so far and step, in units of about the noise, and what it is told."""

    planes: Float[Array, "depth height width 2"]
    context: Float[Array, " told"]


class _Progress(NamedTuple):
    """The denoiser's answer on a ``pedestal``, and how much more the data ask for."""

    x: Volume
    pedestal: Scalar
    lift: Scalar
    attempts: Array


def is_finished(physics: LinearMap) -> bool:
    shape = physics.unknown_shape
    return physics.counts_photons and len(shape) == len(spatial_axes(shape)) == 3


def reconstruct(
    denoiser: Denoiser,
    variables: Variables,
    finisher: Variables,
    physics: LinearMap,
    y: Entries,
    deviation: Float[Array, "*data"],
) -> Volume:
    """One sample, in any units. ``deviation`` is infinite in the gaps."""
    problem = posed(physics, y, deviation, _GRAZING)
    paths = problem.normal.forward(jnp.ones_like(problem.start))

    def lifted(pedestal: Scalar) -> Problem:
        return problem._replace(y=problem.y + pedestal * paths, start=problem.start + pedestal)

    def attempt(state: _Progress) -> _Progress:
        pedestal = state.pedestal + state.lift
        x = split(denoiser, variables, lifted(pedestal), _DENOISED_ROUNDS).x
        return _Progress(x, pedestal, _lift(lifted(pedestal), x), state.attempts + 1)

    def is_due(state: _Progress) -> Array:
        return (state.attempts == 0) | ((state.lift > 0) & (state.attempts <= MOST_LIFTS))

    zero = jnp.zeros_like(problem.usual)
    x, pedestal, *_ = jax.lax.while_loop(
        is_due, attempt, _Progress(problem.start, zero, zero, jnp.array(0))
    )
    x = _finished(Finisher(denoiser.width), finisher, lifted(pedestal), x)
    return problem.scale * (x - pedestal)


def _lift(problem: Problem, x: Volume) -> Scalar:
    """What to add to the object, so that the floor at 0 is not in the data's way."""
    normal, typical = problem.normal, jnp.sum(x**2) / (x.sum() + 1e-30) + 1e-3 * problem.contrast
    weights = normal.weights * (typical / problem.usual) ** 2
    residual, smooth = ((problem.y - normal.forward(one)) / typical for one in (x, problem.start))
    solve = unit_of(problem) * sight(problem, x, 0).planes.sum(axis=-1) / typical
    lift = lift_needed(normal.forward, weights, residual, solve, problem.noise() / typical)
    # The start is smoother but has no floor. Rounds that push against one grow without bound.
    floored, free = (jnp.sum(weights * one**2) for one in (residual, smooth))
    is_blocked = floored > _BLOCKED * jnp.maximum(free, jnp.sum(weights > 0))
    lift = jnp.where(floored > _HINDERED * free, typical * lift, 0)  # Streaks dip below 0 too.
    return jnp.maximum(lift, jnp.where(is_blocked, -1.5 * problem.start.min(), 0))


def _finished(network: Finisher, variables: Variables, problem: Problem, x: Volume) -> Volume:
    def once(index: Array, x: Volume) -> Volume:
        def mirrored(volume: Array) -> Array:
            """In every other round, so that the network's own errors do not add up."""
            return jnp.where(index % 2, volume[::-1, ::-1, ::-1], volume)

        planes, context = sight(problem, x, index)
        found = mirrored(answer(network, variables, Sight(mirrored(planes), context)))
        solve = planes.sum(axis=-1)
        return unit_of(problem) * jnp.maximum(found.clip(solve - _REACH, solve + _REACH), 0)

    return jax.lax.fori_loop(0, ROUNDS, once, x)


def begun(
    denoiser: Denoiser,
    variables: Variables,
    physics: LinearMap,
    y: Entries,
    deviation: Float[Array, "*data"],
) -> tuple[Problem, Volume]:
    """With the denoiser's answer, after fewer rounds than it would take alone."""
    problem = posed(physics, y, deviation, _GRAZING)
    return problem, split(denoiser, variables, problem, _DENOISED_ROUNDS).x


def unit_of(problem: Problem) -> Scalar:
    return jnp.hypot(problem.noise(), _LEAST_UNIT * problem.contrast)


def sight(problem: Problem, x: Volume, index: ArrayLike) -> Sight:
    normal, unit = problem.normal, unit_of(problem)
    descent = normal.back(problem.y - normal.forward(x))
    step, _ = normal.solve(descent, _SHIFT * normal.strength, None, _TOLERANCE, _ITERATIONS)
    level = jnp.log(unit / problem.contrast) + 1.5
    told = level, 2 * problem.counted - 1, jnp.log(normal.strength) - 1.5, jnp.equal(index, 0)
    return Sight(jnp.stack([x, step], axis=-1) / unit, jnp.array(told, x.dtype))


def answer(network: Finisher, variables: Variables, seen: Sight) -> Volume:
    """The mean over the three ways to cut the volume."""

    def across(axis: int) -> Volume:
        context = jnp.append(seen.context, axis == 0)[None]

        def one(slab: Array) -> Array:
            return jnp.asarray(network.apply(variables, slab[None], context))[0]

        cut = slice_by_slice(one, jnp.moveaxis(seen.planes, axis, 0)[None])[0]
        return jnp.moveaxis(cut, 0, axis)

    return jnp.maximum((across(0) + across(1) + across(2)) / 3, 0)
