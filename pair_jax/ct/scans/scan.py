"""A scan's sinograms, their noise and their geometry: in memory, or still in its file."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from pair_jax.ct.cone import Cone
from pair_jax.ct.geometry import Geometry, Lamella
from pair_jax.ct.scans import extent
from pair_jax.ct.scans.cones import Layout, slab_of
from pair_jax.ct.scans.corrections import Corrections
from pair_jax.ct.scans.counts import Sinogram
from pair_jax.ct.scans.recording import Decisions
from pair_jax.files.checks import MAX_BYTES
from pair_jax.files.settings import write_settings
from pair_jax.files.sources import Source

_BLOCK_ENTRIES, _BLOCK_ROWS = 2**25, 32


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
            A `Lamella` has them on its left and right alone.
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
        if self.slice_margin:
            images = images[..., self.slice_margin : -self.slice_margin, :, :]
        if self.kept_slices is not None:
            images = images[..., self.kept_slices, :, :]
        return images[(..., *_kept(self.geometry, self.margin))]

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
        settled: All that was stated or found about the geometry, as fields of ``geometry=``.

    Examples:
        >>> from pair_jax.ct import open_scan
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
    settled: dict[str, Any] = dataclasses.field(repr=False)
    corrections: Corrections = dataclasses.field(repr=False)
    layout: Layout = dataclasses.field(repr=False)
    bin: int = 1
    slice_margin: int = 0
    kept_slices: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the volume."""
        height, width = (part.stop - part.start for part in _kept(self.geometry, self.margin))
        return len(self.rows if self.kept_slices is None else self.kept_slices), height, width

    def save_geometry(self, path: Source) -> None:
        """Write `settled` as a .toml file, for this scan or for others with the same set-up."""
        write_settings(path, self.settled)

    def part(self, slices: np.ndarray) -> "OpenScan":
        """Any of the whole volume's slices, also such as ``rows`` left out."""
        layout = self.layout._replace(wanted=slices)
        if layout.cone is None:
            return dataclasses.replace(self, rows=layout.rows[slices], layout=layout)
        slab = slab_of(layout.cone, slices)
        return dataclasses.replace(
            self,
            geometry=slab.cone,
            rows=layout.rows[slab.rows],
            layout=layout,
            slice_margin=slab.margin,
            kept_slices=slices - slices.min(),
        )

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
        # Laid out as the file is, since NumPy is slow to transpose.
        y = np.empty((shape[0], shape[2], shape[1]), np.float32).swapaxes(1, 2)
        deviation = np.empty_like(y) if self.corrections.noise else None
        for start in range(0, len(groups), step := self._block_length()):
            block = groups[start : start + step]
            wanted = np.unique(block)
            if (
                self.bin == 1
                and np.array_equal(wanted, block.ravel())
                and len(wanted) == len(block)
            ):
                for index, (values, spread) in enumerate(self.corrections(wanted), start):
                    y[index] = values.T
                    if deviation is not None and spread is not None:
                        deviation[index] = spread.T
                continue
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


def _kept(geometry: Geometry, margin: int) -> tuple[slice, slice]:
    across = slice(margin, geometry.size - margin)
    return slice(0, geometry.thickness) if isinstance(geometry, Lamella) else across, across


def _require_whole(geometry: Geometry, rows: int) -> None:
    if isinstance(geometry, Cone) and rows != geometry.rows:
        raise ValueError(
            "A cone beam's rows belong together. Choose some with open_scan(rows=...)."
        )


def _narrowed(y: Sinogram, deviation: Sinogram | None, factor: int) -> np.ndarray:
    """For each bin of rays: how many were measured, their sum, and the sum of their variances."""
    known = ~np.isnan(y)
    variance = np.zeros_like(y) if deviation is None else np.where(known, deviation, 0) ** 2
    terms = np.stack([known, np.where(known, y, 0), variance], dtype=np.float32)
    rays = y.shape[1] // factor
    return terms[..., : rays * factor].reshape(3, len(y), rays, factor).sum(axis=-1)
