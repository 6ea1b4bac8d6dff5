"""Stacks of images that stay in their files until a part of them is asked for."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import read_file, release, stack_files
from .checks import BadFile, Shape, check_size, each_remark_once
from .hdf5 import open_dataset
from .sources import Source, format_of, split_source
from .tiff import read_pages, read_tiff, separate_pages

_MAPPED_AT_ONCE = 2**23  # entries: the system maps far more of a file than the rows that are read

Indices = Sequence[np.ndarray]


@dataclasses.dataclass(frozen=True)
class Stack:
    """An array of three axes, of which `read` loads only the part that is wanted.

    Attributes:
        fetch: From rising indices along each axis to the values at all their combinations.
    """

    shape: Shape
    dtype: np.dtype
    fetch: Callable[[Indices], np.ndarray]

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, *chosen: np.ndarray | None) -> np.ndarray:
        """Takes rising indices for each of the first axes, or None for the whole axis."""
        given = [*chosen, *[None] * (3 - len(chosen))]
        pairs = zip(given, self.shape, strict=True)
        indices = [np.arange(n) if some is None else np.asarray(some) for some, n in pairs]
        check_size("One part of a stack", [len(some) for some in indices], self.dtype)
        return self.fetch(indices)

    def transposed(self, order: Sequence[int]) -> "Stack":
        def fetch(indices: Indices) -> np.ndarray:
            return self.fetch([indices[i] for i in np.argsort(order)]).transpose(order)

        return Stack(tuple(self.shape[axis] for axis in order), self.dtype, fetch)

    def flipped(self, axis: int) -> "Stack":
        def fetch(indices: Indices) -> np.ndarray:
            mirrored = [*indices]
            mirrored[axis] = self.shape[axis] - 1 - indices[axis][::-1]
            return np.flip(self.fetch(mirrored), axis)

        return Stack(self.shape, self.dtype, fetch)

    def take(self, images: np.ndarray) -> "Stack":
        """The stack of these images alone, given in rising order."""

        def fetch(indices: Indices) -> np.ndarray:
            return self.fetch([images[indices[0]], *indices[1:]])

        return Stack((len(images), *self.shape[1:]), self.dtype, fetch)


def open_stack(source: Source, prefer: Sequence[str] = ()) -> Stack:
    """Any array of two or three axes that `read_array` reads. One image is a stack of one.

    HDF5, .npy, MRC, TIFF and folders stay on disk. The other formats are loaded whole.
    """
    path, key = split_source(source)
    if path.is_dir():
        return stack_of_files(stack_files(path, key), key, prefer)
    return _open_file(path, key, prefer)


def stack_of_files(
    paths: Sequence[Path], key: str | None = None, prefer: Sequence[str] = ()
) -> Stack:
    """One image from each file, or all those of a lone file."""
    if len(paths) == 1:
        return _open_file(paths[0], key, prefer)
    remarks: set[str] = set()

    def image(path: Path) -> np.ndarray:
        is_tiff = format_of(path) == "tiff" and path.is_file() and path.stat().st_size
        with each_remark_once(remarks):
            array = read_tiff(path, mapped=True) if is_tiff else read_file(path, key, prefer)
        if array.ndim < 2 or math.prod(array.shape[:-2]) != 1:
            raise BadFile(f"{path}: has shape {array.shape}. Keep one image in each file.")
        return array.reshape(array.shape[-2:])

    first = image(paths[0])
    shape = first.shape

    def part(path: Path, indices: Indices) -> np.ndarray:
        if (array := image(path)).shape != shape:
            raise BadFile(
                f"{path}: has shape {array.shape} but {paths[0].name} has {shape}. "
                "Keep images of one size in the folder."
            )
        return array[np.ix_(*indices)]

    def fetch(indices: Indices) -> np.ndarray:
        return np.stack([part(paths[i], indices[1:]) for i in indices[0]])

    return Stack((len(paths), *shape), first.dtype, fetch)


def stack_of_array(array: np.ndarray, where: object = "The array") -> Stack:
    """An array in memory, or a memory map."""
    stack = array.reshape(_three_axes(where, array.shape))
    if stack.flags.f_contiguous and not stack.flags.c_contiguous:
        return stack_of_array(stack.T).transposed((2, 1, 0))
    return Stack(stack.shape, stack.dtype, lambda indices: _gather(stack, indices))


def _open_file(path: Path, key: str | None, prefer: Sequence[str]) -> Stack:
    kind = format_of(path) if path.is_file() and path.stat().st_size else None
    if kind == "hdf5":
        return _open_hdf5(path, key, prefer)
    if kind != "tiff" or key is not None:
        return stack_of_array(read_file(path, key, prefer), path)
    if (count := separate_pages(path)) < 2:
        return stack_of_array(read_tiff(path, mapped=True), path)
    remarks: set[str] = set()
    with each_remark_once(remarks):
        (first,) = read_pages(path, [0], lambda page: page)

    def fetch(indices: Indices) -> np.ndarray:
        with each_remark_once(remarks):
            return np.stack(read_pages(path, indices[0], lambda page: page[np.ix_(*indices[1:])]))

    return Stack((count, *first.shape), first.dtype, fetch)


def _open_hdf5(path: Path, key: str | None, prefer: Sequence[str]) -> Stack:
    remarks: set[str] = set()
    with each_remark_once(remarks), open_dataset(path, key, prefer) as values:
        shape = _three_axes(f"{path}:{key}" if key else path, values.shape)
        if values.ndim != 3:
            return stack_of_array(values[()])

    def fetch(indices: Indices) -> np.ndarray:
        with each_remark_once(remarks), open_dataset(path, key, prefer) as values:
            return _gather(values, indices)

    return Stack(shape, values.dtype, fetch)


def _three_axes(where: object, shape: Shape) -> Shape:
    if len(shape) > 3:
        shape = tuple(n for n in shape if n != 1)
    if len(shape) not in (2, 3) or not all(shape):
        raise BadFile(f"{where}: has shape {shape}, which is neither an image nor a stack of them.")
    return (1, *shape)[-3:]


def _gather(array: Any, indices: Indices) -> np.ndarray:
    """In runs of images, and with at most one list of indices, which is all that HDF5 takes."""
    images, rows, columns = indices
    spans = [slice(some[0], some[-1] + 1) for some in (rows, columns)]
    is_run = [len(some) == some[-1] - some[0] + 1 for some in (rows, columns)]
    within: list[Any] = [spans[0] if is_run[0] else rows, spans[1]]
    if is_run[0] and not is_run[1]:
        within[1] = columns
    step = max(_MAPPED_AT_ONCE // math.prod(array.shape[1:]), 1)
    breaks = np.flatnonzero((np.diff(images) != 1) | (images[1:] % step == 0)) + 1
    out = np.empty([len(some) for some in indices], array.dtype.newbyteorder("="))
    for run in np.split(np.arange(len(images)), breaks):
        part = array[(slice(images[run[0]], images[run[-1]] + 1), *within)]
        out[run] = part if any(is_run) else part[..., columns - columns[0]]
        release(getattr(array, "stored", array))
    return out
