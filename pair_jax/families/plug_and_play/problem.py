"""One sample's weighted least squares, in units in which nothing overflows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from pair_jax.numerics.arrays import Scalar
from pair_jax.numerics.linear_maps import LinearMap, Measurement, Unknown
from pair_jax.numerics.noise import edge_error
from pair_jax.numerics.probing import Normal

_START_ROUGHNESS, _START_TOLERANCE = (100.0, 1.0), 0.05
_LEAST_NOISE = 0.01  # of the object's contrast


class Problem(NamedTuple):
    """``scale`` turns an unknown back into the data's units.

    Attributes:
        usual: The deviation of an entry of weight 1.
        counted: The share of the variance that is noise. The rest is what voxels cannot model.
        deviation: Of each entry of ``y``, also of those that are left out and have no weight.
        start: A smooth estimate, with ``descent``, its ``AᴴW(y − A x)``.
    """

    normal: Normal
    y: Measurement
    scale: Scalar
    usual: Scalar
    counted: Scalar
    deviation: Float[Array, "*data"]
    start: Unknown
    descent: Unknown
    contrast: Scalar

    def noise(self, factor: ArrayLike = 1.0) -> Scalar:
        """What the data leave in the unknown, were their deviations ``factor`` times as large."""
        seen = factor * self.usual / self.normal.strength**0.5
        return jnp.maximum(seen, _LEAST_NOISE * self.contrast)


def posed(
    physics: LinearMap,
    y: Measurement,
    deviation: Float[Array, "*data"],
    shown: Bool[Array, "*data"],
) -> Problem:
    """``deviation`` is of each part of each entry, and infinite in the gaps. Only ``shown`` count.

    Voxels cannot model a ray that grazes an edge, so line integrals get their `edge_error` as
    further noise.
    """
    y = jnp.where(jnp.isfinite(deviation), y, 0)
    unit = jnp.abs(y).max() + jnp.finfo(jnp.float32).tiny
    y, deviation = y / unit, jnp.maximum(deviation / unit, 1e-6)
    even = jnp.where(shown, deviation, jnp.inf)
    if physics.counts_photons:
        even = jnp.hypot(even, edge_error(y, even))
    counted, logs = jnp.mean((deviation / even) ** 2, where=shown), jnp.log(even)
    usual = jnp.exp(jnp.mean(logs, where=shown))
    # Entries far more exact than the rest would take all of the effort, and add nothing.
    normal = Normal.of(physics, jnp.minimum((usual * jnp.exp(-logs)) ** 2, 30))
    start, descent = _smooth_start(normal, y)
    contrast = contrast_of(start) + 1e-12
    return Problem(
        normal, y, unit / normal.gain, usual, counted, deviation, start, descent, contrast
    )


def contrast_of(x: Unknown) -> Scalar:
    """The deviation of its values, or of a complex unknown's magnitudes about zero."""
    return jnp.sqrt(jnp.mean(jnp.abs(x) ** 2) / 2) if jnp.iscomplexobj(x) else jnp.std(x)


def _smooth_start(normal: Normal, y: Measurement) -> tuple[Unknown, Unknown]:
    """An estimate, and its ``AᴴW(y − A x)``. The first, very smooth one fills wide gaps."""

    def once(index: Array, state: tuple[Unknown, Unknown]) -> tuple[Unknown, Unknown]:
        x, descent = state
        step, seen = normal.solve(
            descent, 1e-4, jnp.array(_START_ROUGHNESS)[index], _START_TOLERANCE
        )
        return x + step, descent - seen

    descent = normal.back(y)
    x, descent = jax.lax.fori_loop(0, 2, once, (jnp.zeros_like(descent), descent))
    return x, descent
