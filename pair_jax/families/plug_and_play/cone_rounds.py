"""The last rounds for a volume from line integrals, by a network that learned on such solves.

What few views leave is streaks and not white noise, and a denoiser takes them for detail.
"""

import dataclasses
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pair_jax.families.plug_and_play.network import SLAB, Denoiser, blurred, slice_by_slice
from pair_jax.families.plug_and_play.params import PlugAndPlayParams
from pair_jax.families.plug_and_play.problem import Problem, posed
from pair_jax.families.plug_and_play.schedule import Schedule
from pair_jax.families.plug_and_play.splitting import split
from pair_jax.layers.unet import unet, unet_head, unet_widths
from pair_jax.numerics.arrays import Scalar, Variables
from pair_jax.numerics.linear_maps import LinearMap, Measurement
from pair_jax.numerics.pedestal import Attempt, lift_needed, on_a_pedestal
from pair_jax.numerics.probing import spatial_axes

Volume = Float[Array, "depth height width"]

ROUNDS = 6
CONTEXT = 5
_DENOISED_ROUNDS = 8  # before them, which is fewer than the denoiser would take alone
_EDGE_NOISE = 1.6  # times the roughness of the data's edges, counted as further noise
_SHIFT = 0.07  # of each solve, over the strength of the directions that are seen
_TOLERANCE, _ITERATIONS = 0.1, 5
_REACH = 5.0  # units from the solve. On flawed data the network would amplify its own errors.
_HINDERED, _BLOCKED = 1.2, 1.7  # times the start's squared misfit
_LEAST_UNIT = 0.05  # of the contrast: at a high dose, the gaps set the error


class ConeNetwork(nn.Module):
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
        out = unet_head(unet(seen, context, unet_widths(self.width)), 4, x.shape[1:]) / 2
        # Edges are far above the noise, so these move them in proportion.
        bends = (beside[1] + beside[2]) / 2, blurred(x, 1) - x
        moved = out[..., 2] * bends[0] + out[..., 3] * bends[1]
        return x + out[..., 0] + (0.3 + out[..., 1]) * step[middle] + moved


class RoundInput(NamedTuple):
    """One round's answer so far and step, in units of about the noise, and the noise's figures."""

    planes: Float[Array, "depth height width 2"]
    context: Float[Array, " context"]


def is_cone_beam(physics: LinearMap) -> bool:
    shape = physics.unknown_shape
    return physics.counts_photons and len(shape) == len(spatial_axes(shape)) == 3


def reconstruct_cone(
    denoiser: Denoiser,
    schedule: Schedule,
    params: PlugAndPlayParams,
    y: Measurement,
    deviation: Float[Array, "*data"],
) -> Volume:
    """One sample, in any units. ``deviation`` is infinite in the gaps."""
    assert params.cone_network is not None
    network, variables = ConeNetwork(denoiser.width), params.cone_network
    problem, x, pedestal = denoised_start(denoiser, schedule, params, y, deviation)

    def once(index: Array, x: Volume) -> Volume:
        return cone_round(network, variables, problem, round_input(problem, x, index), index)

    return problem.scale * (jax.lax.fori_loop(0, ROUNDS, once, x) - pedestal)


def denoised_start(
    denoiser: Denoiser,
    schedule: Schedule,
    params: PlugAndPlayParams,
    y: Measurement,
    deviation: Float[Array, "*data"],
) -> tuple[Problem, Volume, Scalar]:
    """The problem and the denoiser's answer, for the object plus a pedestal, and that pedestal."""
    problem = posed(params.operator, y, deviation, _EDGE_NOISE)
    brief = dataclasses.replace(schedule, volume_rounds=_DENOISED_ROUNDS, settling_rounds=0)
    paths = problem.normal.forward(jnp.ones_like(problem.start))

    def lifted(pedestal: Scalar) -> Problem:
        return problem._replace(y=problem.y + pedestal * paths, start=problem.start + pedestal)

    def attempt(pedestal: Scalar) -> Attempt:
        own = lifted(pedestal)
        x = split(denoiser, params.network, brief, own).x
        misfit = jnp.sum(own.normal.weights * (own.y - own.normal.forward(x)) ** 2)
        return Attempt(answer=x, misfit=misfit, lift=_lift(own, x))

    x, pedestal = on_a_pedestal(attempt)
    return lifted(pedestal), x, pedestal


def _lift(problem: Problem, x: Volume) -> Scalar:
    """What to add to the object, so that the floor at 0 is not in the data's way."""
    normal, typical = problem.normal, jnp.sum(x**2) / (x.sum() + 1e-30) + 1e-3 * problem.contrast
    weights = normal.weights * (typical / problem.usual) ** 2
    residual, smooth = ((problem.y - normal.forward(one)) / typical for one in (x, problem.start))
    solve = unit_of(problem) * round_input(problem, x, 0).planes.sum(axis=-1) / typical
    lift = lift_needed(normal.forward, weights, residual, solve, problem.noise() / typical)
    # The start is smoother but has no floor. Rounds that push against one grow without bound.
    floored, free = (jnp.sum(weights * one**2) for one in (residual, smooth))
    is_blocked = floored > _BLOCKED * jnp.maximum(free, jnp.sum(weights > 0))
    lift = jnp.where(floored > _HINDERED * free, typical * lift, 0)  # Streaks dip below 0 too.
    return jnp.maximum(lift, jnp.where(is_blocked, -1.5 * problem.start.min(), 0))


def unit_of(problem: Problem) -> Scalar:
    return jnp.hypot(problem.noise(), _LEAST_UNIT * problem.contrast)


def round_input(problem: Problem, x: Volume, index: ArrayLike) -> RoundInput:
    normal, unit = problem.normal, unit_of(problem)
    descent = normal.back(problem.y - normal.forward(x))
    step, _ = normal.solve(descent, _SHIFT * normal.strength, None, _TOLERANCE, _ITERATIONS)
    level = jnp.log(unit / problem.contrast) + 1.5
    context = level, 2 * problem.counted - 1, jnp.log(normal.strength) - 1.5, jnp.equal(index, 0)
    return RoundInput(jnp.stack([x, step], axis=-1) / unit, jnp.array(context, x.dtype))


def cone_round(
    network: ConeNetwork,
    variables: Variables,
    problem: Problem,
    seen: RoundInput,
    index: Array | int,
) -> Volume:
    """The next answer: the network's mean over the three ways to cut the volume."""

    def mirrored(volume: Array) -> Array:
        """In every other round, so that the network's own errors do not add up."""
        return jnp.where(index % 2, volume[::-1, ::-1, ::-1], volume)

    def across(axis: int) -> Volume:
        context = jnp.append(seen.context, axis == 0)[None]

        def one(slab: Array) -> Array:
            return jnp.asarray(network.apply(variables, slab[None], context))[0]

        cut = slice_by_slice(one, jnp.moveaxis(planes, axis, 0)[None])[0]
        return jnp.moveaxis(cut, 0, axis)

    planes, solve = mirrored(seen.planes), seen.planes.sum(axis=-1)
    found = mirrored(jnp.maximum((across(0) + across(1) + across(2)) / 3, 0))
    return unit_of(problem) * jnp.maximum(found.clip(solve - _REACH, solve + _REACH), 0)
