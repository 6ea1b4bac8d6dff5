"""`read_scan` and `open_scan`: a scanner's file as sinograms, their noise and their geometry."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Unpack

import numpy as np
from jaxtyping import Bool, Float

from pair_jax.ct.cone import Cone
from pair_jax.ct.geometry import Geometry
from pair_jax.ct.scans import corrections as decide
from pair_jax.ct.scans import extent, tilts
from pair_jax.ct.scans.angles import Angles
from pair_jax.ct.scans.axis import centre_of, with_centre
from pair_jax.ct.scans.cones import slab_of
from pair_jax.ct.scans.corrections import Corrections
from pair_jax.ct.scans.counts import Conversion, Sinogram, Sinograms
from pair_jax.ct.scans.formats import Frames, open_recording
from pair_jax.ct.scans.moving import put_back
from pair_jax.ct.scans.recording import Decisions, Recording, Values, with_size
from pair_jax.ct.scans.rotation import turns_the_other_way
from pair_jax.ct.scans.settings import (
    Indices,
    ScanOptions,
    Stated,
    binned_geometry,
    chosen,
    masked,
    stated_fields,
    stated_geometry,
)
from pair_jax.ct.scans.values import decide_conversion
from pair_jax.files.checks import MAX_BYTES
from pair_jax.files.sources import Source

_BLOCK_ENTRIES, _BLOCK_ROWS = 2**25, 32
_HELD = 1.15  # times the grid: a wider object raises the level by more than a few percent


@dataclasses.dataclass(frozen=True)
class Scan:
    """Some rows of a measured scan, as `read_scan` gives them.

    Attributes:
        sinograms: Line integrals, with NaN where an entry is masked.
        deviation: The standard deviation of each entry's noise, infinite where it is masked. It is
            None if the file holds no counts and the values show no noise.
        geometry: The scan's own rays, angles and axis, for an image with one pixel a ray, centred
            on the axis. If the file gives no unit of length, rays are 1 apart. If it is a `Cone`,
            the rows together are one sample, whose unknown is a volume.
        margin: The pixels on each side of that image which only hold what lies outside the view.
        slice_margin: Likewise, the slices at each end of a cone's volume.
        kept_slices: Of those in between, the ones that were asked for. None is all.

    Examples:
        >>> geometry = Geometry(size=4, rays=4, angles=(0, 90))
        >>> Scan(np.zeros((1, 4, 2)), None, geometry, margin=1).cropped(np.ones((1, 4, 4))).shape
        (1, 2, 2)
    """

    sinograms: Float[np.ndarray, "rows rays angles"]
    deviation: Float[np.ndarray, "rows rays angles"] | None
    geometry: Geometry
    margin: int = 0
    slice_margin: int = 0
    kept_slices: np.ndarray | None = None

    @property
    def mask(self) -> Bool[np.ndarray, "rows rays angles"]:
        """True where measured."""
        return ~np.isnan(self.sinograms)

    def cropped(
        self, images: Float[np.ndarray, "rows size size"]
    ) -> Float[np.ndarray, "rows side side"]:
        """Images of this scan's geometry, without their margin."""
        kept = slice(self.margin, self.geometry.size - self.margin)
        if self.slice_margin:
            images = images[..., self.slice_margin : -self.slice_margin, :, :]
        if self.kept_slices is not None:
            images = images[..., self.kept_slices, :, :]
        return images[..., kept, kept]

    def extended(self) -> "Scan":
        """For `fbp`: with rays across the margin, in which each view goes on as a disc's would."""
        if not self.margin:
            return self
        sinograms, geometry = extent.extended(self.sinograms, self.geometry)
        return Scan(sinograms, None, geometry, self.margin)

    def take(self, rows: slice | np.ndarray) -> "Scan":
        """The scan of some of these rows."""
        _require_whole(self.geometry, len(self.sinograms[rows]))
        deviation = None if self.deviation is None else self.deviation[rows]
        return dataclasses.replace(self, sinograms=self.sinograms[rows], deviation=deviation)


