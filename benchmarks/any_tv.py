"""Total variation for any linear physics, as the rival: isotropic, in two or three dimensions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import descend
from pair_jax.numerics.differences import differences, differences_adjoint
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.probing import Normal
from pair_jax.numerics.total_variation import SHRINKAGE, admm
from pair_jax.report.metrics import rre

_FACTORS = 2.0 ** np.arange(-9, 5, 0.5)  # of a pixel's noise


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
    threshold = SHRINKAGE * jnp.std(x)
    rough = factor * usual / threshold
    shift = rough * (0.3 if physics.nonnegative else 1e-4)

    axes = tuple(range(x.ndim))

    def update(x: jax.Array, descent: jax.Array, slopes: jax.Array, values: jax.Array) -> tuple:
        pull = rough * differences_adjoint(slopes - differences(x, axes), axes)
        pull += shift * (values - x)
        change, seen = normal.solve(descent + pull, shift, rough, 0.3, iterations)
        return x + change, descent - seen

    x, _ = admm(
        update,
        x,
        descent - seen,
        threshold=threshold,
        project=lambda x: jnp.maximum(x, 0) if physics.nonnegative else x,
        iterations=steps,
        axes=axes,
    )
    return x / normal.gain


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
