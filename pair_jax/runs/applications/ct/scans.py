"""From users' files to CT geometries, and from their scans to a run's sinograms."""

import dataclasses
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pair_jax import ct, files
from pair_jax.core.pair import Pair
from pair_jax.ct.scans.angles import GivenAngles
from pair_jax.ct.scans.axis import LEAST_ARC, with_centre
from pair_jax.ct.scans.calibration import Response, matched_geometry, measure_response
from pair_jax.ct.scans.fixed import (
    as_integrals,
    check_reach,
    lag_between,
    on_rays_of,
    read_whole,
    with_own_axis,
)
from pair_jax.ct.scans.formats import open_described
from pair_jax.ct.scans.recording import Decisions, NoAngles, Recording
from pair_jax.files.sources import Source
from pair_jax.runs.applications.ct import SIZES
from pair_jax.runs.measurements import Reading, oriented, read_data_array
from pair_jax.runs.settings import Measured

_SCAN_SIZE = 128
_MOST_CROSSINGS = 2**27  # rays × angles × size: about the projector's non-zeros
_MOST_ENTRIES = 2**20  # rays × angles: training holds hundreds of sinograms

_log = logging.getLogger("pair_jax")


def training_geometry(
    source: Source, size: int | None, phantoms: str | None, centre: float | None = None
) -> tuple[ct.Geometry, Response | None]:
    """From a .toml file, or from a measured scan, which also shows the scanner's response."""
    if Path(source).suffix.lower() == ".toml":
        geometry = _from_toml(source, ct.Geometry())
        geometry = geometry if centre is None else with_centre(geometry, centre)
        if size:
            pixel = geometry.pixel_size * geometry.size / size
            geometry = dataclasses.replace(geometry, size=size, pixel_size=pixel)
        return within_limits(source, geometry), None
    if (recording := _described(source, None)) is None:
        raise ValueError(
            f"{source}: describes no geometry. A scan is a Data Exchange or NXtomo file, or a "
            "MATLAB file with parameters.angles. A .toml file describes a scanner."
        )
    own = recording.geometry()
    field = recording.field or own.rays * own.pixel_size
    within_limits(source, matched_geometry(own, field, size or _SCAN_SIZE))
    if np.ptp(own.angles) < LEAST_ARC:
        raise ValueError(
            f"{source}: covers only {np.ptp(own.angles):g}°. Calibrating needs a complete scan, of "
            f"{LEAST_ARC:g}° or more. Give one, or describe the scanner in a .toml file."
        )
    sinograms, own = read_whole(recording, centre)
    geometry = matched_geometry(own, field, size or _SCAN_SIZE)  # Its sense may have changed.
    _log.info("Calibrating on %s", source)
    middle = sinograms[len(sinograms) // 2]
    return geometry, measure_response(middle, own, geometry, one_material=phantoms == "discs")


def read_sinograms(
    model: Pair, target: ct.Geometry, scanner: Response | None, measured: Measured
) -> Reading:
    """``reconstruct``'s file, with the way from its geometry to the run's."""
    angles = None if measured.angles is None else GivenAngles.read(measured.angles, Decisions())
    try:
        recording = _described(measured.source, angles)
    except NoAngles:
        if read_data_array(measured.source).shape[-2:] != target.sinogram_shape:
            raise
        recording = None
    if recording is None:
        return _read_bare(model, target, measured, angles)
    if measured.geometry:
        raise ValueError(f"{measured.source} carries its own geometry.")
    if recording.ray_spacing is None:
        # A run that was calibrated on a scan counts lengths in that scanner's rays.
        usual_rays = (
            dataclasses.replace(target, rays=scanner.rays, ray_spacing=1)
            if scanner and scanner.rays
            else target
        )
        spacing = _binned_spacing(usual_rays, recording.rays, measured.source)
        recording = _with_spacing(recording, spacing)
    usual = scanner.offset if scanner and scanner.rays == recording.rays else 0.0
    values, source = read_whole(recording, measured.centre, usual)
    check_reach(measured.source, values, source, target)
    polynomial = np.array(scanner.polynomial if scanner else (1, 0), np.float32)
    if len(polynomial) > 2:
        _log.info("Correcting beam hardening as on the scan that the run was calibrated on.")
    convert, known = _way_between(source, target, measured)
    known |= {"noise": scanner.noise} if scanner else {}
    return Reading(
        values, len(values) == 1, lambda y: np.polyval(polynomial, convert(y)), lambda _: known
    )


def _described(source: Source, angles: GivenAngles | None) -> Recording | None:
    """A beamline's pixel size is left aside, as a run for one geometry counts lengths in rays."""
    recording = open_described(source, angles, Decisions())
    if recording is None or recording.values == "integrals":  # as the Helsinki files hold
        return recording
    return _with_spacing(recording, None)


def _with_spacing(recording: Recording, spacing: float | None) -> Recording:
    """In the unit of length in which its rays are so far apart at the axis. None is 1."""
    scale = (spacing or 1) / recording.geometry().pixel_size
    return dataclasses.replace(
        recording,
        ray_spacing=spacing,
        spacing_is_at_object=True,
        source_distance=recording.source_distance and scale * recording.source_distance,
        detector_distance=scale * recording.detector_distance,
    )


def _way_between(
    source: ct.Geometry, target: ct.Geometry, measured: Measured
) -> tuple[Callable[[np.ndarray], np.ndarray], dict[str, Any]]:
    """To the run's rays or, if the method can take others, to the nearest that were measured."""
    known = {}
    if measured.own_rays and (lag := lag_between(source, target)):
        target = dataclasses.replace(target, offset=target.offset - lag * target.ray_spacing)
        known["forward"] = ct.projector(target)
    return lambda y: ct.resample(*on_rays_of(y, source, target), target), known


def _read_bare(
    model: Pair, target: ct.Geometry, measured: Measured, angles: GivenAngles | None
) -> Reading:
    array, source = read_data_array(measured.source), target
    if measured.geometry:
        source = _from_toml(measured.geometry, target)
    if angles:
        degrees = angles.of(_count_of_views(array.shape, source, angles), Decisions())
        source = dataclasses.replace(source, angles=tuple(degrees))
    array = _rows_first(array, source, measured.source)
    if not measured.geometry:
        source = _with_binning(source, array.shape, measured.source)
    if measured.centre is not None:
        source = with_centre(source, measured.centre)
    try:
        values, single = oriented(array, model, measured.source, source.sinogram_shape)
    except ValueError as error:
        hint = "" if angles else " If angles were left out, list the rest with --angles."
        raise ValueError(f"{error}{hint} --geometry describes another detector.") from None
    values = as_integrals(measured.source, values, source)
    if measured.centre is None:
        source = with_own_axis(measured.source, values, source)
    if source == target:
        return Reading(values, single)
    check_reach(measured.source, values, source, target)
    convert, known = _way_between(source, target, measured)
    return Reading(values, single, convert, lambda _: known)


def _rows_first(array: np.ndarray, geometry: ct.Geometry, source: Source) -> np.ndarray:
    """A stack of projections has its batch, the detector's rows, in the middle."""
    rays, angles = geometry.sinogram_shape
    if array.ndim != 3 or 1 in array.shape or array.shape[1] in (rays, angles):
        return array
    if sorted(array.shape[::2]) != sorted((rays, angles)):
        return array
    _log.warning(
        "%s: read shape %s as projections of %d rows.", source, array.shape, array.shape[1]
    )
    return array.transpose(1, 2, 0) if len(array) == angles else array.transpose(1, 0, 2)


def _from_toml(source: Source, defaults: ct.Geometry) -> ct.Geometry:
    names = [field.name for field in dataclasses.fields(ct.Geometry)]
    settings = files.read_settings(source, names, lists=["angles"])
    try:
        return dataclasses.replace(defaults, **settings)
    except (OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"{source}: {error}") from None


def within_limits(source: Source, geometry: ct.Geometry) -> ct.Geometry:
    """What a run that stores its projector can take."""
    if not SIZES.allows(geometry.size):
        raise ValueError(
            f"{source}: size must be from {SIZES.least} to {SIZES.most}. Set it, or give --size."
        )
    entries = geometry.rays * len(geometry.angles)
    for what, count, most in (
        ("rays × angles", entries, _MOST_ENTRIES),
        ("rays × angles × size", entries * geometry.size, _MOST_CROSSINGS),
    ):
        if count > most:
            raise ValueError(
                f"{source}: {what} is past the limit of {most:,}. Train on fewer rays or angles: "
                "reconstruct bins a finer scan."
            )
    return geometry


def _count_of_views(shape: tuple[int, ...], geometry: ct.Geometry, angles: GivenAngles) -> int:
    """Of a bare array. They lie along its last axis, unless that holds the rays."""
    fitting = [count for count in shape[::-1] if angles.fit(count)]
    return next((count for count in fitting if count != geometry.rays), shape[-1])


def _with_binning(geometry: ct.Geometry, shape: tuple[int, ...], source: Source) -> ct.Geometry:
    """Twice or half the rays, and so on, are the same detector binned differently."""
    rays, angles = geometry.sinogram_shape
    others = {n for n, m in (shape[-2:], shape[:-3:-1]) if m == angles} if len(shape) > 1 else set()
    if rays in shape or len(others) != 1:
        return geometry
    (given,) = others
    if (spacing := _binned_spacing(geometry, given, source)) is None:
        return geometry
    return dataclasses.replace(geometry, rays=given, ray_spacing=spacing)


def _binned_spacing(geometry: ct.Geometry, given: int, source: Source) -> float | None:
    rays = geometry.rays
    if given == rays or max(given, rays) % min(given, rays) or given < rays / 4:
        return None
    _log.warning(
        "%s: has %d rays for the run's %d, taken to span the same detector.", source, given, rays
    )
    return geometry.ray_spacing * rays / given
