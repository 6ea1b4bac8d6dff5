"""Whether a residual shows a fault that spoils the image, or only what every real instrument adds.

No measured residual is white. So each score is a misfit that noise cannot explain, over the most
that the signal can bear, and a sample is flagged where one of them passes 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pair_jax.numerics.arrays import Entries, Mask, Scalar
from pair_jax.numerics.noise import typical_size

_BLUR = 2.0  # rays: finer misses are mostly the detector's own blur
_EDGES = 0.13  # of the slopes in a sinogram, which beam hardening, scatter and gains stay below
_SHIFT, _SHIFTED_SHARE = 0.3, 0.001  # rays, or of all rays if that is more
_SIGNAL = 0.03  # of the spread of other data
_LOST = 0.7  # of the data
_CHANCE = 3.0  # times what noise gives in the mean
_FEWEST = 64  # steps between neighbours, to tell the noise by


class Harm(NamedTuple):
    """What is left unexplained of the data's structure, of each view's place, and of them all."""

    inconsistency: Scalar
    misalignment: Scalar
    erasure: Scalar


def harm_in_views(y: Entries, completed: Entries, mask: Mask, deviation: Entries) -> Harm:
    """For line integrals, whose last axes are rays and views."""
    y, completed, deviation = _in_range(y, completed, mask, deviation)
    # Noise is independent from view to view, so a product of neighbours holds none of it.
    order = jnp.argsort(~mask.reshape(-1, mask.shape[-1]).any(axis=0), stable=True)
    y, completed, mask, deviation = (
        a.reshape(-1, *a.shape[-2:])[..., order] for a in (y, completed, mask, deviation)
    )

    def shared(values: Array) -> Scalar:
        return jnp.sum(values[..., 1:] * values[..., :-1], where=mask[..., 1:])

    residual, noise = mask * (y - completed), jnp.sum(deviation**2)
    misses, slopes = mask * _filtered(residual, 1), mask * _filtered(completed, 1)
    # What a ray misses in every view is its own gain.
    misses -= mask * misses.sum(axis=-1, keepdims=True) / (mask.sum(-1, keepdims=True) + 1e-9)
    chance = _CHANCE * jnp.sum(misses**2) * (2 * _BLUR / (mask.sum() + 1)) ** 0.5
    inconsistency = shared(misses) / (_EDGES**2 * jnp.sum(slopes**2) + chance + noise / 200)

    # A view that is out of place misses by its own slope, times the shift.
    steepness = jnp.sum(slopes**2, axis=(0, 1)) + 1e-30
    shifted = jnp.sum(_filtered(residual, 0) * slopes, axis=(0, 1)) ** 2 / steepness
    by_noise = jnp.sum((deviation * slopes) ** 2, axis=(0, 1)) / steepness
    shift = max(_SHIFT, _SHIFTED_SHARE * y.shape[1])
    misalignment = shifted.sum() / (shift**2 * steepness.sum() + _CHANCE * by_noise.sum())

    erasure = shared(residual) / (_LOST**2 * jnp.abs(shared(y)) + noise)
    return _rooted(inconsistency, misalignment, erasure)


def harm_in_entries(y: Entries, completed: Entries, mask: Mask, deviation: Entries) -> Harm:
    """For any data. Noise is what the residual has all over, from one entry to the next."""
    y, completed, deviation = _in_range(y, completed, mask, deviation)
    residual = mask * (y - completed)
    misses = residual / jnp.maximum(deviation, 1e-7)
    level = typical_size(misses.ravel(), mask.ravel())
    for axis in range(y.ndim):
        both = (jnp.delete(mask, 0, axis) & jnp.delete(mask, -1, axis)).ravel()
        steps = typical_size(jnp.diff(misses, axis=axis).ravel() / 2**0.5, both)
        level = jnp.where(both.sum() < _FEWEST, level, jnp.minimum(level, steps))
    noise, left = level**2 * jnp.sum(deviation**2), jnp.sum(residual**2)
    signal = mask.sum() * jnp.var(y, where=mask) + 1e-6 * jnp.sum(y**2) + 1e-30
    inconsistency = (left - noise) / (_SIGNAL**2 * signal + noise / 2)
    return _rooted(inconsistency, jnp.zeros_like(left), left / (_LOST**2 * signal))


def _in_range(y: Entries, completed: Entries, mask: Mask, deviation: Entries) -> list[Entries]:
    y, deviation = jnp.where(mask, y, 0), jnp.where(mask, deviation, 0)
    unit = jnp.abs(y).max() + jnp.finfo(y.dtype).tiny
    return [values / unit for values in (y, completed, deviation)]


def _rooted(*squares: Scalar) -> Harm:
    return Harm(*(jnp.sqrt(jnp.maximum(jnp.nan_to_num(square), 0)) for square in squares))


def _filtered(y: Float[Array, "rows rays views"], order: int) -> Float[Array, "rows rays views"]:
    """Blurred along the rays, or with ``order`` 1 the slope of that."""
    places = np.arange(-(reach := round(3 * _BLUR)), reach + 1)
    kernel = np.exp(-((places / _BLUR) ** 2) / 2)
    kernel *= (places / _BLUR**2) ** order / kernel.sum()
    padded = jnp.pad(y, [(0, 0), (reach, reach), (0, 0)], "edge")
    parts = (jax.lax.slice_in_dim(padded, k, k + y.shape[1], axis=1) for k in range(len(kernel)))
    return sum((float(w) * part for w, part in zip(kernel, parts, strict=True)), jnp.zeros_like(y))
