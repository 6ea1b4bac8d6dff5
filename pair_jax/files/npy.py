"""NumPy's .npy and .npz, told apart by content, with headers checked first and no unpickling."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from .checks import BadFile, Shape, check_dtype, check_size, choose_key, reading


def read_npy(
    path: Path, key: str | None, prefer: Sequence[str], *, labels: bool = False
) -> np.ndarray:
    """Memory-map a .npy file, or load one member of a .npz archive."""
    with reading(path, "a NumPy file"), path.open("rb") as file:
        magic = file.read(2)
        file.seek(0)
        if magic == b"PK":
            return _read_member(path, key, prefer, labels)
        if magic.startswith(b"\x80"):
            raise BadFile(f"{path}: is a pickle, which is never loaded. Save it with numpy.save.")
        if key is not None:
            raise BadFile(f"{path}: holds one unnamed array. Leave out ':{key}'.")
        check_dtype(path, _header(file)[1], labels=labels, real=False)
        return np.load(path, mmap_mode="r", allow_pickle=False)


def _read_member(path: Path, key: str | None, prefer: Sequence[str], labels: bool) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        headers = {}
        for name in archive.namelist():
            if name.endswith(".npy") and not name.startswith("__MACOSX"):
                with archive.open(name) as member:
                    headers[name.removesuffix(".npy")] = _header(member)
        name = choose_key(path, {name: head[0] for name, head in headers.items()}, key, prefer)
        check_dtype(f"{path}:{name}", headers[name][1], labels=labels, real=False)
        check_size(f"{path}:{name}", *headers[name])
        with archive.open(f"{name}.npy") as member:
            return np.lib.format.read_array(member, allow_pickle=False)


def _header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype
