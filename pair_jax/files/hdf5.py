"""HDF5 datasets, named by their path in the file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from . import checks
from .checks import BadFile, check_dtype, check_size, choose_key, reading


def read_hdf5(
    path: Path, key: str | None, prefer: Sequence[str], *, labels: bool = False
) -> np.ndarray:
    """Read one dataset."""
    import h5py

    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        # A direct look-up also follows links, which a walk of the file does not.
        for name in prefer if key is None else [key]:
            if isinstance(file.get(name), h5py.Dataset):
                return load_dataset(path, file[name], labels=labels)
        found = datasets(file)
        shapes = {name: item.shape or () for name, item in found.items()}
        if key is None:  # A title or a date beside the only array makes nothing ambiguous.
            shapes = {name: shapes[name] for name in found if found[name].dtype.kind not in "OS"}
        return load_dataset(path, found[choose_key(path, shapes, key, prefer)], labels=labels)


def datasets(file: Any) -> dict[str, Any]:
    """Every dataset of an open file, by absolute path."""
    import h5py

    names: list[str] = []
    file.visit(names.append)
    return {f"/{name}": file[name] for name in names if isinstance(file[name], h5py.Dataset)}


def load_dataset(path: Path, dataset: Any, *, labels: bool = False) -> np.ndarray:
    """The values of an open dataset, memory-mapped if it is large and stored in one piece."""
    import h5py

    where = f"{path}:{dataset.name}"
    if dataset.shape is None:
        return np.empty(0)
    if h5py.check_string_dtype(dataset.dtype):
        check_dtype(where, np.dtype("U"), labels=labels)
        return np.asarray(dataset.asstr()[()], dtype=str)
    check_dtype(where, dataset.dtype)
    if dataset.nbytes > checks.MAP_BYTES and dataset.id.get_storage_size() == dataset.nbytes:
        offset = dataset.id.get_offset()
        if offset is not None:
            return np.memmap(dataset.file.filename, dataset.dtype, "r", offset, dataset.shape)
    check_size(where, dataset.shape, dataset.dtype)
    filters = dataset.id.get_create_plist()
    for i in range(filters.get_nfilters()):
        code = filters.get_filter(i)[0]
        if not h5py.h5z.filter_avail(code):
            raise BadFile(f"{where}: needs HDF5 compression plugin {code}. Save it with gzip.")
    return np.asarray(dataset[()])
