"""`read_scan` and `open_scan`: all that is decided about a scan, from a few of its rows."""

import dataclasses
from collections.abc import Callable
from typing import Unpack

import numpy as np

from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans import corrections as decide
from pair_jax.ct.scans import extent
from pair_jax.ct.scans.angles import Angles
from pair_jax.ct.scans.axis import centre_of
from pair_jax.ct.scans.coarse.layer import Layer
from pair_jax.ct.scans.cones import Layout, cone_layout
from pair_jax.ct.scans.faults import without_broad_stripes, without_hardening
from pair_jax.ct.scans.formats import Frames, open_recording
from pair_jax.ct.scans.grids import layer_grid, square_grid
from pair_jax.ct.scans.placing import placed
from pair_jax.ct.scans.recording import Decisions, Recording, Values
from pair_jax.ct.scans.scan import OpenScan, Scan
from pair_jax.ct.scans.settings import (
    Indices,
    ScanOptions,
    Stated,
    chosen,
    masked,
    numbers_stated,
    settled,
    stated_fields,
)
from pair_jax.ct.scans.sighting import can_fit
from pair_jax.files.sources import Source


def read_scan(source: Frames, **options: Unpack[ScanOptions]) -> Scan:
    """Read a raw scan as corrected sinograms, with their noise and their geometry.

    This is ``open_scan(source, **options).read()``: see `open_scan` for the options.

    Examples:
        >>> import h5py
        >>> with h5py.File("scan.h5", "w") as file:
        ...     file["exchange/data"] = np.full((3, 5, 8), 400)
        ...     file["exchange/data_white"] = np.full((1, 5, 8), 1000)
        ...     file["exchange/theta"] = [0, 60, 120]
        >>> scan = read_scan("scan.h5", rows=slice(2, 4), centre=3.5)
        >>> scan.sinograms.shape, round(float(scan.deviation.max()), 3)
        ((2, 8, 3), 0.05)
    """
    return open_scan(source, **options).read()