@dataclasses.dataclass(frozen=True)
class OpenScan:
    """A scan about which all is decided, and whose rows are still in its file. See `open_scan`.

    Attributes:
        geometry: As in `Scan`.
        margin: Likewise.
        rows: The detector's rows that make each slice, which are several with ``bin``. For a
            cone beam, all that see its slices.
        voxel: A voxel's size along the axis, down a slice and across it.
        unit: Of all lengths, if the file states it.
        decisions: The ``lines`` that were logged, and the ``doubts`` among them.
        shifts: Of images that were moved: each one's, in pixels along and across the axis.

    Examples:
        >>> scan = open_scan(np.ones((3, 5, 8)), angles=[0, 60, 120], values="integrals")
        >>> [len(block.sinograms) for block in scan.blocks(rows=2)]
        [2, 2, 1]
    """

    geometry: Geometry
    margin: int
    rows: np.ndarray
    voxel: tuple[float, float, float]
    unit: str | None
    decisions: Decisions
    shifts: np.ndarray | None
    corrections: Corrections = dataclasses.field(repr=False)
    bin: int = 1
    slice_margin: int = 0
    kept_slices: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the volume."""
        side = self.geometry.size - 2 * self.margin
        return len(self.rows if self.kept_slices is None else self.kept_slices), side, side

    def read(self, slices: slice = slice(None)) -> Scan:
        """Some of the slices, by default all."""
        groups = self.rows[slices]
        _require_whole(self.geometry, len(groups))
        shape = (len(groups), *self.geometry.sinogram_shape)
        if (size := 4 * np.prod(shape, dtype=float)) > MAX_BYTES:
            raise ValueError(
                f"Sinograms of shape {shape} need {size / 2**30:.1f} GiB, past the limit of "
                f"{MAX_BYTES / 2**30:g}. Give rows or bin, or take open_scan's blocks."
            )
        y = np.empty(shape, np.float32)
        deviation = np.empty_like(y) if self.corrections.noise else None
        for start in range(0, len(groups), step := self._block_length()):
            block = groups[start : start + step]
            wanted = np.unique(block)
            narrowed = (_narrowed(*pair, self.bin) for pair in self.corrections(wanted))
            sums = dict(zip(wanted, narrowed, strict=True))
            for index, rows in enumerate(block, start):
                count, total, variance = sum(sums[row] for row in rows)  # type: ignore[misc]
                # A bin that has lost half of its rays would stand for another place.
                count[2 * count <= self.bin] = np.nan
                y[index] = (total / count).T
                if deviation is not None:
                    deviation[index] = np.nan_to_num(np.sqrt(variance) / count, nan=np.inf).T
        return Scan(y, deviation, self.geometry, self.margin, self.slice_margin, self.kept_slices)

    def blocks(self, rows: int | None = None, *, start: int = 0) -> Iterator[Scan]:
        """The slices from ``start`` on, so many ``rows`` at a time, or as fit in little memory."""
        if rows is not None and rows < 1:
            raise ValueError(f"rows must be at least 1, got {rows}.")
        step = rows or self._block_length()
        return (self.read(slice(i, i + step)) for i in range(start, len(self), step))

    def _block_length(self) -> int:
        entries = len(self.geometry.angles) * self.corrections.recording.rays
        return max(min(_BLOCK_ENTRIES // entries, _BLOCK_ROWS) // self.rows.shape[1], 1)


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
    align: bool | None = None,
    tilt_axis: float | None = None,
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
        clean: Mask zingers and dead rays, and subtract stripes and what air reads.
        align: Shift each image into place. By default, only those of a tilt series and those
            whose file states that the sample was moved.
        tilt_axis: The axis' direction in the images, in degrees anticlockwise from the vertical.

    Examples:
        >>> open_scan(np.ones((3, 6, 8)), angles=[0, 60, 120], bin=2, values="integrals").shape
        (3, 4, 4)
    """
    decisions, stated = Decisions(), stated_fields(geometry)
    if centre is not None and "offset" in stated:
        raise ValueError("Give either --centre or the geometry's offset, not both.")
    angles = stated.get("angles") if angles is None else angles
    recording = open_recording(
        source, decisions, angles=angles, axes=axes, flats=flats, darks=darks
    )
    recording.geometry()  # refuses a scan past the limits before any of it is read
    recording = recording if mask is None else masked(recording, mask)
    recording = decide.with_occupied_rows(recording)
    left_out = chosen(() if missing is None else missing, len(recording.angles), "missing")
    views = decide.measured_views(recording, left_out, decisions)
    is_told = centre is not None or "offset" in stated
    shift = recording.is_tilt_series and not is_told if align is None else align
    recording, conversion, shifts = _converted(
        recording, views, values, shift, tilt_axis, decisions
    )
    wanted = _wanted_rows(recording, rows, bin)
    # Moving the images has bent the stripes of a tilt series, and smeared its zingers.
    plan = Corrections(recording, conversion, views, clean=clean and shifts is None)
    if align is not False and recording.shifts is not None:
        unmoved = decide.with_noise(plan, decide.take_sample(plan), Decisions())
        if back := put_back(dataclasses.replace(unmoved, keeps_stripes=True), decisions):
            recording, shifts = back
            integrals = Conversion("integrals", knows_air=conversion.knows_air)
            plan = Corrections(recording, integrals, views)
    own = stated_geometry(recording, stated)
    own = own if centre is None else with_centre(own, centre)

    knows_axis = is_told or (shift and shifts is not None)
    plan, own, sample, y = _placed(plan, own, knows_axis, decisions)
    found = extent.margins(y, np.array(own.angles)[sample.views], knows_air=conversion.knows_air)
    air = decide.decide_air(found, sample, plan.views, decisions) if clean else None
    plan = dataclasses.replace(plan, air=air, centre=centre_of(own))
    decide.report_defects(sample, plan, decisions)
    if not conversion.knows_air and not found.is_air.any():
        decisions.doubt(
            "No ray seems to see the open beam, so the line integrals lack a constant. --flats "
            "gives the open beam."
        )
    grid, margin = _grid(y, found, own, bin, "size" in stated, decisions)
    unit = None if "ray_spacing" in stated else recording.unit
    if recording.ray_spacing and "ray_spacing" not in stated:
        name = unit or "of the file's unit, which it does not name"
        decisions.say(
            f"Pixels are {grid.pixel_size:.4g} {name} wide, and the image's values are for each "
            f"{unit or 'such unit'}. --geometry gives another ray_spacing."
        )
    known = {"margin": margin, "unit": unit, "decisions": decisions, "shifts": shifts}
    opened = functools.partial(OpenScan, **known, corrections=plan, bin=bin)  # type: ignore[arg-type]
    pixel = grid.pixel_size
    if slab := slab_of(grid, wanted, bin, recording, stated, decisions):
        voxel = (pixel * _stride(slab.kept, 1), pixel, pixel)
        part = {"slice_margin": slab.margin, "kept_slices": slab.kept}
        return opened(geometry=slab.cone, rows=slab.rows, voxel=voxel, **part)  # type: ignore[arg-type]
    groups = _grouped(wanted, bin)
    height = recording.aspect * own.ray_spacing / own.magnification
    voxel = (height * _stride(groups[:, 0], groups.shape[1]), pixel, pixel)
    return opened(geometry=grid, rows=groups, voxel=voxel)


