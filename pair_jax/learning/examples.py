"""Training examples, which stay where they are (on disk, perhaps) until some are asked for."""

import dataclasses
import math
from collections.abc import Iterator

import jax
import numpy as np
from numpy.typing import ArrayLike

from pair_jax.learning.noise import add_noise
from pair_jax.learning.physics import Simulate
from pair_jax.numerics.arrays import HostData, HostUnknowns, Shape, flatten
from pair_jax.numerics.parts import split_if

_SAMPLE_BYTES = 2**30
_CHUNK_BYTES = 2**26


@dataclasses.dataclass(frozen=True)
class Examples:
    """Pairs ``x[indices]`` and ``y[indices]``, where ``y`` may be `Simulated`."""

    x: HostUnknowns
    y: "HostData | Simulated"
    indices: np.ndarray

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def unknown_shape(self) -> Shape:
        return tuple(self.x.shape[1:])

    @property
    def data_shape(self) -> Shape:
        return tuple(self.y.shape[1:])

    def subset(self, positions: slice | np.ndarray) -> "Examples":
        return Examples(self.x, self.y, self.indices[positions])

    def unknowns(self, positions: int | slice | np.ndarray = slice(None)) -> HostUnknowns:
        return as_float(self.x[self.indices[positions]])

    def pairs(self, positions: slice | np.ndarray = slice(None)) -> tuple[HostUnknowns, HostData]:
        return self.unknowns(positions), as_float(self.y[self.indices[positions]])

    def unknown_chunks(self) -> Iterator[HostUnknowns]:
        step = _chunk_length(self.unknown_shape)
        return (self.unknowns(slice(first, first + step)) for first in range(0, len(self), step))

    def sample(self, most: int | None = None) -> "Examples":
        """An even spread of as many as fit in 1 GiB, for the fits that need them all at once."""
        each = 4 * (math.prod(self.unknown_shape) + math.prod(self.data_shape))
        count = min(len(self), most or len(self), max(_SAMPLE_BYTES // each, 32))
        return self.subset(np.linspace(0, len(self) - 1, count).astype(int))


@dataclasses.dataclass(frozen=True)
class Simulated:
    """Noisy data that are made when they are indexed, with the same noise each time."""

    x: HostUnknowns
    simulate: Simulate
    level: float
    seed: int
    shape: Shape

    def __getitem__(self, indices: np.ndarray) -> np.ndarray:
        y = np.array(self.simulate(as_float(self.x[indices])))
        for row, index in enumerate(indices):
            rng = np.random.default_rng([self.seed, index])
            y[row] = add_noise(y[row : row + 1], self.level, seed=rng)[0]
        return y


def as_float(values: ArrayLike) -> np.ndarray:
    with np.errstate(over="ignore"):  # an overflow is an infinity, which `checked` reports
        return np.ascontiguousarray(values, jax.dtypes.canonicalize_dtype(float))


def _chunk_length(shape: Shape) -> int:
    return max(_CHUNK_BYTES // (4 * math.prod(shape)), 1)


def chunks(values: np.ndarray) -> Iterator[np.ndarray]:
    step = _chunk_length(values.shape[1:])
    return (as_float(values[first : first + step]) for first in range(0, len(values), step))


def checked(name: str, values: ArrayLike) -> np.ndarray:
    """``values`` as real and complete examples, in parts if complex. A memory map stays on disk."""
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {array.dtype}.")
    if array.ndim < 2 or len(array) < 2 or not array.size:
        raise ValueError(
            f"{name} must be several examples along its first axis, each a vector, a signal or an "
            f"image, but it has shape {array.shape}."
        )
    array = np.asarray(split_if(array.dtype.kind == "c", array))
    finite = np.concatenate([np.isfinite(flatten(part)).all(axis=1) for part in chunks(array)])
    if not finite.all():
        raise ValueError(
            f"{name} holds NaN or infinities, first in example {finite.argmin()}. Training needs "
            "complete data: remove those examples."
        )
    if not any((example != array[0]).any() for example in array):
        raise ValueError(f"Every example of {name} is the same, so there is nothing to learn.")
    return array


def floor_of(x: np.ndarray) -> float | None:
    """The least value, if so many entries have it that it must be a physical bound, such as air."""
    return float(x.min()) if np.mean(x == x.min()) > 0.02 else None


def set_aside(count: int, wanted: int, subjects: ArrayLike | None, seed: int) -> np.ndarray:
    """Marks about ``wanted`` of ``count`` examples, by whole subjects if there are enough."""
    labels = np.arange(count)
    if subjects is not None:
        if np.shape(subjects) != (count,):
            raise ValueError(f"subjects has shape {np.shape(subjects)} for {count} examples.")
        labels = np.unique(subjects, return_inverse=True)[1]
    order = np.random.default_rng(seed).permutation(labels.max() + 1)
    sizes = np.cumsum(np.bincount(labels)[order])
    enough = int(np.searchsorted(sizes, wanted))
    if subjects is not None and sizes[enough] > count / 2:
        return set_aside(count, wanted, None, seed)
    return np.isin(labels, order[: enough + 1])
