"""What ``reconstruct`` was given: the data, and every way of saying what is missing."""

import argparse
import dataclasses
import logging
from collections.abc import Iterable

import numpy as np

from pair_jax import files
from pair_jax.arrays import Shape, flatten
from pair_jax.cli.runs import Run
from pair_jax.learning.masks import long_axes

CHUNK = 256
_SAME_ANGLE = 1e-2  # degrees

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True)
class Measurements:
    """A batch that may stay on disk until a part of it is asked for.

    Attributes:
        columns: Where the file's last axis goes in the model's, if the file lacks some angles.
        zeros_are_gaps: Whether an angle at which every ray is zero counts as missing.
    """

    values: np.ndarray
    single: bool
    mask: np.ndarray
    shape: Shape
    columns: np.ndarray | None
    zeros_are_gaps: bool

    def __len__(self) -> int:
        return len(self.values)

    def chunks(self) -> Iterable[np.ndarray]:
        return (np.arange(i, min(i + CHUNK, len(self))) for i in range(0, len(self), CHUNK))

    def read(self, indices: np.ndarray) -> np.ndarray:
        """These samples in the model's shape, with NaN for every gap."""
        y = self.as_marked(indices)
        if self.zeros_are_gaps:
            y = np.where(_blank_angles(y), np.nan, y)
        if self.columns is None:
            return y
        whole = np.full((len(y), *self.shape), np.nan, np.float32)
        whole[..., self.columns] = y
        return whole

    def as_marked(self, indices: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.where(self.mask[indices], self.values[indices].astype(np.float32), np.nan)


def read_measurements(options: argparse.Namespace, run: Run) -> Measurements:
    shape = given_shape = run.model.data_shape
    columns = None
    if options.angles:
        columns = _columns(options.angles, run)
        given_shape = (shape[0], len(columns))
    array = files.read_array(options.observed, prefer=("y", "sinograms", "sinogram", "data"))
    try:
        values, single = files.orient(array, given_shape, what=options.observed)
    except ValueError as error:
        if array.shape[-len(run.model.unknown_shape) :] == run.model.unknown_shape:
            raise ValueError(f"{error} If these are unknowns, simulate makes their data.") from None
        if run.projector and array.shape[-2:-1] == shape[:1] and not options.angles:
            raise ValueError(
                f"{error} If angles were left out, list the rest with --angles."
            ) from None
        raise
    axis = len(shape) - 1 if run.projector else long_axes(shape)[-1]
    along = (-1, *[1] * (len(shape) - 1 - axis))
    mask = np.ones((), bool)
    if options.mask:
        mask = _fit_mask(files.read_mask(options.mask), options.mask, values.shape, along)
    if options.missing is not None:
        kept = np.ones(given_shape[axis], bool)
        kept[files.parse_ranges(options.missing, len(kept))] = False
        mask = mask & kept.reshape(along)
    mask = np.broadcast_to(mask, values.shape)
    return Measurements(values, single, mask, shape, columns, bool(run.projector))


def usable_samples(measurements: Measurements, source: str) -> np.ndarray:
    """Which samples have any measured entry. Reads them all, to fail before any work is done."""
    usable, infinite, blank = [], [], 0
    for indices in measurements.chunks():
        y = measurements.as_marked(indices)
        usable.append(~flatten(np.isnan(y)).all(axis=1))
        infinite.append(flatten(np.isinf(y)).any(axis=1))
        blank += int(_blank_angles(y).sum()) if measurements.zeros_are_gaps else 0
    if (bad := np.flatnonzero(np.concatenate(infinite))).size:
        raise ValueError(
            f"{source}: there are infinities in {name_samples(bad)}. Set them to NaN, or mask them."
        )
    if not (found := np.concatenate(usable)).any():
        raise ValueError(
            f"{source}: nothing was measured, as every entry is missing or NaN. "
            "A mask is 1 where measured, and --missing lists what was not."
        )
    if blank:
        _log.warning("%s: %d projections are all zero, and count as missing.", source, blank)
    return found


def name_samples(indices: np.ndarray) -> str:
    more = f" and {len(indices) - 10} more" if len(indices) > 10 else ""
    return f"sample{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:10]))}{more}"


def _blank_angles(y: np.ndarray) -> np.ndarray:
    """A sinogram that is zero throughout is an empty scanner, and has no gaps."""
    signal = (np.abs(y) > 0).any(axis=1, keepdims=True)
    return (y == 0).any(axis=1, keepdims=True) & ~signal & signal.any(axis=2, keepdims=True)


def _fit_mask(mask: np.ndarray, source: str, batch: Shape, along: Shape) -> np.ndarray:
    axis = len(batch) - len(along)
    if mask.shape == (batch[axis],):
        return mask.reshape(along)
    if mask.ndim == 1 and len(batch) == 3 and mask.shape == batch[1:2]:
        return mask[:, None]
    if mask.shape == (batch[0], batch[axis]) and mask.shape != batch[1:]:
        return mask.reshape(batch[0], *[1] * (axis - 1), *along)
    trailing = zip(mask.shape[::-1], batch[::-1], strict=False)
    if 1 < mask.ndim <= len(batch) and all(size in (1, full) for size, full in trailing):
        return mask
    if mask.ndim > 1 and mask.shape[-2:] == batch[:0:-1]:
        return _fit_mask(files.orient(mask, batch[1:], what=source)[0], source, batch, along)
    raise ValueError(
        f"{source}: a mask of shape {mask.shape} does not fit data of shape {batch}. Give "
        f"{batch[axis]} values of 0 or 1, or one for each entry."
    )


def _columns(source: str, run: Run) -> np.ndarray:
    if not run.projector:
        raise ValueError("--angles needs a CT run. Use --missing or --mask.")
    given, known = files.read_numbers(source), np.array(run.projector.geometry.angles)
    distances = np.abs(given[:, None] - known)
    columns, off = distances.argmin(axis=1), distances.min(axis=1) > _SAME_ANGLE
    if off.any():
        radians = " They look like radians: give degrees." if np.ptp(given) <= 2 * np.pi else ""
        raise ValueError(
            f"{source}: {given[off][0]:g}° is not among the run's {len(known)} angles, from "
            f"{known[0]:g}° to {known[-1]:g}°.{radians}"
        )
    if len(set(columns)) < len(columns):
        raise ValueError(f"{source}: an angle is listed twice. Average its projections first.")
    return columns
