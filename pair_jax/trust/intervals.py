"""From an ensemble's spread to intervals that mean what they say.

A small network looks at each entry's neighbourhood in the estimate and in the spread, and at the
noise and the mask. It was fitted to the true errors of examples that were set aside from training.
"""

import functools
import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.inference.ensembles import MEMBERS
from pair_jax.layers.grid import from_grid, to_grid
from pair_jax.numerics.arrays import (
    Array,
    Grids,
    Masks,
    PerSample,
    Unknowns,
    Variables,
    flatten,
    measured_mean,
    per_sample,
    root_mean_square,
)
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.record import Record

COVERAGE = 0.9
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, COVERAGE, 0.95, 0.99)
OVERALL = 4
"""How many of the last `features` describe a whole sample."""
_SMALL = 3e-3  # in normalised units


class Intervals(Record):
    """A fitted `ErrorModel`, and a factor on its widths for each of the `LEVELS`."""

    network: Variables
    factors: Float[Array, " levels"]


class ErrorModel(nn.Module):
    """From `features` to the logs of an entry's half-width and of its error's deviation."""

    @nn.compact
    def __call__(self, features: Array) -> Array:
        hidden = nn.relu(nn.Dense(48)(nn.relu(nn.Dense(48)(features))))
        return nn.Dense(2, kernel_init=nn.initializers.zeros)(hidden) - 2


@jax.jit
def features(
    model: Pair,
    x: Unknowns,
    samples: Float[Array, "batch members *unknown"],
    mask: Masks,
    noise: PerSample,
) -> Float[Array, "batch entries features"]:
    """From estimates and their first `MEMBERS` samples."""
    moves = (samples[:, :MEMBERS] - x[:, None]) / model.unknown_scaling.scale
    grid = to_grid(model.unknown_scaling.normalise(x))
    spread, detail = to_grid(jnp.abs(moves).mean(axis=1)), jnp.abs(grid - _blur(grid, 3))
    sizes = [to_grid(jnp.abs(moves.mean(axis=1))), spread, detail]
    sizes += [_blur(values, side) for values in (spread, detail) for side in (3, 9)]
    # How far the brightest and the darkest neighbours are: an edge may lie a pixel off.
    sizes += [_most(sign * grid, side) - sign * grid for sign in (1, -1) for side in (3, 5)]
    sizes += [_most(spread, 3)]
    rows, columns = (jnp.linspace(-1, 1, size) for size in grid.shape[1:3])
    local = [grid, _blur(grid, 3), _blur(grid, 9), rows[:, None, None], columns[:, None]]
    local += [jnp.log(size + _SMALL) / 2 + 1 for size in sizes]
    share = flatten(mask).mean(axis=1, dtype=grid.dtype)
    overall = [flatten(spread).mean(axis=1) + _SMALL, share + 0.01, jnp.clip(noise, 0.01, 0.3)]
    overall += [flatten(detail).mean(axis=1) + _SMALL]
    local += [per_sample(jnp.log(value) / 2 + 1, grid) for value in overall]
    planes = (from_grid(jnp.broadcast_to(plane, grid.shape), x.shape[1:]) for plane in local)
    return jnp.clip(jnp.stack([flatten(plane) for plane in planes], axis=-1), -5, 5)


def _blur(grid: Grids, side: int) -> Grids:
    for window in ((side, 1), (1, side)):
        grid = nn.avg_pool(grid, window, padding="SAME", count_include_pad=False)
    return grid


def _most(grid: Grids, side: int) -> Grids:
    return nn.max_pool(grid, (side, side), padding="SAME")


def with_intervals(model: Pair, fitted: Intervals, result: Result, mask: Masks) -> Result:
    size = min(max(2**18 // math.prod(model.unknown_shape), 1), 64)
    predict, noise = functools.partial(_predict, model, fitted), noise_feature(model, result, mask)
    lower, upper, error = in_batches(predict, result.x, result.samples, mask, noise, size=size)
    return result.replace(lower=lower, upper=upper, error=error)


def noise_feature(model: Pair, result: Result, mask: PyTree) -> PerSample:
    known = result.nuisance is not None and model.acquisition
    if known and (level := known.noise_level(result)) is not None:
        return level
    return result.noise if result.deviation is None else _typical_level(model, result, mask)


@jax.jit
def _typical_level(model: Pair, result: Result, mask: Masks) -> PerSample:
    """From the geometric mean of the deviations, which a few useless entries hardly move."""
    assert result.deviation is not None
    scale = model.data_scaling.scale
    logs = jnp.log(jnp.clip(result.deviation / scale, 1e-3, 1))
    return jnp.exp(measured_mean(logs, mask)) / root_mean_square(result.y / scale)


@jax.jit
def _predict(
    model: Pair,
    fitted: Intervals,
    x: Unknowns,
    samples: Float[Array, "batch members *unknown"],
    mask: Masks,
    noise: PerSample,
) -> tuple[Unknowns, Unknowns, PerSample]:
    scale = model.unknown_scaling.scale
    logs: PyTree = ErrorModel().apply(fitted.network, features(model, x, samples, mask, noise))
    half = (fitted.factors[LEVELS.index(COVERAGE)] * scale * jnp.exp(logs[..., 0])).reshape(x.shape)
    error = root_mean_square(jnp.exp(logs[..., 1])) / root_mean_square(x / scale)
    return x - half, x + half, error
