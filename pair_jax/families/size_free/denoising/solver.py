"""`lsi` for the plug-and-play pair: the noise, corrupt entries and the ensemble."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float

from pair_jax.families.size_free.denoising import finishing
from pair_jax.families.size_free.denoising.network import Denoiser
from pair_jax.families.size_free.denoising.params import DenoisingParams
from pair_jax.families.size_free.denoising.splitting import reconstruct
from pair_jax.families.size_free.solver import concluded, refuse_options, stated_deviation
from pair_jax.inference.noise import estimate_deviation, white_deviation
from pair_jax.inference.observations import NEEDS_PHYSICS
from pair_jax.inference.result import Result
from pair_jax.inference.solve import Request, Rows, Solver
from pair_jax.numerics.arrays import Scalar, root_mean_square
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.parts import in_parts, join_if, split_if
from pair_jax.numerics.probing import spatial_axes
from pair_jax.pair import Pair

Entries = Float[Array, "*data"]
Mask = Bool[Array, "*data"]
Unknown = Float[Array, "*unknown"]

_ROBUST_TRUST = 5.0, 1.0, 1.0  # the factor on the noise in each solve
_CORRUPT = 5.0  # deviations
_STIRRED, _MOVED = 0.25, 3  # the share of its own mirror image added to an estimate; pixels
_SHRUNK, _GRAIN = 4, 0.35  # times; the share of that copy's detail which is added


def physics_of(params: DenoisingParams) -> LinearMap:
    if params.physics is None:
        raise ValueError(NEEDS_PHYSICS)
    return params.physics


def solve_one(
    network: Denoiser,
    params: DenoisingParams,
    y: Entries,
    mask: Mask,
    deviation: Entries | None = None,
    prior_weight: ArrayLike = 1.0,
    trust: ArrayLike = 1.0,
) -> tuple[Unknown, Entries]:
    """The estimate and each entry's noise. Complex arrays are in parts."""
    physics, is_guessed = physics_of(params), deviation is None
    sides = physics.complexity
    values = join_if(sides.data, jnp.where(mask, y, 0))
    measured = mask.all(axis=-1) if sides.data else mask
    if deviation is not None:
        noise = deviation.max(axis=-1) if sides.data else deviation
    elif physics.counts_photons:
        noise, is_guessed = estimate_deviation(values, measured), False
    else:
        noise = jnp.full(measured.shape, white_deviation(values, measured))
    given = physics, values, jnp.where(measured, trust * noise, jnp.inf)
    if params.finisher is not None and finishing.is_finished(physics):
        given = *given[:2], given[2] * prior_weight**0.5
        x = finishing.reconstruct(network, params.network, params.finisher, *given)
        return x, jnp.broadcast_to(noise, y.shape)
    found = reconstruct(
        network, params.network, *given, prior_weight=prior_weight, is_upper_bound=is_guessed
    )
    noise = noise[..., None] if sides.data else noise
    return split_if(sides.unknown, found.x), jnp.broadcast_to(
        jnp.minimum(found.noise, 1) * noise, y.shape
    )


