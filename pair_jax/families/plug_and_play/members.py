"""The equivariant bootstrap (Tachella and Pereyra, AISTATS 2024): objects like an estimate.

The error made on such an object, whose truth is known, stands for the estimate's own. It is the
estimate, moved a little and mixed with its mirror image, so that it holds what the physics cannot
see. A blur hides the same detail wherever it is moved, so there it also gets fine grain along
its edges, whose true shape is unknown.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pair_jax.core.result import Result
from pair_jax.numerics.arrays import Data, Unknowns, root_mean_square
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.parts import in_parts
from pair_jax.numerics.probing import spatial_axes

_MIXED = 0.25  # the share of its mirror image that is added to an estimate
_MOVED = 3  # pixels
_GRAIN = 0.25  # the added detail over the slope there, at which generated objects are covered


@jax.jit
def completions(physics: LinearMap, x: Unknowns) -> Data:
    """The data of a batch. Complex arrays are in parts."""
    return jax.lax.map(in_parts(physics, physics.complexity), x)


@jax.jit
def similar_objects(physics: LinearMap, result: Result, key: Array) -> tuple[Array, Array]:
    """Objects like a batch's estimates, and their noisy data."""
    keys = jax.random.split(key, 3)
    axes = [axis + 1 for axis in spatial_axes(physics.unknown_shape)]
    x = jnp.nan_to_num(result.x)
    near = jax.random.randint(keys[0], (len(axes),), -_MOVED, _MOVED + 1)
    far = jax.random.randint(keys[1], (len(axes),), -x.shape[axes[0]] // 8, x.shape[axes[0]] // 8)
    truth = jnp.roll(x, near, axes) + _MIXED * jnp.roll(jnp.flip(x, axes), far, axes)
    truth += jax.lax.map(functools.partial(_lost_grain, physics, jax.random.fold_in(key, 3)), x)
    assert result.deviation is not None
    noise = jax.random.normal(keys[2], result.y.shape[1:]) * jnp.nan_to_num(result.deviation)
    return truth, completions(physics, truth) + noise


def _lost_grain(physics: LinearMap, key: Array, x: Array) -> Array:
    """Fine detail as strong as the estimate's slopes, as far as the physics blurs it away."""
    axes = spatial_axes(physics.unknown_shape)
    unit = jnp.abs(x).max() + 1e-30
    gradient = jnp.asarray([jnp.gradient(x / unit, axis=axis) for axis in axes])
    slopes = unit * jnp.linalg.norm(gradient, axis=0)
    white = rough = jax.random.normal(key, x.shape)
    for axis in 2 * axes:
        rough -= jnp.roll(rough, 1, axis)
    probes = jnp.stack([rough / rough.std(), white])
    seen = completions(physics, probes)
    finest, usual = root_mean_square(seen / (jnp.abs(seen).max() + 1e-30))
    return _GRAIN * slopes * probes[0] * jnp.clip(1 - finest / (usual + 1e-30), 0, 1)
