"""Ensembles: every sample is solved again for each member, as more rows of the same batch.

All samples share the same random draws, so a result never depends on the rest of its batch.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pair_jax import limits
from pair_jax.core.observations import Observations
from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.core.solver import Rows, Solver
from pair_jax.inference.memory import remembered
from pair_jax.numerics.arrays import Array, Shape, per_sample, root_mean_square
from pair_jax.numerics.batching import is_traced, resident
from pair_jax.numerics.devices import device_memory

MEMBERS = 4
"""The intervals rest on this many members, so that they do not depend on the ensemble's size."""
Key = Array | int | None
_PRIOR_SHARE = 0.5  # of a prior deviation: more would show a refining d_x what it never trained on


def as_key(key: Key) -> Array:
    """A JAX key from a key of either style, a seed, or None."""
    if key is None or isinstance(key, int | np.integer):
        if not -(2**63) <= (key or 0) < 2**63:
            limits.check("seed", key)
        return jax.random.key(key or 0)
    typed = jnp.issubdtype(jnp.asarray(key).dtype, jax.dtypes.prng_key)
    return key if typed else jax.random.wrap_key_data(key)


def check_samples(samples: int | None, model: Pair, observed: Observations) -> None:
    if samples is not None:
        limits.check("samples", samples)
        # Each member has its data, their noise, its estimate and its completed data.
        each = 4 * (
            math.prod(model.unknown_shape) * len(observed.values) + 3 * observed.values.size
        )
        limits.require_memory(
            each * int(samples),
            f"Ensembles of {samples:,}",
            "Ask for fewer samples",
            device_memory(),
        )


def with_ensemble(
    model: Pair,
    space: str,
    solver: Solver,
    rows: Rows,
    result: Result,
    samples: int,
    key: Key,
    perturb: bool,
) -> Result:
    """``result``, which ``solver`` gave for ``rows``, with its ensemble and any intervals."""
    members, key = max(samples, MEMBERS), as_key(key)
    trusted = (
        rows if result.distrusted is None else rows._replace(mask=rows.mask & ~result.distrusted)
    )
    own = solver.members(trusted, result, members, key)
    x, y = own or _solved_again(model, space, solver, rows, result, members, key, perturb)
    if own:
        x, y = (jnp.where(per_sample(result.ok, array), array, jnp.nan) for array in own)
    result = result.replace(samples=x, y_samples=y[:, :samples] if samples < members else y)
    if perturb:
        result = model.calibration.with_intervals(model, result, rows.mask)
    result = result.replace(samples=x[:, :samples])
    return model.support.sampled(result) if model.support else result


def _solved_again(
    model: Pair,
    space: str,
    solver: Solver,
    rows: Rows,
    result: Result,
    members: int,
    key: Array,
    perturb: bool,
) -> tuple[Array, Array]:
    count, shape = len(rows.values), rows.values.shape[1:]
    if is_traced(model, key):
        draws = _draws(model, space, shape, members, key)
    else:
        draws = _known_draws(
            model, space, shape, members, tuple(np.asarray(_key_data(key)).tolist())
        )
    xp = resident(rows, result, draws)
    noise, pull, jitter = jax.tree.map(
        lambda draw: xp.tile(xp.asarray(draw), (count,) + (1,) * (draw.ndim - 1)), draws
    )
    repeated = jax.tree.map(lambda array: xp.repeat(array, members, axis=0), rows)
    repeated = repeated._replace(jitter=jitter)
    if perturb:
        deviation = result.deviation if rows.deviation is None else rows.deviation
        if deviation is None:
            scale = model.data_scaling.scale
            deviation = per_sample(result.noise * root_mean_square(result.y / scale) * scale, noise)
        noise *= xp.repeat(xp.nan_to_num(xp.asarray(deviation)), members, axis=0) * repeated.mask
        repeated = repeated._replace(values=repeated.values + noise, pull=pull)
    ensemble = solver.run(repeated)
    x, y = (array.reshape(count, members, *array.shape[1:]) for array in (ensemble.x, ensemble.y))
    return x, y


def _key_data(key: Array) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(key)


@remembered
def _known_draws(
    model: Pair, space: str, shape: Shape, members: int, key: tuple[int, ...]
) -> PyTree:
    data = jnp.array(key[:2], np.uint32)
    return jax.device_get(_draws(model, space, shape, members, jax.random.wrap_key_data(data)))


def _draws(model: Pair, space: str, shape: Shape, members: int, key: Array) -> PyTree:
    """Standard noise on the data, a move of the prior's mean, and standard noise on the start."""
    shapes = [shape, *(model.prior(name).mean.shape for name in (space, "y") if model.priors)]

    def member(index: Array) -> list[Array]:
        keys = jax.random.split(jax.random.fold_in(key, index), 3)
        return [jax.random.normal(k, s, model.dtype) for k, s in zip(keys, shapes, strict=False)]

    noise, *latent = jax.jit(jax.vmap(member))(np.arange(members))
    if not latent:
        return noise, None, None
    return noise, _PRIOR_SHARE * model.prior(space).deviations(latent[0]), latent[1]