def _placed(
    plan: Corrections, geometry: Geometry, knows_axis: bool, decisions: Decisions
) -> tuple[Corrections, Geometry, decide.Sample, Sinograms]:
    """With the noise, the sense of rotation and the axis. Also the sample rows, cleaned."""
    sample, knows_air = decide.take_sample(plan), plan.conversion.knows_air
    plan = decide.with_noise(plan, sample, decisions)
    plan = dataclasses.replace(plan, centre=centre_of(geometry) if knows_axis else None)
    # Until the axis is known, nothing tells a stripe from a tube's wall.
    plan = dataclasses.replace(plan, keeps_stripes=not knows_axis)
    y = sample.without_gaps(plan)
    middle = np.argsort(np.abs(sample.rows - (plan.recording.rows - 1) / 2), kind="stable")[:3]
    if turns_the_other_way(
        y[middle], sample.views, geometry, knows_air=knows_air, knows_axis=knows_axis
    ):
        decisions.say(
            "The object turns the other way than the angles say, so their sign is reversed. "
            "--angles gives others."
        )
        recording = dataclasses.replace(plan.recording, angles=-plan.recording.angles)
        plan = dataclasses.replace(plan, recording=recording, views=plan.views[::-1])
        geometry = dataclasses.replace(geometry, angles=tuple(recording.angles))
        y = (sample := decide.take_sample(plan)).without_gaps(plan)
    if knows_axis:
        return plan, geometry, sample, y
    axis = decide.locate_axis(y, sample.views, geometry, knows_air)
    plan = dataclasses.replace(plan, keeps_stripes=False)
    if plan.clean:
        y = sample.without_gaps(dataclasses.replace(plan, centre=axis.centre if axis else None))
        axis = decide.locate_axis(y, sample.views, geometry, knows_air) or axis
    geometry = decide.report_axis(decide.centred_if_near(axis, geometry), geometry, decisions)
    decide.check_upright(y, sample, geometry, knows_air, decisions)
    return plan, geometry, sample, y


