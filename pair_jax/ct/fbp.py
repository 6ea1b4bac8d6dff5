"""Filtered backprojection."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float

from pair_jax.core.observations import observe
from pair_jax.ct.cone import Cone
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.planes import Plane, plane
from pair_jax.ct.projector import Projector
from pair_jax.ct.projector import projector as projector_of
from pair_jax.ct.resampling import to_parallel
from pair_jax.ct.view import View
from pair_jax.numerics.arrays import AnyArray
from pair_jax.numerics.batching import each_sample, is_traced, namespace

Sinograms = Float[Array, "batch rays angles"]

# Of the typical gap: the edge of a missing wedge must not stand in for all of it.
_WIDEST_SHARE = 3.0
_COARSEST_RAYS = 1.25  # in pixels: past this, a matrix's transpose misses the pixels between rays


def fbp(
    projector: Projector,
    y: Float[ArrayLike, "*batch rays angles"],
    mask: Bool[ArrayLike, "..."] | None = None,
    *,
    window: str = "hann",
) -> Float[Array, "*batch size size"]:
    """Filtered backprojection, ``x = Aᵀ F⁻¹ |f| F y`` (Kak and Slaney, chapter 3).

    Each measured angle counts for the arc that is nearest to it. Gaps within a projection are
    filled by linear interpolation. A fan beam is first sorted into parallel rays, on the host. With
    a detector far to one side, the two halves of a full turn are blended where they overlap.

    Args:
        y: One sinogram or a batch. NaN means missing.
        mask: True where measured.
        window: ``"hann"`` damps noise; ``"ramp"`` is the plain filter, for clean data.

    Examples:
        >>> scanner = projector_of(Geometry(size=16, rays=24))
        >>> round(float(fbp(scanner, scanner(np.ones((16, 16))))[8, 8]), 1)
        1.0
    """
    geometry = projector.geometry
    if isinstance(geometry, Cone):
        raise TypeError("fbp takes the projector of a slice. For a cone beam, use fdk.")
    observed = observe(y, mask, geometry.sinogram_shape, np.float32)
    if geometry.source_distance:
        gapped = np.where(observed.mask, observed.values, np.nan)
        parallel, geometry = to_parallel(gapped, geometry)
        projector = projector_of(geometry, matrix_free=projector.matrix_free or None)
        return observed.as_given(fbp(projector, parallel, window=window))
    if geometry.is_half_field:
        projector = projector_of(geometry.centred(), matrix_free=True)
    elif geometry.ray_spacing > _COARSEST_RAYS * geometry.pixel_size:
        projector = projector_of(geometry, matrix_free=True)
    values, seen = observed.values, observed.mask
    xp, turn = namespace(values, seen), 2 * np.pi if geometry.is_half_field else np.pi
    arcs = view_arcs(np.deg2rad(geometry.angles), turn, seen.any(axis=1))
    if xp is not np or (seen.any(axis=1) != seen.all(axis=1)).any():
        values = fill_rays(values, seen)
    if geometry.is_half_field:
        values = _blended(geometry, values, projector.geometry.rays)
    values, geometry = values * arcs[:, None].astype(np.float32), projector.geometry
    operator = plane(geometry) if projector.matrix_free else projector
    values = xp.pad(values, [(0, 0), (0, 0), (0, operator.data_shape[1] - values.shape[2])])
    # Beyond the detector's reach, the filter's negative tails are lost and pixels would glow.
    view = View.of(geometry)
    reach = view.distances.max() + np.float32(geometry.ray_spacing / geometry.pixel_size / 2)
    return observed.as_given(_Filter(operator, ramp_filter(geometry, window), view, reach)(values))


class _Filter(struct.PyTreeNode):
    operator: Plane | Projector
    response: Float[np.ndarray, " frequencies"]
    view: View
    reach: ArrayLike

    @each_sample
    def __call__(self, y: Array) -> Array:
        spectrum = jnp.fft.rfft(y.T, 2 * len(self.response) - 2) * self.response
        x = self.operator.adjoint(jnp.fft.irfft(spectrum)[:, : len(y)].T)
        is_seen = self.view.radii(self.operator.unknown_shape) <= self.reach
        return jnp.where(is_seen | jnp.isnan(x), x, 0)  # A slice with no data is NaN throughout.


def ramp(lag: np.ndarray) -> np.ndarray:
    return np.where(lag == 0, 0.25, -(lag % 2) / (np.pi * np.where(lag == 0, 1, lag)) ** 2)


def ramp_filter(geometry: Geometry, window: str) -> Float[np.ndarray, " frequencies"]:
    """The ramp filter, sampled in space so that it has no bias at zero frequency."""
    if window not in ("hann", "ramp"):
        raise ValueError(f"window must be 'hann' or 'ramp', got {window!r}.")

    half = scipy.fft.next_fast_len(geometry.rays, real=True)
    lag = np.fft.ifftshift(np.arange(-half, half))
    kernel = ramp(lag) if window == "ramp" else (ramp(lag - 1) + 2 * ramp(lag) + ramp(lag + 1)) / 4
    # The adjoint weighs a pixel by its area over the ray spacing, which cancels the filter's.
    return (np.fft.rfft(kernel).real / geometry.pixel_size**2).astype(np.float32)


def _blended(geometry: Geometry, y: Sinograms, rays: int) -> Sinograms:
    """Fades out at the cut edge, and counts twice what is seen once (Wang, Med. Phys. 29:1634)."""
    places = geometry.ray_positions() * np.sign(geometry.offset)
    overlap = max(-places.min(), 0) + geometry.ray_spacing / 2
    weights = 1 + np.sin(np.pi / 2 * np.clip(places / overlap, -1, 1))
    padding = (rays - geometry.rays, 0)[:: 1 if geometry.offset > 0 else -1]
    return namespace(y).pad(y * weights[:, None].astype(np.float32), [(0, 0), padding, (0, 0)])


def view_arcs(
    angles: Float[np.ndarray, " angles"], turn: float, measured: Bool[AnyArray, "*batch angles"]
) -> Float[Array, "*batch angles"]:
    """Half the gap to the measured neighbour on each side, scaled to add up to π."""
    distinct, which = np.unique(np.round(angles / turn, 7) % 1, return_inverse=True)
    xp, size, order = namespace(measured), len(distinct), np.argsort(which, kind="stable")
    ends = np.searchsorted(which[order], np.arange(size), "right") - 1
    counts = xp.diff(xp.cumsum(xp.asarray(measured)[..., order], -1)[..., ends], axis=-1, prepend=0)
    ring, seen = np.float32(np.add.outer([-1, 0, 1], distinct).ravel()), xp.tile(counts > 0, 3)
    before = _running_most(xp.where(seen, ring, -2), -1)[..., which + size - 1]
    after = -_running_most(xp.where(seen, -ring, -3)[..., ::-1], -1)[..., 2 * size - 2 - which]
    here = np.float32(distinct[which])
    gaps, is_blind = xp.stack([here - before, after - here]), ~xp.any(measured, -1, keepdims=True)
    widest = xp.where(measured | is_blind, gaps.max(axis=0), np.nan)
    arcs = xp.minimum(gaps, _WIDEST_SHARE * xp.nanmedian(widest, axis=-1, keepdims=True))
    arcs = arcs.sum(axis=0) * measured / xp.maximum(counts[..., which], 1)
    return np.pi * arcs / xp.where(is_blind, np.nan, arcs.sum(axis=-1, keepdims=True))


def _running_most(values: AnyArray, axis: int) -> Array:
    if is_traced(values):
        return jax.lax.cummax(jnp.asarray(values), axis % values.ndim)
    return cast(Array, np.maximum.accumulate(values, axis))


def fill_rays(y: AnyArray, mask: Bool[AnyArray, "batch rays angles"]) -> Sinograms:
    xp, last = namespace(y, mask), y.shape[1] - 1
    ray = np.arange(last + 1, dtype=np.int32)[:, None]
    before = _running_most(xp.where(mask, ray, 0), 1)
    after = -_running_most(xp.where(mask, -ray, -last)[:, ::-1], 1)[:, ::-1]
    low, high = (xp.take_along_axis(y, index, axis=1) for index in (before, after))
    return low + (high - low) * ((ray - before) / xp.maximum(after - before, 1)).astype(y.dtype)
