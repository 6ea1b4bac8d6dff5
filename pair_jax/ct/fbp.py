"""Filtered backprojection."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Bool, Float

from pair_jax.core.observations import observe
from pair_jax.ct.cone import Cone
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.projector import Projector
from pair_jax.ct.projector import projector as projector_of
from pair_jax.ct.resampling import to_parallel
from pair_jax.ct.view import radii
from pair_jax.numerics.batching import BATCH_SIZE, in_batches

Sinograms = Float[Array, "batch rays angles"]

# Of the typical gap: the edge of a missing wedge must not stand in for all of it.
_WIDEST_SHARE = 3.0
_COARSEST_RAYS = 1.25  # in pixels: past this, a matrix's transpose misses the pixels between rays
_ENTRIES_AT_ONCE = 2**22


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
    response = ramp_filter(projector.geometry, window)
    backproject = functools.partial(_fbp, projector, _Scan(geometry), response)
    size = int(np.clip(_ENTRIES_AT_ONCE // observed.values[0].size, 1, BATCH_SIZE))
    return observed.as_given(in_batches(backproject, observed.values, observed.mask, size=size))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Scan:
    geometry: Geometry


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


@jax.jit
def _fbp(
    projector: Projector,
    scan: _Scan,
    response: Float[Array, " frequencies"],
    y: Sinograms,
    mask: Bool[Array, "batch rays angles"],
) -> Float[Array, "batch size size"]:
    geometry, y = scan.geometry, fill_rays(y, mask)
    if geometry.is_half_field:
        y = _blended(geometry, y, projector.geometry.rays)
    turn = 2 * np.pi if geometry.is_half_field else np.pi
    arcs = jax.vmap(functools.partial(view_arcs, np.deg2rad(geometry.angles), turn))(
        mask.any(axis=1)
    )
    spectrum = jnp.fft.rfft(y, 2 * len(response) - 2, axis=1) * response[:, None]
    filtered = jnp.fft.irfft(spectrum, axis=1)[:, : y.shape[1]]
    return projector.adjoint(filtered * arcs[:, None]) * _in_view(projector.geometry)


def _blended(geometry: Geometry, y: Sinograms, rays: int) -> Sinograms:
    """Fades out at the cut edge, and counts twice what is seen once (Wang, Med. Phys. 29:1634)."""
    places = geometry.ray_positions() * np.sign(geometry.offset)
    overlap = max(-places.min(), 0) + geometry.ray_spacing / 2
    weights = 1 + np.sin(np.pi / 2 * np.clip(places / overlap, -1, 1))
    padding = (rays - geometry.rays, 0)[:: 1 if geometry.offset > 0 else -1]
    return jnp.pad(y * weights[:, None].astype(np.float32), [(0, 0), padding, (0, 0)])


def _in_view(geometry: Geometry) -> Bool[Array, "size size"]:
    """Beyond the detector's reach, the filter's negative tails are lost and pixels would glow."""
    reach = np.abs(geometry.ray_positions()).max() + geometry.ray_spacing / 2
    return radii(geometry) * geometry.pixel_size <= reach


def view_arcs(
    angles: Float[np.ndarray, " angles"], turn: float, measured: Bool[Array, " angles"]
) -> Float[Array, " angles"]:
    """Half the gap to the measured neighbour on each side, scaled to add up to π."""
    distinct, which = np.unique(np.round(angles / turn, 7) % 1, return_inverse=True)
    counts = jnp.zeros(len(distinct), np.float32).at[which].add(measured)
    ring, seen = np.float32(np.add.outer([-1, 0, 1], distinct).ravel()), jnp.tile(counts > 0, 3)
    before = jax.lax.cummax(jnp.where(seen, ring, -2))[which + len(distinct) - 1]
    after = jax.lax.cummin(jnp.where(seen, ring, 3), reverse=True)[which + len(distinct) + 1]
    here = np.float32(distinct[which])
    gaps = jnp.stack([here - before, after - here])
    typical = jnp.nanmedian(jnp.where(measured, gaps.max(axis=0), jnp.nan))
    arcs = jnp.minimum(gaps, _WIDEST_SHARE * typical).sum(axis=0) * measured
    arcs /= jnp.maximum(counts[which], 1)
    return np.pi * arcs / arcs.sum()


def fill_rays(y: Sinograms, mask: Bool[Array, "batch rays angles"]) -> Sinograms:
    last = y.shape[1] - 1
    ray = jnp.arange(last + 1)[:, None]
    before = jax.lax.cummax(jnp.where(mask, ray, 0), axis=1)
    after = jax.lax.cummin(jnp.where(mask, ray, last), axis=1, reverse=True)
    low, high = (jnp.take_along_axis(y, index, axis=1) for index in (before, after))
    return low + (high - low) * (ray - before) / jnp.maximum(after - before, 1)