def _stride(indices: np.ndarray, default: int) -> int:
    steps = np.unique(np.diff(indices))
    return abs(int(steps[0])) or 1 if len(steps) == 1 else default


def _require_whole(geometry: Geometry, rows: int) -> None:
    if isinstance(geometry, Cone) and rows != geometry.rows:
        raise ValueError(
            "A cone beam's rows belong together. Choose some with open_scan(rows=...)."
        )


def _converted(
    recording: Recording,
    views: np.ndarray,
    values: Values | None,
    shift: bool,
    direction: float | None,
    decisions: Decisions,
) -> tuple[Recording, Conversion, np.ndarray | None]:
    """With its way to line integrals, and with its images' shifts if they had to be moved."""
    is_large = tilts.can_align(recording, views)
    seen, lean = np.sort(views), 0.0
    if shift and not is_large:
        decisions.doubt(
            f"Aligning needs {tilts.FEWEST_VIEWS} images of {tilts.SMALLEST_SIDE} pixels a side, "
            "so these stay as they are."
        )
    if direction is not None or (is_large and (shift or recording.is_tilt_series)):
        recording, lean = tilts.upright(recording, seen, direction, decisions)
        recording = decide.with_occupied_rows(recording)
    conversion = decide_conversion(
        recording, seen, decide.sample_rows(recording), values, decisions
    )
    moved = tilts.aligned(recording, conversion, seen, lean, decisions, shift=shift and is_large)
    if moved is None:
        return recording, conversion, None
    return moved[0], Conversion("integrals", knows_air=conversion.knows_air), moved[1]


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


def _grid(
    y: Sinograms,
    found: extent.Margins,
    geometry: Geometry,
    factor: int,
    is_sized: bool,
    decisions: Decisions,
) -> tuple[Geometry, int]:
    """The binned geometry on a grid that holds the whole object, and the margin to crop from it."""
    is_cut, is_wider = extent.cut_sides(found, geometry)
    shown = geometry.size
    if is_cut and geometry.is_half_field and not is_sized:
        shown = with_size(geometry, extent.view_size(geometry)).size
        decisions.say(
            f"The detector is offset, and the full turn sees {shown} pixels across. --geometry "
            "gives another size."
        )
    size = shown
    if is_wider:
        radius = extent.object_radius(y, geometry)
        size = extent.object_size(radius, dataclasses.replace(geometry, size=shown))
        size = max(with_size(geometry, size).size, shown)
        if 2 * radius > _HELD * size * geometry.pixel_size:
            decisions.doubt(
                "The object seems to reach well beyond even the larger grid, into which all of it "
                "is put. So the image's detail is right, but its level is likely too high. A "
                "larger size in --geometry holds more."
            )
    elif is_sized:  # What a small image leaves out would be smeared over its edge.
        size = max(with_size(geometry, extent.shadow_size(y, geometry)).size, shown)
    side = max(shown // factor, 1)
    margin = (size - shown) // (2 * factor)
    if is_wider:
        decisions.say(
            f"The object is wider than the view, so the grid is {side + 2 * margin} pixels wide, "
            f"of which the image keeps {side}. --geometry gives another size."
        )
    return binned_geometry(geometry, factor, side + 2 * margin), margin


def _narrowed(y: Sinogram, deviation: Sinogram | None, factor: int) -> np.ndarray:
    """For each bin of rays: how many were measured, their sum, and the sum of their variances."""
    known = ~np.isnan(y)
    variance = np.zeros_like(y) if deviation is None else np.where(known, deviation, 0) ** 2
    terms = np.stack([known, np.where(known, y, 0), variance], dtype=np.float32)
    rays = y.shape[1] // factor
    return terms[..., : rays * factor].reshape(3, len(y), rays, factor).sum(axis=-1)