class SplittingSolver(Solver):
    params: DenoisingParams
    prior_weight: Scalar
    network: Denoiser = struct.field(pytree_node=False)
    robust: bool = struct.field(pytree_node=False)

    @classmethod
    def of(cls, network: Denoiser, model: Pair[DenoisingParams], request: Request) -> Self:
        refuse_options(request.options)
        weight = 1.0 if request.prior_weight is None else request.prior_weight
        if not isinstance(weight, jax.core.Tracer) and not 0 < weight < jnp.inf:
            raise ValueError(f"This pair needs a prior_weight above 0, got {weight}.")
        return cls(model.params, jnp.float32(weight), network, request.options.robust)

    @property
    def in_turn(self) -> bool:
        return True

    def solve(self, rows: Rows) -> Result:
        row = jax.tree.map(lambda array: array[0], rows)

        def attempt(trusted: Mask, trust: ArrayLike = 1.0) -> tuple[Unknown, Entries, Entries]:
            given = row.values, trusted, stated_deviation(row, trusted), self.prior_weight, trust
            x, deviation = solve_one(self.network, self.params, *given)
            return x, self._data_of(x), deviation

        def again(index: Array, state: tuple[Mask, Mask, tuple]) -> tuple[Mask, Mask, tuple]:
            trusted = row.mask & ~state[0]
            outcome = attempt(trusted, jnp.array(_ROBUST_TRUST)[index])
            return self._corrupt(row, *outcome[1:]), trusted, outcome

        if self.robust:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, row.mask))
            first = jnp.zeros_like(row.mask), row.mask, blank
            trusted, outcome = jax.lax.fori_loop(0, len(_ROBUST_TRUST), again, first)[1:]
        else:
            trusted, outcome = row.mask, attempt(row.mask)
        result = concluded(rows, *jax.tree.map(lambda array: array[None], (trusted, *outcome)))
        return result.replace(distrusted=rows.mask & ~trusted) if self.robust else result

    def members(self, rows: Rows, result: Result, count: int, key: Array) -> tuple[Array, Array]:
        """The estimate, less the error made on a like object whose truth is known.

        That is the estimate, moved a little and stirred with its mirror image, so that it holds
        what the physics cannot see (Tachella and Pereyra, AISTATS 2024). A blur hides the same
        detail wherever it is moved, so there it also gets the grain of a shrunken copy.
        """
        assert result.deviation is not None
        x, y = [], []
        plain = self.replace(robust=False)
        known = rows._replace(level=None, deviation=jnp.nan_to_num(result.deviation))
        for index in range(count):
            truth, noisy = _rehearsal(self, result, jax.random.fold_in(key, index))
            found = plain.run(known._replace(values=jnp.where(rows.mask, noisy, 0)))
            x.append(result.x + truth - found.x)
            y.append(_completions(self, x[-1]))
        return jnp.stack(x, axis=1), jnp.stack(y, axis=1)

    def _data_of(self, x: Unknown) -> Entries:
        physics = physics_of(self.params)
        return in_parts(physics, physics.complexity)(x)

    def _corrupt(self, row: Rows, completed: Entries, deviation: Entries) -> Mask:
        off = jnp.abs(row.values - completed) / (deviation + 1e-30)
        usual = 1.48 * jnp.nanmedian(jnp.where(row.mask, off, jnp.nan))
        wild = row.mask & (off > _CORRUPT * jnp.maximum(usual, 1))
        is_complex = physics_of(self.params).complexity.data
        return wild | wild[..., ::-1] if is_complex else wild


@jax.jit
def _completions(solver: SplittingSolver, x: Array) -> Array:
    return jax.lax.map(solver._data_of, x)


@jax.jit
def _rehearsal(solver: SplittingSolver, result: Result, key: Array) -> tuple[Array, Array]:
    """Objects like a batch's estimates, and their noisy data."""
    physics, keys = physics_of(solver.params), jax.random.split(key, 3)
    axes = [axis + 1 for axis in spatial_axes(physics.unknown_shape)]
    x = jnp.nan_to_num(result.x)
    near = jax.random.randint(keys[0], (len(axes),), -_MOVED, _MOVED + 1)
    far = jax.random.randint(keys[1], (len(axes),), -x.shape[axes[0]] // 8, x.shape[axes[0]] // 8)
    truth = jnp.roll(x, near, axes) + _STIRRED * jnp.roll(jnp.flip(x, axes), far, axes)
    truth += jax.lax.map(functools.partial(_lost_grain, solver, jax.random.fold_in(key, 3)), x)
    assert result.deviation is not None
    noise = jax.random.normal(keys[2], result.y.shape[1:]) * jnp.nan_to_num(result.deviation)
    return truth, _completions(solver, truth) + noise


def _lost_grain(solver: SplittingSolver, key: Array, x: Unknown) -> Unknown:
    """Fine detail like the estimate's coarse detail, as far as the physics blurs it away."""
    axes = spatial_axes(physics_of(solver.params).unknown_shape)

    def shrunk(image: Array, factor: int) -> Array:
        shape = [side // factor if axis in axes else side for axis, side in enumerate(image.shape)]
        return jax.image.resize(image, shape, "linear")

    small = shrunk(x, _SHRUNK)
    detail = small - jax.image.resize(shrunk(small, 2), small.shape, "linear")
    tiles = jnp.pad(
        detail, [(0, side - part) for side, part in zip(x.shape, small.shape, strict=True)], "wrap"
    )
    places, signs = jax.random.split(key)
    grain = jnp.roll(tiles, jax.random.randint(places, (len(axes),), 0, max(x.shape)), axes)
    size = jnp.abs(x) / (jnp.abs(x).max() + 1e-30)
    grain *= size * size.sum() / (jnp.sum(size**2) + 1e-30)  # Air has none.
    white = rough = jax.random.normal(signs, x.shape)
    for axis in 2 * axes:
        rough -= jnp.roll(rough, 1, axis)
    probes = jnp.stack([rough / rough.std(), white])
    seen = jax.lax.map(solver._data_of, probes)
    finest, usual = root_mean_square(seen / (jnp.abs(seen).max() + 1e-30))
    return _GRAIN * grain * jnp.clip(1 - finest / (usual + 1e-30), 0, 1)
