"""Filtered backprojection for a cone beam."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from pair_jax.core.observations import observe
from pair_jax.ct.cone import Cone, ConeProjector, Projections, Volume
from pair_jax.ct.fbp import fill_rays, ramp_filter, view_arcs
from pair_jax.numerics.batching import in_batches

_FEATHER = np.radians(15)  # over which the views fade in at each end of a short scan


def fdk(
    projector: ConeProjector,
    y: Float[ArrayLike, "*batch rows rays angles"],
    mask: Bool[ArrayLike, "..."] | None = None,
    *,
    window: str = "hann",
) -> Float[Array, "*batch slices size size"]:
    """The method of Feldkamp, Davis and Kress (J. Opt. Soc. Am. A 1:612, 1984).

    A ray that is measured from both of its ends is shared smoothly between them, which serves short
    scans and offset detectors. Gaps within a row are filled by linear interpolation.

    Args:
        y: One scan or a batch. NaN means missing.
        mask: True where measured.
        window: ``"hann"`` damps noise; ``"ramp"`` is the plain filter, for clean data.

    Examples:
        >>> cone = Cone(size=16, rays=32, angles=range(0, 360, 4), source_distance=60)
        >>> scanner = ConeProjector(cone)
        >>> round(float(fdk(scanner, scanner(np.ones((16, 16, 16))))[8, 8, 8]), 1)
        1.0
    """
    if not isinstance(cone := projector.geometry, Cone):
        raise TypeError("fdk takes the projector of a Cone. For a slice, use fbp.")
    observed = observe(y, mask, cone.projections_shape, np.float32)
    wide = cone.centred()
    # The filter's own scale is that of a slice's adjoint. This one is for a sum over the views.
    response = (
        ramp_filter(wide, window) * cone.pixel_size**2 * cone.magnification / cone.ray_spacing
    )
    solve = functools.partial(_fdk, ConeProjector(cone), response.astype(np.float32))
    return observed.as_given(in_batches(solve, observed.values, observed.mask, size=1))


@jax.jit
def _fdk(
    projector: ConeProjector, response: Float[Array, " frequencies"], y: Array, mask: Array
) -> Float[Array, "1 slices size size"]:
    cone, wide = projector.geometry, projector.geometry.centred()
    assert cone.source_distance
    slopes = np.hypot(cone.row_positions()[:, None], cone.ray_positions()) / cone.source_distance
    shares, span = _shares(cone)
    arcs = view_arcs(np.radians(cone.angles), 2 * np.pi, mask[0].any(axis=(0, 1))) * span / np.pi
    weighted = (
        fill_rays(y[0], mask[0]) * shares * arcs / np.hypot(1, slopes)[..., None].astype("f4")
    )
    padding = (wide.rays - cone.rays, 0)[:: 1 if cone.offset > 0 else -1]
    weighted = jnp.pad(weighted, [(0, 0), padding, (0, 0)])
    spectrum = jnp.fft.rfft(weighted, 2 * len(response) - 2, axis=1) * response[:, None]
    filtered = jnp.fft.irfft(spectrum, axis=1)[:, : wide.rays]
    return _smeared(dataclasses.replace(cone, rays=wide.rays, offset=wide.offset), filtered)[None]


def _shares(cone: Cone) -> tuple[Float[np.ndarray, "rays angles"], float]:
    """Each ray's share of its line, and the arc that all views stand for."""
    places, angles = cone.ray_positions()[:, None], np.radians(cone.angles) % (2 * np.pi)
    ordered = np.unique(angles)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    step = np.median(gaps)
    first = ordered[(gaps.argmax() + 1) % len(gaps)] - step / 2
    span = 2 * np.pi - gaps.max() + step if gaps.max() > 3 * step else 2 * np.pi
    edges = places.min() - 1e-3 * cone.ray_spacing, places.max() + 1e-3 * cone.ray_spacing

    def trust(angle: np.ndarray, place: np.ndarray) -> np.ndarray:
        turned = (angle - first) % (2 * np.pi)
        ends = np.minimum(turned, span - turned) / _FEATHER if span < 2 * np.pi else 1 + 0 * turned
        rim = np.minimum(place - edges[0], edges[1] - place) / max(min(-edges[0], edges[1]), 1e-30)
        rim = rim if cone.is_half_field else np.ones_like(rim)
        return np.prod(np.sin(np.pi / 2 * np.clip(np.broadcast_arrays(ends, rim), 0, 1)) ** 2, 0)

    own = trust(angles, places) + 1e-9
    other = trust(angles + np.pi - 2 * np.arctan(places / cone.source_distance), -places)
    # `view_arcs` gives a view more at each end of a short scan, where the shares are next to none.
    return (own / (own + other)).astype(np.float32), float(span + 2 * step * (span < 2 * np.pi))


def _smeared(cone: Cone, filtered: Projections) -> Volume:
    """Each voxel takes its value from each view, weighed by its squared magnification."""
    axis, heights = (
        (np.arange(count, dtype=np.float32) - (count - 1) / 2) * cone.pixel_size
        for count in (cone.size, cone.slices)
    )
    rays, rows, distance = cone.ray_positions(), cone.row_positions(), cone.source_distance
    assert distance

    def add(total: Volume, view: tuple[Array, Array]) -> tuple[Volume, None]:
        cos, sin = jnp.cos(view[0]), jnp.sin(view[0])
        nearer = 1 / (1 - (sin * axis + cos * axis[:, None]) / distance)
        ray = ((cos * axis - sin * axis[:, None]) * nearer - rays[0]) / cone.ray_spacing
        row = ((heights[:, None, None] + cone.slice_offset) * nearer - rows[0]) / cone.row_spacing
        places = [cone.magnification * place for place in jnp.broadcast_arrays(row, ray)]
        return total + nearer**2 * jax.scipy.ndimage.map_coordinates(view[1], places, 1), None

    views = jnp.asarray(np.radians(cone.angles), jnp.float32), jnp.moveaxis(filtered, -1, 0)
    volume, _ = jax.lax.scan(add, jnp.zeros(cone.volume_shape, jnp.float32), views)
    reach = distance * np.sin(np.arctan(np.abs(rays).max() / distance))
    return volume * (np.hypot(axis[:, None], axis) <= reach + cone.pixel_size / 2)
