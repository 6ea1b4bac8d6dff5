"""Files that carry their own geometry. A format is a function that `open_recording` lists."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.counts import Projections, line_integrals
from pair_jax.files.arrays import read_file
from pair_jax.files.checks import BadFile, MissingKey, check_size, notice
from pair_jax.files.hdf5 import open_dataset
from pair_jax.files.sources import Source, format_of, split_source

_CHALLENGE_DETECTOR, _CHALLENGE_IMAGE = 560, 512


@dataclasses.dataclass(frozen=True)
class Recording:
    """A scan whose values are still in its file.

    Attributes:
        geometry: With the axis in the middle of the detector.
        field: The side of the image that the scan is meant for.
        rows: How many the detector has.
        read: The line integrals of some rows, given in rising order, and their noise if known.
    """

    geometry: Geometry
    field: float
    rows: int
    read: Callable[[np.ndarray], tuple[Projections, Projections | None]]


def open_recording(source: Source) -> Recording | None:
    """The scan in a file, or None if the file holds bare arrays or a key names one of them."""
    path, key = split_source(source)
    found = (open_as(path) for open_as in (_helsinki, _data_exchange) if not key)
    return next(filter(None, found), None)


def _helsinki(path: Path) -> Recording | None:
    """The MATLAB structs of the Helsinki Tomography Challenge."""
    if format_of(path) != "matlab" or (angles := _angles(path, "parameters.angles")) is None:
        return None
    sinogram = np.asarray(read_file(path, "sinogram"), np.float32)
    spacing, to_axis, to_detector = (
        float(read_file(path, f"parameters.{name}").flat[0])
        for name in ("pixelSizePost", "distanceSourceOrigin", "distanceSourceDetector")
    )
    if sinogram.ndim != 2 or len(sinogram) != len(angles):
        raise BadFile(f"{path}: a sinogram of shape {sinogram.shape} has {len(angles)} angles.")
    rays = sinogram.shape[1]
    geometry = _geometry(path, rays, angles, spacing, to_axis, to_detector - to_axis)
    # The challenge of 2022 publishes its truth on fewer pixels than its detector has.
    width = (_CHALLENGE_IMAGE if rays == _CHALLENGE_DETECTOR else rays) * spacing
    return Recording(
        geometry, width * to_axis / to_detector, 1, lambda _: (sinogram[:, None], None)
    )


def _data_exchange(path: Path) -> Recording | None:
    if format_of(path) != "hdf5" or (angles := _angles(path, "/exchange/theta")) is None:
        return None
    with open_dataset(path, "/exchange/data") as data:
        shape = tuple(data.shape)
    if len(shape) != 3 or shape[0] != len(angles) or not all(shape):
        raise BadFile(
            f"{path}: /exchange/data has shape {shape} for {len(angles)} angles. It must be "
            "(angles, rows, rays)."
        )
    if len(angles) > 8 and np.ptp(angles) <= 2 * np.pi + 1e-3:
        notice(f"{path}: /exchange/theta spans {np.ptp(angles):.3g}, and is read as radians.")
        angles = np.degrees(angles)
    read = functools.partial(_read_exchange, path, shape)
    return Recording(_geometry(path, shape[2], angles), float(shape[2]), shape[1], read)


def _read_exchange(
    path: Path, shape: tuple[int, ...], rows: np.ndarray
) -> tuple[Projections, Projections | None]:
    def frames(name: str) -> np.ndarray:
        with open_dataset(path, f"/exchange/{name}") as data:
            if tuple(data.shape[-2:]) != shape[1:]:
                raise BadFile(
                    f"{path}: {name} has shape {data.shape}, but a projection has {shape[1:]}."
                )
            check_size(path, (*data.shape[:-2], len(rows), shape[2]), np.float32)
            # HDF5 reads a slice many times faster than a list.
            chosen = slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows
            index = (*[slice(None)] * (data.ndim - 2), chosen)
            return data[index].reshape(-1, len(rows), shape[2])

    def field(name: str) -> np.ndarray | None:
        try:
            return frames(name).mean(axis=0, dtype=float).astype(np.float32)
        except MissingKey:
            return None

    counts, flat, dark = frames("data"), field("data_white"), field("data_dark")
    if flat is None:
        notice(f"{path}: has no flat field, so its data are taken as line integrals.")
        return np.asarray(counts, np.float32), None
    values, deviation = line_integrals(counts, flat, np.zeros_like(flat) if dark is None else dark)
    if unusable := int(np.isnan(values).sum()):
        notice(f"{path}: {unusable} counts are not above the dark field, and count as missing.")
    return values, deviation


def _angles(path: Path, key: str) -> np.ndarray | None:
    try:
        return read_file(path, key).ravel().astype(float)
    except MissingKey:
        return None


def _geometry(
    path: Path,
    rays: int,
    angles: np.ndarray,
    spacing: float = 1.0,
    source_distance: float | None = None,
    detector_distance: float = 0.0,
) -> Geometry:
    """With one pixel for each ray across the detector."""
    try:
        detector = Geometry(
            size=1,
            rays=rays,
            angles=tuple(angles),
            pixel_size=spacing,
            ray_spacing=spacing,
            source_distance=source_distance,
            detector_distance=detector_distance,
        )
        pixel = spacing / detector.magnification
        # The corners of a very wide fan's image would reach its source.
        clear = math.ceil(source_distance * math.sqrt(2) / pixel) - 1 if source_distance else rays
        return dataclasses.replace(detector, size=min(rays, clear), pixel_size=pixel)
    except ValueError as error:
        raise BadFile(f"{path}: {error}") from None
