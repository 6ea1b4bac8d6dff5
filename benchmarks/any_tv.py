"""Total variation for any linear physics, as the rival: isotropic, in two or three dimensions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import descend
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.probing import Normal
from pair_jax.report.metrics import rre

_FACTORS = 2.0 ** np.arange(-9, 5, 0.5)  # of a pixel's noise
_THRESHOLD, _RELAXATION = 0.1, 1.8


def _slopes(x: jax.Array) -> jax.Array:
    return jnp.stack(
        [jnp.diff(x, axis=a, append=jnp.take(x, jnp.array([-1]), a)) for a in range(x.ndim)]
    )


def _slopes_adjoint(d: jax.Array) -> jax.Array:
    return -sum(jnp.diff(part, axis=a, prepend=0.0) for a, part in enumerate(d))


@jax.jit
def tv(
    physics: LinearMap,
    y: jax.Array,
    deviation: jax.Array,
    factor: float,
    steps: int,
    iterations: int = 12,
) -> jax.Array:
    """``argmin ½‖A x − y‖²_W + λ TV(x)`` by ADMM, with ``x ≥ 0`` if the physics says so.

    ``deviation`` is infinite in the gaps, and ``λ`` is ``factor`` over a pixel's noise.
    """
    usual = jnp.exp(jnp.mean(jnp.log(deviation), where=jnp.isfinite(deviation)))
    normal = Normal.of(physics, (usual / deviation) ** 2)
    descent = normal.back(y)
    x, seen = normal.solve(descent, 1e-4, 1.0, 0.03)
    threshold = _THRESHOLD * jnp.std(x)
    rough = factor * usual / threshold
    shift = rough * (0.3 if physics.nonnegative else 1e-4)

    def step(_: jax.Array, state: tuple) -> tuple:
        x, descent, slopes, values = state
        sizes = jnp.sqrt(jnp.sum(jnp.abs(slopes) ** 2, axis=0)) + 1e-30
        kept = slopes * jnp.maximum(1 - threshold / sizes, 0)
        allowed = jnp.maximum(values, 0) if physics.nonnegative else values
        pull = rough * _slopes_adjoint(2 * kept - slopes - _slopes(x))
        change, seen = normal.solve(
            descent + pull + shift * (2 * allowed - values - x), shift, rough, 0.3, iterations
        )
        x += change
        moves = _slopes(x) - kept, x - allowed
        return x, descent - seen, slopes + _RELAXATION * moves[0], values + _RELAXATION * moves[1]

    x = jax.lax.fori_loop(0, steps, step, (x, descent - seen, _slopes(x), x))[0] / normal.gain
    return jnp.maximum(x, 0) if physics.nonnegative else x


def tuned_tv(
    physics: LinearMap,
    x: np.ndarray,
    y: np.ndarray,
    deviation: np.ndarray,
    steps: int,
    tuning: int,
    factors: np.ndarray = _FACTORS,
    iterations: int = 12,
) -> np.ndarray:
    """With the weight that is best against the truth of the first ``tuning`` samples."""
    deviation = np.broadcast_to(deviation, y.shape).astype(np.float32)

    @functools.cache
    def solved(factor: float, index: int) -> np.ndarray:
        return np.asarray(tv(physics, y[index], deviation[index], factor, steps, iterations))

    def batch(factor: float, count: int) -> np.ndarray:
        return np.stack([solved(factor, index) for index in range(count)])

    return batch(descend(lambda factor: rre(batch(factor, tuning), x[:tuning]), factors), len(x))
