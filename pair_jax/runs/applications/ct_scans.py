"""From users' files to CT geometries, and from their scans to a run's sinograms."""

import dataclasses
import logging
from pathlib import Path
from typing import Any

import numpy as np

from pair_jax import ct, files
from pair_jax.ct import scanner
from pair_jax.pair import Pair
from pair_jax.runs.applications.base import Reading, oriented, read_data_array

_SCAN_SIZE = 128
_MOST_SIZE = 256
_MOST_CROSSINGS = 2**27  # rays × angles × size: about the projector's non-zeros

_log = logging.getLogger("pair_jax")


def training_geometry(source: str | None, size: int | None, one_material: bool) -> dict[str, Any]:
    """The settings ``geometry`` and, for a measured scan, ``scanner``."""
    if source is None:
        return {"geometry": ct.Geometry.for_size(size or 52).to_dict()}
    if Path(source).suffix.lower() == ".toml":
        geometry = _from_toml(source, {})
        if size:
            pixel = geometry.pixel_size * geometry.size / size
            geometry = dataclasses.replace(geometry, size=size, pixel_size=pixel)
        return {"geometry": _within_limits(source, geometry).to_dict()}
    if (scan := files.read_scan(source)) is None:
        raise ValueError(
            f"{source}: describes no geometry. Give a .toml file, a Data Exchange file with "
            "/exchange/theta, or a MATLAB scan with parameters.angles."
        )
    own = _of_scan(scan, None, {})
    geometry = _within_limits(source, scanner.matched_geometry(own, scan.field, size or _SCAN_SIZE))
    if np.ptp(own.angles) < scanner.LEAST_ARC:
        raise ValueError(
            f"{source}: covers only {np.ptp(own.angles):g}°. Calibrating needs a complete scan, of "
            f"{scanner.LEAST_ARC:g}° or more. Give one, or describe the scanner in a .toml file."
        )
    _log.info("Calibrating on %s", source)
    middle = scan.sinograms[len(scan.sinograms) // 2]
    response = scanner.measure_response(middle, own, geometry, one_material=one_material)
    known = dataclasses.asdict(response) | {"rays": own.rays, "offset": own.offset}
    return {"geometry": geometry.to_dict(), "scanner": known}


def read_sinograms(
    model: Pair, target: ct.Geometry, known: dict[str, Any], options: Any
) -> Reading:
    """``reconstruct``'s file, with the way from its geometry to the run's."""
    if (scan := files.read_scan(options.observed)) is not None:
        if options.angles or options.geometry:
            raise ValueError(f"{options.observed} carries its own angles and geometry.")
        source, values = _of_scan(scan, options.centre, known), scan.sinograms
        single, polynomial = len(values) == 1, known.get("polynomial", (1, 0))
        if len(polynomial) > 2:
            _log.info("Correcting beam hardening as on the scan that the run was calibrated on.")

        def corrected(y: np.ndarray) -> np.ndarray:
            return np.polyval(np.float32(polynomial), ct.resample(y, source, target))

        return Reading(values, single, corrected, known.get("noise"))

    array, source = read_data_array(options.observed), target
    if options.geometry:
        source = _from_toml(options.geometry, target.to_dict())
    if options.angles:
        source = _with_angles(source, options.angles)
    if not options.geometry:
        source = _with_binning(source, array.shape, options.observed)
    if options.centre is not None:
        source = _with_centre(source, options.centre)
    try:
        values, single = oriented(array, model, options.observed, source.sinogram_shape)
    except ValueError as error:
        hint = "" if options.angles else " If angles were left out, list the rest with --angles."
        raise ValueError(f"{error}{hint} --geometry describes another detector.") from None
    if source == target:
        return Reading(values, single)
    return Reading(values, single, lambda y: ct.resample(y, source, target))


def _from_toml(source: str, defaults: dict[str, Any]) -> ct.Geometry:
    names = [field.name for field in dataclasses.fields(ct.Geometry)]
    settings = defaults | files.read_settings(source, names, lists=["angles"])
    try:
        return ct.Geometry(**settings)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{source}: {error}") from None


def _within_limits(source: str, geometry: ct.Geometry) -> ct.Geometry:
    if not 8 <= geometry.size <= _MOST_SIZE:
        raise ValueError(f"{source}: size must be from 8 to {_MOST_SIZE}. Set it, or give --size.")
    if geometry.rays * len(geometry.angles) * geometry.size > _MOST_CROSSINGS:
        raise ValueError(
            f"{source}: rays × angles × size is past the limit of {_MOST_CROSSINGS:,}. Train on "
            "fewer rays or angles: reconstruct bins a finer scan."
        )
    return geometry


def _of_scan(scan: files.Scan, centre: float | None, known: dict[str, Any]) -> ct.Geometry:
    """The axis is where the user says, or the scan shows, or the calibration scan had it."""
    geometry = ct.Geometry(
        size=1,
        pixel_size=scan.ray_spacing,
        rays=scan.sinograms.shape[1],
        angles=tuple(scan.angles),
        ray_spacing=scan.ray_spacing,
        source_distance=scan.source_distance,
        detector_distance=scan.detector_distance,
    )
    if centre is not None:
        return _with_centre(geometry, centre)
    offset = known["offset"] if known.get("rays") == geometry.rays else 0.0
    if np.ptp(scan.angles) >= scanner.LEAST_ARC:
        offset = scanner.axis_offset(scan.sinograms, geometry)
    ray = (geometry.rays - 1) / 2 - offset / geometry.ray_spacing
    _log.info("The rotation axis is at ray %.2f of %d.", ray, geometry.rays)
    return dataclasses.replace(geometry, offset=offset)


def _with_centre(geometry: ct.Geometry, centre: float) -> ct.Geometry:
    if not 0 <= centre < geometry.rays:
        raise ValueError(f"--centre counts rays from 0, and the scan has {geometry.rays}.")
    return dataclasses.replace(
        geometry, offset=((geometry.rays - 1) / 2 - centre) * geometry.ray_spacing
    )


def _with_angles(geometry: ct.Geometry, source: str) -> ct.Geometry:
    angles = files.read_numbers(source)
    if len(angles) > 1 and np.abs(angles).max() <= 2 * np.pi + 1e-3 and (angles % 0.5).any():
        raise ValueError(
            f"{source}: the angles reach only {angles.max():.3g}, so they look like radians. "
            "Give degrees."
        )
    return dataclasses.replace(geometry, angles=tuple(angles))


def _with_binning(geometry: ct.Geometry, shape: tuple[int, ...], source: str) -> ct.Geometry:
    """Twice or half the rays, and so on, are the same detector binned differently."""
    rays, angles = geometry.sinogram_shape
    others = {n for n, m in (shape[-2:], shape[:-3:-1]) if m == angles} if len(shape) > 1 else set()
    if rays in shape or len(others) != 1:
        return geometry
    (given,) = others
    if max(given, rays) % min(given, rays) or given < rays / 4:
        return geometry
    _log.warning(
        "%s: has %d rays for the run's %d, taken to span the same detector.", source, given, rays
    )
    return dataclasses.replace(
        geometry, rays=given, ray_spacing=geometry.ray_spacing * rays / given
    )
