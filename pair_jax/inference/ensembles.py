"""Ensembles: every sample is solved again for each member, as more rows of the same batch.

All samples share the same random draws, so a result never depends on the rest of its batch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.inference.intervals import MEMBERS, with_intervals
from pair_jax.inference.memory import remembered
from pair_jax.inference.observations import Observations
from pair_jax.inference.result import Result
from pair_jax.numerics.arrays import Array, per_sample, root_mean_square
from pair_jax.numerics.batching import is_traced
from pair_jax.pair import Pair

_PRIOR_SHARE = 0.5  # of a prior deviation: more would show a refining d_x what it never trained on


class Rows(NamedTuple):
    """The arguments of `solve` that have a row for each sample."""

    values: Any
    mask: Any
    infinite: Any
    start: Any
    level: Any
    pull: Any
    jitter: Any

    @classmethod
    def of(cls, model: Pair, space: str, observed: Observations, start: Any, level: Any) -> "Rows":
        pull, jitter = (
            np.broadcast_to(np.zeros((), model.dtype), (len(observed.values), len(prior.mean)))
            for prior in (model.prior(space), model.prior("y"))
        )
        return cls(observed.values, observed.mask, observed.infinite, start, level, pull, jitter)


def as_key(key: Any) -> Array:
    """A JAX key from a key of either style, a seed, or None."""
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(key or 0)
    typed = jnp.issubdtype(jnp.asarray(key).dtype, jax.dtypes.prng_key)
    return key if typed else jax.random.wrap_key_data(key)


def check_samples(samples: Any) -> None:
    if samples is not None and (not isinstance(samples, int | np.integer) or samples < 2):
        raise ValueError(f"samples must be a whole number, 2 or more, got {samples!r}.")


def with_ensemble(
    model: Pair,
    space: str,
    run: Callable[[Rows], Result],
    rows: Rows,
    result: Result,
    samples: int,
    key: Any,
    perturb: bool,
) -> Result:
    """``result``, which ``run`` gave for ``rows``, with its ensemble and any intervals."""
    count, members, key = len(rows.values), max(samples, MEMBERS), as_key(key)
    if is_traced(model, key):
        draws = _draws(model, space, members, key)
    else:
        draws = _known_draws(model, space, members, tuple(np.asarray(_key_data(key)).tolist()))
    xp: Any = jnp if is_traced(rows, result, draws) else np
    noise, pull, jitter = (xp.tile(xp.asarray(d), (count,) + (1,) * (d.ndim - 1)) for d in draws)
    repeated = jax.tree.map(lambda array: xp.repeat(array, members, axis=0), rows)
    repeated = repeated._replace(jitter=jitter)
    if perturb:
        scale = model.data_scaling.scale
        deviation = xp.asarray(result.noise * root_mean_square(result.y / scale) * scale)
        noise *= per_sample(xp.repeat(xp.nan_to_num(deviation), members), noise) * repeated.mask
        repeated = repeated._replace(values=repeated.values + noise, pull=_PRIOR_SHARE * pull)
    ensemble = run(repeated)
    x, y = (array.reshape(count, members, *array.shape[1:]) for array in (ensemble.x, ensemble.y))
    result = result.replace(samples=x, y_samples=y[:, :samples] if samples < members else y)
    if perturb and "intervals" in model.calibration:
        result = with_intervals(model, result, rows.mask)
    return result.replace(samples=x[:, :samples])


def _key_data(key: Array) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(key)


@remembered
def _known_draws(model: Pair, space: str, members: int, key: tuple[int, ...]) -> Any:
    data = jnp.array(key[:2], np.uint32)
    return jax.device_get(_draws(model, space, members, jax.random.wrap_key_data(data)))


def _draws(model: Pair, space: str, members: int, key: Array) -> tuple[Array, Array, Array]:
    """Standard noise on the data, a move of the prior's mean, and standard noise on the start."""
    prior = model.prior(space)
    shapes = model.data_shape, prior.mean.shape, model.prior("y").mean.shape

    def member(index: Array) -> list[Array]:
        keys = jax.random.split(jax.random.fold_in(key, index), 3)
        return [jax.random.normal(k, s, model.dtype) for k, s in zip(keys, shapes, strict=True)]

    noise, normal, jitter = jax.jit(jax.vmap(member))(np.arange(members))
    return noise, prior.deviations(normal), jitter
