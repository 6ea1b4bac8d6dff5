"""`read_array`: hand a source to its format's reader, and stack folders."""

import mmap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from . import checks
from .checks import (
    BadFile,
    MissingKey,
    Shape,
    check_dtype,
    check_size,
    each_remark_once,
    part_names,
)
from .dicom import read_dicom, series_order
from .hdf5 import read_hdf5
from .matlab import read_matlab
from .mrc import read_mrc
from .nifti import read_nifti
from .npy import read_npy
from .pictures import read_picture
from .segy import read_segy
from .sources import Source, format_of, image_files, split_source
from .text import is_text, read_list_or_table, read_table
from .tiff import read_tiff

KEYED = {"npy": read_npy, "matlab": read_matlab, "hdf5": read_hdf5}
_PLAIN: dict[str, Callable[[Path], np.ndarray]] = {
    "tiff": read_tiff,
    "picture": read_picture,
    "dicom": read_dicom,
    "nifti": read_nifti,
    "mrc": read_mrc,
    "segy": read_segy,
    "text": read_table,
}
# NeXus names its coordinates x and y, so those come last.
_USUAL_KEYS = ("images", "sinograms", "sinogram", "data", "x", "y")


def read(source: Source) -> np.ndarray:
    """Read any file or folder that the command line reads, with the same notices.

    The values are those that the format defines, after its byte order, calibration and
    orientation: a CT slice in DICOM gives Hounsfield units. Notices go to the `pair_jax` logger.

    Args:
        source: NumPy, MATLAB, HDF5, TIFF, PNG, JPEG, BMP, PGM, DICOM, NIfTI, MRC, SEG-Y or text,
            or a folder of such files, which are stacked in natural order. `file.npz:key`,
            `file.h5:/path`, `file.mat:struct.field` and `folder:key` name one of several arrays.
            With no key it is the first of `images`, `sinograms`, `sinogram`, `data`, `x` and `y`.

    Returns:
        A numeric or boolean array in the machine's byte order, unless it is too large for memory.
        A large uncompressed file gives a read-only memory map. Image formats give `(h, w)` or
        `(n, h, w)`, and array formats their own axes.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: It cannot be read. The message names the cause and the remedy.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for number in (1, 2, 10):
        ...         np.savez(f"{folder}/slice{number}.npz", counts=np.full((4, 4), number))
        ...     stack = read(f"{folder}:counts")
        >>> stack.shape, stack[:, 0, 0].tolist()
        ((3, 4, 4), [1, 2, 10])
    """
    path, key = split_source(source)
    kind = format_of(path)
    if key is None and path.is_file() and (kind == "text" or (kind is None and is_text(path))):
        return read_list_or_table(path)
    array = read_array(source, prefer=_USUAL_KEYS, real=False)
    native = array.dtype.newbyteorder("=")  # JAX takes no other.
    if array.nbytes <= checks.MAP_BYTES:
        return np.array(array, native)
    return array.astype(native, copy=False) if array.nbytes <= checks.MAX_BYTES else array


@each_remark_once()
def read_array(source: Source, *, prefer: Sequence[str] = (), real: bool = True) -> np.ndarray:
    """Read a numeric or boolean array, with its values and depth as stored.

    Args:
        source: A file, `file.npz:key`, `file.h5:/path`, `file.mat:struct.field`, or a folder
            of files, which are stacked along a leading axis; `folder:key` names an array in each.
        prefer: Names to try, in order, when the file holds several arrays and no key is given.
        real: Refuse complex numbers.

    Returns:
        The array, in any byte order. It may be a read-only memory map.
    """
    path, key = split_source(source)
    if not path.is_dir():
        return read_file(path, key, prefer, real)
    paths = stack_files(path, key)
    first = read_file(paths[0], key, prefer, real)
    if len(paths) == 1 and first.ndim > 2:
        return first
    check_size(path, (len(paths), *first.shape), first.dtype)
    stack = np.empty((len(paths), *first.shape), first.dtype)
    for i, file in enumerate(paths):
        array = read_file(file, key, prefer, real) if i else first
        if array.shape != first.shape:
            raise BadFile(
                f"{file}: has shape {array.shape} but {paths[0].name} has {first.shape}. "
                "Keep images of one size in the folder."
            )
        stack = stack.astype(np.result_type(stack, array), copy=False)
        stack[i] = array
    return stack


def array_shapes(path: Path) -> Mapping[str, Shape]:
    """Of the named arrays in a file, from its headers. Empty if its format has no names."""
    if format_of(path) in KEYED and path.suffix.lower() != ".npy":
        try:
            read_file(path, "no array is named so")
        except MissingKey as missing:
            return missing.shapes
    return {}


def release(array: object) -> None:
    """Hand back the pages of a memory map that were read, so that streaming takes no memory."""
    owner = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)


def stack_files(folder: Path, key: str | None) -> list[Path]:
    """The images of a folder, in stack order."""
    kind, paths = image_files(folder, keyed=key is not None)
    return series_order(folder, paths) if kind == "dicom" else paths


def read_file(
    path: Path, key: str | None = None, prefer: Sequence[str] = (), real: bool = True
) -> np.ndarray:
    """Read one array from one file."""
    kind = format_of(path)
    if kind is None:
        raise BadFile(
            f"{path}: is of an unknown type. Use .npy, .npz, .mat, .h5, .tif, .png, .dcm, .nii, "
            ".mrc, .sgy or .csv, or a folder of images."
        )
    if not path.is_file():
        raise BadFile(f"{path}: is a broken link or not a plain file. Name the file itself.")
    if path.stat().st_size == 0:
        raise BadFile(f"{path}: is empty (0 bytes). Copy or export it again.")
    if kind in KEYED:
        array = KEYED[kind](path, key, prefer)
    elif key is None:
        array = _PLAIN[kind](path)
    else:
        raise BadFile(f"{path}: holds one unnamed array. Leave out ':{key}'.")
    where = path if key is None else f"{path}:{key}"
    if names := part_names(array.dtype):
        parts, array = array, array[names[0]].astype(np.result_type(array[names[0]], np.complex64))
        array.imag = parts[names[1]]
    check_dtype(where, array.dtype, real=real)
    if array.size == 0:
        raise BadFile(f"{where}: the array is empty, of shape {array.shape}. Export it again.")
    return array
