"""All that a user may say about a scan, and the geometry that follows from it."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from pair_jax import files
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.angles import Angles
from pair_jax.ct.scans.cones import CONE_FIELDS
from pair_jax.ct.scans.formats import Frames
from pair_jax.ct.scans.recording import Recording, Values, with_size
from pair_jax.files.sources import Source

Indices = int | slice | str | Sequence[int] | np.ndarray
"""Counted from 0: an index, a slice, a list, or ranges such as ``"4:8,12"``."""
Stated = Source | Mapping[str, Any] | Geometry

_FIELDS = [field.name for field in dataclasses.fields(Geometry)]
_NAMES = [*_FIELDS, *CONE_FIELDS, "tilt_axis", "thickness"]


class ScanOptions(TypedDict, total=False):
    """The keywords of `open_scan`, which describes them."""

    rows: Indices | None
    bin: int
    centre: float | None
    angles: Angles | None
    geometry: Stated | None
    missing: Indices | None
    mask: Source | np.ndarray | None
    values: Values | None
    axes: str | None
    flats: Frames | None
    darks: Frames | None
    clean: bool
    fit: bool
    align: bool | None
    tilt_axis: float | None
    thickness: float | None


def chosen(indices: Indices, count: int, what: str) -> np.ndarray:
    if isinstance(indices, str):
        try:
            return files.parse_ranges(indices, count)
        except ValueError as error:
            raise ValueError(f"--{what}: {error}") from None
    try:
        index = indices if isinstance(indices, slice) else np.atleast_1d(indices)
        found = np.arange(count)[index if np.size(index) else np.s_[:0]]  # type: ignore[arg-type]
    except (IndexError, TypeError, ValueError):
        found = None
    if found is None or found.ndim != 1:
        raise ValueError(f"{what} must be some of the scan's, 0 to {count - 1}, got {indices!r}.")
    return found


def masked(recording: Recording, mask: Source | np.ndarray) -> Recording:
    """With NaN where a mask of its angles, of a sinogram or of all its sinograms is false."""
    frames, is_file = recording.frames, isinstance(mask, str | os.PathLike)
    kept = files.read_mask(mask) if is_file else np.asarray(mask, bool)  # type: ignore[arg-type]
    views, rows, rays = frames.shape
    if kept.shape == (rays,) != (views,):
        kept = kept[:, None]
    elif kept.shape == (views, rays) != (rays, views):
        kept = kept.T
    elif kept.shape == (rows, views) != (rays, views):
        kept = kept[:, None]
    try:
        whole = np.broadcast_to(kept, (rows, rays, views)).transpose(2, 0, 1)
    except ValueError:
        raise ValueError(
            f"A mask of shape {kept.shape} does not fit sinograms of shape {(rows, rays, views)}. "
            f"Give {views} values of 0 or 1, or one for each entry."
        ) from None

    def fetch(indices: Sequence[np.ndarray]) -> np.ndarray:
        return np.where(whole[np.ix_(*indices)], frames.fetch(indices), np.float32(np.nan))

    return dataclasses.replace(recording, frames=dataclasses.replace(frames, fetch=fetch))


def stated_fields(geometry: Stated | None) -> dict[str, Any]:
    """The fields of `Geometry` or `Cone` that a .toml file or a mapping states."""
    if isinstance(geometry, str | os.PathLike):
        return files.read_settings(geometry, _NAMES, lists=["angles"])
    stated = geometry.to_dict() if isinstance(geometry, Geometry) else dict(geometry or {})
    if unknown := stated.keys() - set(_NAMES):
        raise ValueError(f"geometry has no field {min(unknown)}. There are: {', '.join(_NAMES)}.")
    return stated


def numbers_stated(stated: dict[str, Any], **keywords: float | None) -> dict[str, float]:
    """Settings that are both keywords and fields of ``--geometry``. A keyword comes first."""
    given = {k: stated.get(k) if value is None else value for k, value in keywords.items()}
    for name, value in given.items():
        is_number = isinstance(value, numbers.Real) and math.isfinite(value)
        if value is not None and not (is_number and (name != "thickness" or 1 <= value <= 2**16)):
            kind = "pixels, from 1 to 65,536" if name == "thickness" else "degrees"
            raise ValueError(f"--{name.replace('_', '-')} must be a number of {kind}, got {value}.")
    return {name: value for name, value in given.items() if value is not None}


def settled(
    stated: dict[str, Any],
    geometry: Geometry,
    recording: Recording,
    lean: float,
    thickness: float | None,
) -> dict[str, Any]:
    """The fields of ``--geometry`` that give this scan again. They are those before binning."""
    found: dict[str, Any] = {"tilt_axis": lean} if lean and "tilt_axis" not in stated else {}
    found |= {"thickness": round(thickness)} if thickness else {}
    if geometry.source_distance:
        found |= {
            name: getattr(geometry, name) for name in ("source_distance", "detector_distance")
        }
    else:
        stated = {k: v for k, v in stated.items() if k != "beam" and not k.endswith("_distance")}
    if not recording.is_tilt_series:  # whose axis is where its alignment puts it
        found["offset"] = geometry.offset
    return {k: v for k, v in stated.items() if k != "angles"} | found | {"angles": geometry.angles}


def stated_geometry(recording: Recording, stated: dict[str, Any]) -> Geometry:
    """The recording's own, but for what is stated. By default the pixels span the detector."""
    if stated.get("rays", recording.rays) != recording.rays:
        raise ValueError(
            f"--geometry has {stated['rays']} rays, but {recording.name} has {recording.rays}."
        )
    if (beam := stated.get("beam")) not in (None, "cone", "fan"):
        raise ValueError(f'--geometry: beam must be "cone" or "fan", got {beam!r}.')
    own = recording.geometry()
    rest = {name: stated[name] for name in _FIELDS if name in stated and name != "angles"}
    rest |= {"size": 1, "pixel_size": 1e-30}  # which fit within any fan
    try:
        detector = dataclasses.replace(own, **rest)
        if recording.spacing_is_at_object and "ray_spacing" not in stated:
            spacing = own.pixel_size * detector.magnification
            detector = dataclasses.replace(detector, ray_spacing=spacing)
        width = detector.rays * detector.ray_spacing / detector.magnification
        pixel = stated.get("pixel_size", width / detector.rays)
        detector = dataclasses.replace(detector, pixel_size=pixel)
        if "size" in stated:
            return dataclasses.replace(detector, size=stated["size"])
        return with_size(detector, max(round(width / pixel), 1))
    except (OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"--geometry: {error}") from None


def binned_geometry(geometry: Geometry, factor: int, size: int | None = None) -> Geometry:
    """With ``factor`` rays as one, less those left over at the end, and pixels as much larger."""
    return dataclasses.replace(
        geometry,
        size=size or max(geometry.size // factor, 1),
        pixel_size=geometry.pixel_size * factor,
        rays=geometry.rays // factor,
        ray_spacing=geometry.ray_spacing * factor,
        offset=geometry.offset - geometry.rays % factor * geometry.ray_spacing / 2,
    )