def open_scan(
    source: Frames,
    *,
    rows: Indices | None = None,
    bin: int = 1,
    centre: float | None = None,
    angles: Angles | None = None,
    geometry: Stated | None = None,
    missing: Indices | None = None,
    mask: Source | np.ndarray | None = None,
    values: Values | None = None,
    axes: str | None = None,
    flats: Frames | None = None,
    darks: Frames | None = None,
    clean: bool = True,
    fit: bool = True,
    align: bool | None = None,
    tilt_axis: float | None = None,
    thickness: float | None = None,
    on_geometry: Callable[[Geometry, np.ndarray], None] | None = None,
) -> OpenScan:
    """Decide all about a scan from a few of its rows, and leave the rest in its file.

    Each decision is one line to the ``pair_jax`` logger, and a warning if it is in doubt. The axis
    is in the geometry's ``offset``, and only images that have to be moved are resampled.

    Args:
        source: Data Exchange, NXtomo, an MRC tilt series, a stack or folder of projections, a file
            of the Helsinki Tomography Challenge, or any array of sinograms, in a file or not.
        rows: Those of the detector to keep: an index, a slice, a list, or ranges like ``"4:8,12"``.
        bin: Take the mean of so many rays by so many rows.
        centre: The ray on which the axis lies, counted from 0 before binning.
        angles: In place of the scan's own: a list of degrees, a file of them, or a range such as
            ``"0:240"`` or ``"0:180:0.5"``.
        geometry: A .toml file or a mapping, whose fields of `Geometry` override the scan's own.
            With a ``source_distance``, projections of many rows are a `Cone`.
        missing: Views to leave out, counted from 0.
        mask: True where measured, for each angle or entry: an array or a file.
        values: ``"counts"``, ``"transmission"`` or ``"integrals"``.
        axes: The order of a bare array's, such as ``"angles,rows,rays"``.
        flats: A file, folder or array of frames of the open beam.
        darks: Likewise, with no beam.
        clean: Mask zingers and dead rays, subtract stripes and what air reads, and with ``fit``
            undo beam hardening and broad rings.
        fit: Estimate what the geometry does not state, and correct what it states wrongly.
        align: Shift each image into place. By default, only those of a tilt series and those
            whose file states that the sample was moved.
        tilt_axis: The axis' direction in the images, in degrees anticlockwise from the vertical.
        thickness: Of a flat specimen, in the detector's pixels. The geometry is then a `Lamella`.
            It is estimated for a tilt series whose specimen fills the view.
        on_geometry: Called with the geometry and the measured views' indices as soon as they are
            settled, which is before the slow fits of the faults.

    Examples:
        >>> open_scan(np.ones((3, 6, 8)), angles=[0, 60, 120], bin=2, values="integrals").shape
        (3, 4, 4)
    """
    decisions, stated = Decisions(), stated_fields(geometry)
    if centre is not None and "offset" in stated:
        raise ValueError("Give either --centre or the geometry's offset, not both.")
    angles = stated.get("angles") if angles is None else angles
    stated |= numbers_stated(stated, tilt_axis=tilt_axis, thickness=thickness)
    recording = open_recording(
        source, decisions, angles=angles, axes=axes, flats=flats, darks=darks
    )
    recording.geometry()  # refuses a scan past the limits before any of it is read
    recording = recording if mask is None else masked(recording, mask)
    plan, own, sample, y, shifts, lean, layer = placed(
        recording,
        decisions,
        stated=stated,
        centre=centre,
        missing=missing,
        values=values,
        clean=clean,
        fitted="geometry" if fit else None,
        align=align,
        tilt_axis=stated.get("tilt_axis"),
    )
    recording, knows_air = plan.recording, plan.conversion.knows_air
    wanted = _wanted_rows(recording, rows, bin)
    found = extent.margins(y, np.array(own.angles)[sample.views], knows_air=knows_air)
    if layer and clean:
        air = decide.decide_background(layer.background[plan.views], decisions)
    else:
        air = decide.decide_air(found, sample, plan.views, decisions) if clean else None
    plan = dataclasses.replace(plan, air=air, centre=centre_of(own))
    decide.report_defects(sample, plan, decisions)
    if not knows_air and not found.is_air.any():
        decisions.doubt(
            "No ray seems to see the open beam, so the line integrals lack a constant. --flats "
            "gives the open beam."
        )
    if layer is None and "thickness" in stated:
        layer = Layer(stated["thickness"], 0.0, 0.0, np.zeros(0))
    if layer:
        grid, margin = layer_grid(layer, own, bin, decisions)
    else:
        grid, margin = square_grid(y, found, own, bin, "size" in stated, decisions)
    unit, pixel = None if "ray_spacing" in stated else recording.unit, grid.pixel_size
    if recording.ray_spacing and "ray_spacing" not in stated:
        decisions.say(
            f"Pixels are {pixel:.4g} {unit or 'of a unit that the file does not name'} wide, and "
            f"the image's values are for each {unit or 'such unit'}. --geometry gives another "
            "ray_spacing."
        )
    groups, height = _grouped(wanted, bin), recording.aspect * own.ray_spacing / own.magnification
    voxel = (height * _stride(groups[:, 0], groups.shape[1]), pixel, pixel)
    layout = cone_layout(grid, wanted, bin, recording, stated, decisions)
    if on_geometry:
        on_geometry(layout.cone if layout and layout.cone else grid, plan.views)
    if clean and fit and can_fit(sample) and not recording.is_tilt_series:
        if not (layout or recording.is_resampled):  # In a cone, no row measures a line twice.
            plan = without_broad_stripes(plan, sample, own, decisions)
        if not extent.cut_sides(found, own)[1]:  # A wider object is shaded anyway.
            plan = without_hardening(plan, sample, own, decisions)
    if layout:
        voxel = pixel * _stride(layout.wanted, 1), pixel, pixel
    layout = layout or _stacked(groups, recording.rows)
    known = settled(stated, own, recording, lean, layer and layer.thickness)
    scan = OpenScan(grid, margin, groups, voxel, unit, decisions, shifts, known, plan, layout, bin)
    return scan.part(layout.wanted)


def _stacked(groups: np.ndarray, rows: int) -> Layout:
    """Slices like these throughout the detector."""
    height = groups.shape[1]
    firsts = np.arange(groups[0, 0] % height, rows - height + 1, height)
    return Layout(firsts[:, None] + np.arange(height), groups[:, 0] // height)


def _stride(indices: np.ndarray, default: int) -> int:
    steps = np.unique(np.diff(indices))
    return abs(int(steps[0])) or 1 if len(steps) == 1 else default


def _wanted_rows(recording: Recording, rows: Indices | None, factor: int) -> np.ndarray:
    if not isinstance(factor, int | np.integer) or not 1 <= factor <= max(recording.rays // 2, 1):
        raise ValueError(
            f"--bin must be from 1 to {recording.rays // 2} for this scan, got {factor!r}."
        )
    wanted = chosen(slice(None) if rows is None else rows, recording.rows, "rows")
    if not wanted.size:
        raise ValueError(
            f"rows must be some of the scan's, 0 to {recording.rows - 1}, got {rows!r}."
        )
    return wanted


def _grouped(wanted: np.ndarray, factor: int) -> np.ndarray:
    """The detector's rows of each slice."""
    if (np.diff(wanted) != 1).any():  # Rows that are apart are slices of their own.
        return wanted[:, None]
    height = min(factor, len(wanted))
    return wanted[: len(wanted) - len(wanted) % height].reshape(-1, height)
