"""`read_scan`: a scanner's file as sinograms, their noise and their geometry."""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from pair_jax import files
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans.axis import LEAST_ARC, axis_offset, centre_of, with_centre
from pair_jax.ct.scans.formats import Recording, open_recording
from pair_jax.files.sources import Source

Rows = int | slice | str | Sequence[int] | np.ndarray

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True)
class Scan:
    """A measured scan, as `read_scan` gives it.

    Attributes:
        sinograms: Line integrals, with NaN where a count was unusable.
        deviation: The standard deviation of each entry's photon noise, ``1 / sqrt(counts)``. It is
            None if the file holds no counts.
        geometry: The scan's own rays, angles and axis, for an image with one pixel a ray across
            the detector. If the file gives no unit of length, rays are 1 apart.

    Examples:
        >>> geometry = Geometry(size=4, rays=4, angles=(0, 90))
        >>> Scan(np.zeros((1, 4, 2)), None, geometry).geometry.sinogram_shape
        (4, 2)
    """

    sinograms: Float[np.ndarray, "rows rays angles"]
    deviation: Float[np.ndarray, "rows rays angles"] | None
    geometry: Geometry


def read_scan(source: Source, *, rows: Rows | None = None, centre: float | None = None) -> Scan:
    """Read a scan that carries its own geometry, correct its counts, and find its axis.

    Counts become ``log((flat − dark) / (counts − dark))``. Nothing is resampled: the axis is in
    the geometry's ``offset``.

    Args:
        source: A Data Exchange HDF5 file, or a MATLAB file of the Helsinki Tomography Challenge.
        rows: The detector rows to read, as an index, a slice, a list, or ranges like ``"4:8,12"``.
            The others stay on disk. By default, all.
        centre: The ray on which the axis lies, counted from 0. By default it is found from the
            rows read or, in a scan of less than 170°, taken to be the middle one.

    Examples:
        >>> import h5py
        >>> with h5py.File("scan.h5", "w") as file:
        ...     file["exchange/data"] = np.full((3, 5, 8), 400)
        ...     file["exchange/data_white"] = np.full((1, 5, 8), 1000)
        ...     file["exchange/theta"] = [0, 60, 120]
        >>> scan = read_scan("scan.h5", rows=slice(2, 4))
        >>> scan.sinograms.shape, round(float(scan.deviation.max()), 3)
        ((2, 8, 3), 0.05)
    """
    return scan_of(require_recording(source), rows=rows, centre=centre)


def require_recording(source: Source) -> Recording:
    if (recording := open_recording(source)) is None:
        raise ValueError(
            f"{source}: describes no geometry. A scan is a Data Exchange file with "
            "/exchange/theta, or a MATLAB file with parameters.angles. A .toml file describes a "
            "scanner."
        )
    return recording


def scan_of(
    recording: Recording,
    *,
    rows: Rows | None = None,
    centre: float | None = None,
    usual_offset: float = 0.0,
) -> Scan:
    """The axis is at ``centre``, or where the scan shows it, or at the scanner's usual offset."""
    geometry = recording.geometry if centre is None else with_centre(recording.geometry, centre)
    wanted = _indices(rows, recording.rows)
    rising, places = np.unique(wanted, return_inverse=True)
    order = slice(None) if np.array_equal(rising, wanted) else places
    values, deviation = recording.read(rising)
    sinograms = values.transpose(1, 2, 0)[order]
    if centre is None:
        shows_axis = np.ptp(geometry.angles) >= LEAST_ARC
        offset = axis_offset(sinograms, geometry) if shows_axis else usual_offset
        geometry = dataclasses.replace(geometry, offset=offset)
        _log.info("The rotation axis is at ray %.2f of %d.", centre_of(geometry), geometry.rays)
    noise = None if deviation is None else deviation.transpose(1, 2, 0)[order]
    return Scan(sinograms, noise, geometry)


def _indices(rows: Rows | None, count: int) -> np.ndarray:
    if isinstance(rows, str):
        return files.parse_ranges(rows, count)
    try:
        chosen = np.arange(count)[np.s_[:] if rows is None else _as_index(rows)]
    except (IndexError, TypeError, ValueError):
        chosen = np.arange(0)
    if chosen.ndim != 1 or not chosen.size:
        raise ValueError(f"rows must be some of the scan's, 0 to {count - 1}, got {rows!r}.")
    return chosen


def _as_index(rows: Rows) -> slice | np.ndarray:
    return rows if isinstance(rows, slice) else np.atleast_1d(rows)
