"""What ``reconstruct`` was given: the data, and every way of saying what is missing."""

import dataclasses
import logging
import math
from collections.abc import Callable, Iterable

import numpy as np

from pair_jax import files
from pair_jax.core.pair import Pair
from pair_jax.files.sources import Source
from pair_jax.inference.zeros import zeros_as_gaps
from pair_jax.numerics.arrays import Shape, flatten
from pair_jax.numerics.parts import single_precision
from pair_jax.runs.methods import Keywords
from pair_jax.runs.settings import Indices, Measured

_CHUNK_ENTRIES = 2**23
_LONGEST_CHUNK = 256

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True)
class Reading:
    """A batch of measurements, as its file has it.

    Attributes:
        single: Whether the file held one sample without a batch axis.
        convert: From a part of ``values``, with NaN in its gaps, to the model's data.
        keywords: Of `lsi`, for the samples at some indices: what is known besides the data.
    """

    values: np.ndarray
    single: bool
    convert: Callable[[np.ndarray], np.ndarray] = lambda y: y
    keywords: Callable[[np.ndarray], Keywords] = lambda indices: {}


def with_zeros_as_gaps(reading: Reading) -> Reading:
    def convert(y: np.ndarray) -> np.ndarray:
        return reading.convert(np.asarray(zeros_as_gaps(y, y.shape[1:])))

    return dataclasses.replace(reading, convert=convert)


def read_data_array(source: Source, *, real: bool = True) -> np.ndarray:
    return files.read_array(source, prefer=("y", "sinograms", "sinogram", "data"), real=real)


def oriented(
    array: np.ndarray, model: Pair, source: Source, shape: Shape | None = None
) -> tuple[np.ndarray, bool]:
    try:
        return files.orient(array, shape or model.data_shape, what=str(source))
    except ValueError as error:
        if array.shape[-len(model.unknown_shape) :] == model.unknown_shape:
            raise ValueError(f"{error} If these are unknowns, simulate makes their data.") from None
        raise


@dataclasses.dataclass(frozen=True)
class Measurements:
    """A batch that may stay on disk until a part of it is asked for.

    Attributes:
        blank: Finds the slices that are all zero, and so count as missing.
    """

    source: Source
    reading: Reading
    mask: np.ndarray
    blank: Callable[[np.ndarray], np.ndarray]

    def __len__(self) -> int:
        return len(self.reading.values)

    def chunks(self, members: int = 1) -> Iterable[np.ndarray]:
        """Indices, in runs whose length is a power of two and whose ensembles fit in memory."""
        fitting = _CHUNK_ENTRIES // (members * math.prod(self.reading.values.shape[1:]))
        step = min(1 << max(fitting.bit_length() - 1, 0), _LONGEST_CHUNK)
        return (np.arange(i, min(i + step, len(self))) for i in range(0, len(self), step))

    def read(self, indices: np.ndarray) -> np.ndarray:
        """These samples in the model's shape, with NaN for every gap."""
        y = self.as_marked(indices)
        return self.reading.convert(np.where(self.blank(y), np.nan, y))

    def zeros(self, indices: np.ndarray) -> np.ndarray:
        """Of the gaps in `read`, those that the file holds as zeros."""
        return np.isnan(self.read(indices)) & (self.reading.convert(self.as_marked(indices)) == 0)

    def as_marked(self, indices: np.ndarray) -> np.ndarray:
        values = single_precision(self.reading.values[indices])
        files.release(self.reading.values)
        return np.where(self.mask[indices], values, np.nan)


def marked(
    reading: Reading, measured: Measured, axis: int, blank: Callable[[np.ndarray], np.ndarray]
) -> Measurements:
    """With the gaps that the user names. Those ``missing`` lie along ``axis`` of a sample."""
    shape = reading.values.shape
    along = (-1, *[1] * (len(shape) - 2 - axis))
    mask = np.ones((), bool)
    if measured.mask:
        mask = _fit_mask(files.read_mask(measured.mask), str(measured.mask), shape, along)
    if measured.missing is not None:
        kept = np.ones(shape[1 + axis], bool)
        kept[as_indices(measured.missing, len(kept))] = False
        mask = mask & kept.reshape(along)
    return Measurements(measured.source, reading, np.broadcast_to(mask, shape), blank)


def blank_projections(y: np.ndarray) -> np.ndarray:
    """Projections of zeros, the paper's mark for a gap. All zeros is an empty scanner."""
    signal = (np.abs(y) > 0).any(axis=1, keepdims=True)
    return (y == 0).any(axis=1, keepdims=True) & ~signal & signal.any(axis=2, keepdims=True)


def as_indices(given: Indices, count: int) -> np.ndarray:
    if isinstance(given, str):
        return files.parse_ranges(given, count)
    indices = np.ravel(given)
    if indices.size and not (indices.dtype.kind in "iu" and np.isin(indices, range(count)).all()):
        raise ValueError(f"Expected indices from 0 to {count - 1}, got {indices}.")
    return indices.astype(int)


def usable_samples(measurements: Measurements) -> np.ndarray:
    """Which samples have any measured entry. Reads them all, to fail before any work is done."""
    source, usable, infinite, blank = measurements.source, [], [], 0
    for indices in measurements.chunks():
        y = measurements.as_marked(indices)
        usable.append(~flatten(np.isnan(y)).all(axis=1))
        infinite.append(flatten(np.isinf(y)).any(axis=1))
        blank += int(measurements.blank(y).sum())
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
        _log.warning(
            "%s: %d projections or traces are all zero, and count as missing.", source, blank
        )
    return found


def name_samples(indices: np.ndarray) -> str:
    more = f" and {len(indices) - 10} more" if len(indices) > 10 else ""
    return f"sample{'s' * (len(indices) > 1)} {', '.join(map(str, indices[:10]))}{more}"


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
