"""`read_array`: hand a source to its format's reader, and stack folders."""

import mmap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .checks import BadFile, check_dtype, check_size
from .dicom import read_dicom, series_order
from .hdf5 import read_hdf5
from .matlab import read_matlab
from .npy import read_npy
from .pictures import read_picture, read_tiff
from .segy import read_segy
from .sources import Source, format_of, image_files, split_source
from .text import read_table

KEYED = {"npy": read_npy, "matlab": read_matlab, "hdf5": read_hdf5}
_PLAIN: dict[str, Callable[[Path], np.ndarray]] = {
    "tiff": read_tiff,
    "picture": read_picture,
    "dicom": read_dicom,
    "segy": read_segy,
    "text": read_table,
}


def read(source: Source) -> np.ndarray:
    """Read any file or folder that the command line reads, with the same notices."""
    return read_array(source)


def read_array(source: Source, *, prefer: Sequence[str] = ()) -> np.ndarray:
    """Read a real or boolean array, with its values and depth as stored.

    Args:
        source: A file, `file.npz:key`, `file.h5:/path`, `file.mat:struct.field`, or a folder
            of images, which are stacked along a leading axis.
        prefer: Names to try, in order, when the file holds several arrays and no key is given.

    Returns:
        The array, in any byte order. It may be a read-only memory map.
    """
    path, key = split_source(source)
    if not path.is_dir():
        return read_file(path, key, prefer)
    paths = stack_files(path, key)
    first = read_file(paths[0])
    if len(paths) == 1 and first.ndim > 2:
        return first
    check_size(path, (len(paths), *first.shape), first.dtype)
    stack = np.empty((len(paths), *first.shape), first.dtype)
    for i, file in enumerate(paths):
        array = read_file(file) if i else first
        if array.shape != first.shape:
            raise BadFile(
                f"{file}: has shape {array.shape} but {paths[0].name} has {first.shape}. "
                "Keep images of one size in the folder."
            )
        stack = stack.astype(np.result_type(stack, array), copy=False)
        stack[i] = array
    return stack


def release(array: np.ndarray) -> None:
    """Hand back the pages of a memory map that were read, so that streaming takes no memory."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def stack_files(folder: Path, key: str | None) -> list[Path]:
    """The images of a folder, in stack order."""
    if key is not None:
        raise BadFile(f"{folder}: a folder of images has no keys. Leave out ':{key}'.")
    kind, paths = image_files(folder)
    return series_order(folder, paths) if kind == "dicom" else paths


def read_file(path: Path, key: str | None = None, prefer: Sequence[str] = ()) -> np.ndarray:
    """Read one array from one file."""
    kind = format_of(path)
    if kind is None:
        raise BadFile(
            f"{path}: is of an unknown type. Use .npy, .npz, .mat, .h5, .tif, .png, .dcm, .sgy "
            "or .csv, or a folder of images."
        )
    if path.stat().st_size == 0:
        raise BadFile(f"{path}: is empty (0 bytes). Copy or export it again.")
    if kind in KEYED:
        array = KEYED[kind](path, key, prefer)
    elif key is None:
        array = _PLAIN[kind](path)
    else:
        raise BadFile(f"{path}: holds one unnamed array. Leave out ':{key}'.")
    where = path if key is None else f"{path}:{key}"
    check_dtype(where, array.dtype)
    if array.size == 0:
        raise BadFile(f"{where}: the array is empty, of shape {array.shape}. Export it again.")
    return array
