"""What an output may replace: only an earlier one, which carries the mark of this package.

Any other file stays. If it is plainly a measurement the output is refused, and otherwise the file
is renamed.
"""

import contextvars
import filecmp
import itertools
import struct
from pathlib import Path
from typing import IO

import numpy as np

from .arrays import array_shapes
from .checks import Shape, notice
from .guard import Overwrite, Source, target_of
from .matlab import OWN_HEADER
from .sources import TILT_SUFFIXES, format_of, is_angles_name
from .stacks import open_stack

MARK = "made by pair-jax"
SCAN_MARK = "simulated by pair-jax"
"""Of a raw scan to try, which only another such scan may replace."""
_GROUPS = {MARK: {"images"}, SCAN_MARK: {"exchange", "implements", "measurement", "simulation"}}
_SEARCHED = 2**16  # bytes at each end of a file
# A .npy header has no room for a remark, but may be padded to any length. NumPy never takes this.
_NPY_START = b"\x93NUMPY\x01\x00" + struct.pack("<H", 438)


def write_npy_header(file: IO[bytes], shape: Shape, dtype: np.dtype) -> int:
    """With the mark. Returns its length."""
    header = repr({"descr": dtype.str, "fortran_order": False, "shape": tuple(map(int, shape))})
    return file.write(_NPY_START + header.ljust(437).encode() + b"\n")


def check_replaceable(path: Source, mark: str = MARK) -> None:
    target = target_of(path)
    # Outside the guard's context, which would count this look at the file as reading an input.
    if _is_foreign(target, mark) and contextvars.Context().run(_is_measured, target):
        raise Overwrite(
            f"{path}: holds measured data, which no output replaces. Choose another name, or move "
            "the file away."
        )


def keep_foreign(target: Path, new: Path, mark: str = MARK) -> None:
    """Rename a file that is in the way of ``new``, unless it is an earlier output."""
    if not _is_foreign(target, mark) or filecmp.cmp(target, new, shallow=False):
        return
    names = (target.with_stem(f"{target.stem}.old{n or ''}") for n in itertools.count())
    spare = target.rename(next(name for name in names if not name.exists()))
    notice(f"{target.name} was not known to be an earlier output, and is kept as {spare.name}.")


def _is_foreign(path: Path, mark: str) -> bool:
    if not path.is_file() or not (size := path.stat().st_size):
        return False
    with path.open("rb") as file:
        head = file.read(_SEARCHED)
        file.seek(max(size - _SEARCHED, 0))
        ends = (head + file.read()).decode("latin-1")
    ends += head[:3200].decode("cp500")  # SEG-Y's text is EBCDIC
    if mark == MARK and head.startswith((_NPY_START, OWN_HEADER)):
        return False
    return mark not in ends.lower() or (format_of(path) == "hdf5" and _was_edited(path, mark))


def _was_edited(path: Path, mark: str) -> bool:
    """People keep their own data beside a result, in the same HDF5 file."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return file.attrs.get("creator") != mark.encode() or set(file) != _GROUPS[mark]
    except OSError:
        return True


def _is_measured(path: Path) -> bool:
    """Whether it holds counts, has angles or is seismic, which is never so of an estimate."""
    kind = format_of(path)
    has_tilts = any(path.with_suffix(suffix).exists() for suffix in TILT_SUFFIXES)
    if kind == "segy" or (kind == "mrc" and has_tilts):
        return True
    try:
        shapes = array_shapes(path)
        largest = max(shapes, key=lambda name: np.prod(shapes[name]), default=None)
        stack = open_stack(path if largest is None else f"{path}:{largest}")
    except (OSError, ValueError):
        return False
    return stack.dtype.kind in "iu" or any(map(is_angles_name, shapes))
