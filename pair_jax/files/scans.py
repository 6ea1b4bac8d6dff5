"""Measured scans that carry their own geometry: Helsinki's MATLAB structs, and Data Exchange."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .arrays import read_file
from .checks import BadFile, MissingKey, check_size, notice
from .sources import Source, format_of, split_source

_CHALLENGE_DETECTOR, _CHALLENGE_IMAGE = 560, 512


@dataclass(frozen=True)
class Scan:
    """Line integrals ``(slices, rays, angles)``, with NaN where a count was unusable.

    Attributes:
        angles: In degrees.
        ray_spacing: On the detector. It is 1 if the file gives no unit of length.
        field: The side of the image that the scan is meant for.
    """

    sinograms: np.ndarray
    angles: np.ndarray
    ray_spacing: float
    field: float
    source_distance: float | None = None
    detector_distance: float = 0.0


def read_scan(source: Source) -> Scan | None:
    """The scan in a file, or None if the file holds bare arrays or a key names one of them."""
    path, key = split_source(source)
    kind = None if key else format_of(path)
    if kind == "matlab" and (angles := _optional(path, "parameters.angles")) is not None:
        return _helsinki(path, angles.ravel().astype(float))
    if kind == "hdf5" and (angles := _optional(path, "/exchange/theta")) is not None:
        return _data_exchange(path, angles.ravel().astype(float))
    return None


def _optional(path: Path, key: str) -> np.ndarray | None:
    try:
        return read_file(path, key)
    except MissingKey:
        return None


def _helsinki(path: Path, angles: np.ndarray) -> Scan:
    sinogram = np.asarray(read_file(path, "sinogram"), np.float32)
    spacing, to_axis, to_detector = (
        float(read_file(path, f"parameters.{name}").flat[0])
        for name in ("pixelSizePost", "distanceSourceOrigin", "distanceSourceDetector")
    )
    if sinogram.ndim != 2 or len(sinogram) != len(angles):
        raise BadFile(f"{path}: a sinogram of shape {sinogram.shape} has {len(angles)} angles.")
    rays = sinogram.shape[1]
    # The challenge of 2022 publishes its truth on fewer pixels than its detector has.
    field = (_CHALLENGE_IMAGE if rays == _CHALLENGE_DETECTOR else rays) * spacing
    distances = to_axis, to_detector - to_axis
    return Scan(sinogram.T[None], angles, spacing, field * to_axis / to_detector, *distances)


def _data_exchange(path: Path, angles: np.ndarray) -> Scan:
    counts = read_file(path, "/exchange/data")
    if counts.ndim != 3 or len(counts) != len(angles):
        raise BadFile(
            f"{path}: /exchange/data has shape {counts.shape} for {len(angles)} angles. It must be "
            "(angles, rows, rays)."
        )
    check_size(path, counts.shape, np.float32)
    if len(angles) > 8 and np.ptp(angles) <= 2 * np.pi + 1e-3:
        notice(f"{path}: /exchange/theta spans {np.ptp(angles):.3g}, and is read as radians.")
        angles = np.degrees(angles)
    flat, dark = (_field(path, name, counts.shape[1:]) for name in ("data_white", "data_dark"))
    values = np.asarray(counts, np.float32)
    if flat is None:
        notice(f"{path}: has no flat field, so its data are taken as line integrals.")
    else:
        dark = np.zeros_like(flat) if dark is None else dark
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.log(flat - dark) - np.log(values - dark)
        if unusable := int(np.sum(~np.isfinite(values))):
            notice(f"{path}: {unusable} counts are not above the dark field, and count as missing.")
            values[~np.isfinite(values)] = np.nan
    return Scan(values.transpose(1, 2, 0), angles, 1.0, float(counts.shape[2]))


def _field(path: Path, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    if (frames := _optional(path, f"/exchange/{name}")) is None:
        return None
    if frames.shape[-2:] != shape:
        raise BadFile(f"{path}: {name} has shape {frames.shape}, but a projection has {shape}.")
    return frames.reshape(-1, *shape).mean(axis=0, dtype=float).astype(np.float32)
