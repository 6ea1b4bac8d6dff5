"""Filtered backprojection."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.projector import Projector
from pair_jax.ct.projector import projector as projector_of
from pair_jax.ct.resampling import to_parallel
from pair_jax.inference.observations import observe
from pair_jax.numerics.arrays import Array, matmul
from pair_jax.numerics.batching import in_batches

# Of the typical gap: the edge of a missing wedge must not stand in for all of it.
_WIDEST_SHARE = 3.0


def fbp(
    projector: Projector, y: ArrayLike, mask: ArrayLike | None = None, *, window: str = "hann"
) -> Array:
    """Filtered backprojection of one sinogram or a batch (Kak and Slaney, chapter 3).

    Each measured angle counts for the arc that is nearest to it. Gaps within a projection are
    filled by linear interpolation. A fan beam is first sorted into parallel rays, on the host.

    Args:
        window: ``"hann"`` damps noise; ``"ramp"`` is the plain filter, for clean data.
    """
    if window not in ("hann", "ramp"):
        raise ValueError(f"window must be 'hann' or 'ramp', got {window!r}.")
    observed = observe(y, mask, projector.geometry.sinogram_shape, np.float32)
    if projector.geometry.source_distance:
        gapped = np.where(observed.mask, observed.values, np.nan)
        parallel, geometry = to_parallel(gapped, projector.geometry)
        return observed.as_given(fbp(projector_of(geometry), parallel, window=window))
    kernel = _filter_matrix(projector.geometry, window)
    backproject = functools.partial(_fbp, projector, kernel)
    return observed.as_given(in_batches(backproject, observed.values, observed.mask))


def _filter_matrix(geometry: Geometry, window: str) -> np.ndarray:
    """The ramp filter, sampled in space so that it has no bias at zero frequency."""

    def ramp(lag: np.ndarray) -> np.ndarray:
        return np.where(lag == 0, 0.25, -(lag % 2) / (np.pi * np.where(lag == 0, 1, lag)) ** 2)

    lag = np.subtract.outer(np.arange(geometry.rays), np.arange(geometry.rays))
    kernel = ramp(lag) if window == "ramp" else (ramp(lag - 1) + 2 * ramp(lag) + ramp(lag + 1)) / 4
    # The adjoint weighs a pixel by its area over the ray spacing, which cancels the filter's.
    return (kernel / geometry.pixel_size**2).astype(np.float32)


@jax.jit
def _fbp(projector: Projector, kernel: Array, y: Array, mask: Array) -> Array:
    angles = np.deg2rad(projector.geometry.angles) % np.pi
    arcs = jax.vmap(functools.partial(_arcs, angles))(mask.any(axis=1))
    image = projector.adjoint(matmul(kernel, _fill_rays(y, mask)) * arcs[:, None])
    return image * _in_view(projector.geometry)


def _in_view(geometry: Geometry) -> np.ndarray:
    """Beyond the detector's reach, the filter's negative tails are lost and pixels would glow."""
    axis = (np.arange(geometry.size) - (geometry.size - 1) / 2) * geometry.pixel_size
    reach = np.abs(geometry.ray_positions()).max() + geometry.ray_spacing / 2
    return np.hypot(axis[:, None], axis) <= reach


def _arcs(angles: np.ndarray, measured: Array) -> Array:
    """Half the gap to the measured neighbour on each side, scaled to add up to π."""
    ahead = (angles[None, :] - angles[:, None]) % np.pi
    same = np.minimum(ahead, np.pi - ahead) < 1e-6
    distinct = measured[None, :] & ~same
    gaps = jnp.stack([jnp.where(distinct, side, np.pi).min(axis=1) for side in (ahead, ahead.T)])
    typical = jnp.nanmedian(jnp.where(measured, gaps.max(axis=0), jnp.nan))
    arcs = jnp.minimum(gaps, _WIDEST_SHARE * typical).sum(axis=0) * measured
    arcs /= jnp.maximum(jnp.sum(same & measured, axis=1), 1)
    return np.pi * arcs / arcs.sum()


def _fill_rays(y: Array, mask: Array) -> Array:
    last = y.shape[1] - 1
    ray = jnp.arange(last + 1)[:, None]
    before = jax.lax.cummax(jnp.where(mask, ray, 0), axis=1)
    after = jax.lax.cummin(jnp.where(mask, ray, last), axis=1, reverse=True)
    low, high = (jnp.take_along_axis(y, index, axis=1) for index in (before, after))
    return low + (high - low) * (ray - before) / jnp.maximum(after - before, 1)
