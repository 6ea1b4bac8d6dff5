"""HDF5 datasets, named by their path in the file."""

import math
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from . import checks
from .checks import BadFile, Shape, check_dtype, check_size, choose_key, reading, remark
from .guard import record
from .hdf5_storage import check_stored, external_segments

if TYPE_CHECKING:
    from h5py import Dataset, File, Group

MAX_ENTRIES = 100_000
# Names that no convention defines, with the value at which each changes nothing.
_HOME_MADE_SCALING = {"scale": 1, "scaling_factor": 1, "slope": 1, "offset": 0, "intercept": 0}


class Values:
    """A checked dataset of an open file. Indexing reads only that part, and unpacks it.

    The CF attributes apply: `stored * scale_factor + add_offset`, and NaN for `_FillValue` and
    `missing_value`.
    """

    def __init__(self, path: Path, dataset: "Dataset", *, real: bool = True) -> None:
        self._path, self._where = path, f"{path}:{dataset.name}"
        check_dtype(self._where, dataset.dtype, real=real)
        check_stored(self._where, dataset)
        self.stored = _on_disk(self._where, dataset)
        self.shape: Shape = dataset.shape
        self.ndim = len(self.shape)
        self._scale = _number(dataset, "scale_factor", 1)
        self._offset = _number(dataset, "add_offset", 0)
        gaps = (_number(dataset, name, math.nan) for name in ("_FillValue", "missing_value"))
        self._gaps = [gap for gap in gaps if not math.isnan(gap)]
        self._is_packed = bool(self._gaps) or (self._scale, self._offset) != (1, 0)
        if self._is_packed and dataset.dtype.names:
            raise BadFile(f"{self._where}: has a scale or a fill value for its records. Unpack it.")
        self.dtype = np.result_type(dataset.dtype, np.float32) if self._is_packed else dataset.dtype
        for name, neutral in _HOME_MADE_SCALING.items():
            if (value := _number(dataset, name, neutral)) != neutral:
                remark(path, f"the attribute {name} = {value:g} of {dataset.name} is not applied.")

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int | slice | tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        if self._is_packed or not isinstance(self.stored, np.ndarray):
            check_size(self._where, np.broadcast_to(False, self.shape)[index].shape, self.dtype)
        with reading(self._path, "an HDF5 file"):
            stored = np.asanyarray(self.stored[index])
        if not self._is_packed:
            return stored
        values = np.array(stored, self.dtype)
        values *= self._scale
        values += self._offset
        values[np.isin(stored, self._gaps)] = np.nan
        return values


def read_hdf5(
    path: Path, key: str | None, prefer: Sequence[str], *, labels: bool = False
) -> np.ndarray:
    """Read one dataset."""
    import h5py

    with reading(path, "an HDF5 file"), h5py.File(path, "r") as file:
        return load_dataset(path, _find(path, file, key, prefer), labels=labels)


@contextmanager
def open_dataset(path: Path, key: str | None, prefer: Sequence[str] = ()) -> Iterator[Values]:
    """Open one dataset, to read a part of it: `values[:, 10:12]`."""
    import h5py

    with reading(path, "an HDF5 file"):
        file = h5py.File(path, "r")
    with file:
        with reading(path, "an HDF5 file"):
            values = Values(path, _find(path, file, key, prefer))
        yield values


def load_dataset(path: Path, dataset: "Dataset", *, labels: bool = False) -> np.ndarray:
    """The values of an open dataset, memory-mapped if it is large and stored in one piece."""
    import h5py

    where = f"{path}:{dataset.name}"
    if dataset.shape is None:
        return np.empty(0)
    if not _is_mappable(dataset):
        check_size(where, dataset.shape, dataset.dtype)
    if h5py.check_string_dtype(dataset.dtype):
        check_dtype(where, np.dtype("U"), labels=labels)
        return np.asarray(dataset.asstr()[()], dtype=str)
    return Values(path, dataset, real=False)[()]


def datasets(file: "File") -> dict[str, "Dataset"]:
    """Every dataset of an open file, once each, by absolute path."""
    return _walk(file, ())[0]


def _find(path: Path, file: "File", key: str | None, prefer: Sequence[str]) -> "Dataset":
    import h5py

    wanted = [name.strip("/") for name in (prefer if key is None else [key])]
    for name in wanted:
        item, parts = file, name.split("/")
        for depth, part in enumerate(parts, start=1):
            if not isinstance(item, h5py.Group) or item.get(part, getlink=True) is None:
                break
            parent, item = item, _follow(item, part)
            if item is None:
                raise _broken(path, "/".join(parts[:depth]), _target(parent, part))
        else:
            if isinstance(item, h5py.Dataset):
                return item
    found, broken = _walk(file, wanted)
    shapes = {name: item.shape or () for name, item in found.items()}
    if key is None:  # A title or a date beside the only array makes nothing ambiguous.
        shapes = {name: shapes[name] for name in found if found[name].dtype.kind not in "OS"}
    best = min((_rank(name, wanted) for name in shapes), default=len(wanted) + 1)
    for name, target in broken.items():
        if _rank(name, wanted) < best:
            raise _broken(path, name, target)
    chosen = choose_key(path, shapes, key, prefer)
    for name, target in broken.items():  # One of a numbered series would pass for all of it.
        if key is None and re.sub(r"\d", "", name) == re.sub(r"\d", "", chosen):
            raise _broken(path, name, target)
    return found[chosen]


def _rank(name: str, wanted: Sequence[str]) -> int:
    return next((i for i, end in enumerate(wanted) if name.endswith(f"/{end}")), len(wanted))


def _walk(file: "File", wanted: Sequence[str]) -> tuple[dict[str, "Dataset"], dict[str, str]]:
    """The datasets, through links too, each under its most wanted name; and the broken links."""
    import h5py

    names: dict[Dataset, str] = {}
    broken, seen, queue, count = {}, {file["/"]}, deque([("", file["/"])]), 0
    while queue:
        prefix, group = queue.popleft()
        if (count := count + len(group)) > MAX_ENTRIES:
            raise BadFile(
                f"{file.filename}: is past the limit of {MAX_ENTRIES:,} entries for a search. "
                f"Name the dataset in full, as in {file.filename}:/entry/data"
            )
        for part in group:
            name, item = f"{prefix}/{part}", _follow(group, part)
            if item is None:
                broken[name] = _target(group, part)
            elif isinstance(item, h5py.Dataset):
                names[item] = min(names.get(item, name), name, key=lambda n: _rank(n, wanted))
            elif isinstance(item, h5py.Group) and item not in seen and name != "/#refs#":
                seen.add(item)
                queue.append((name, item))
    return {name: item for item, name in names.items()}, broken


def _follow(group: "Group", name: str) -> "Group | Dataset | None":
    import h5py

    if isinstance(group.get(name, getlink=True), h5py.HardLink):
        return group[name]
    try:
        item = group[name]
    except (KeyError, OSError, RuntimeError):
        return None
    record(item.file.filename)
    return item


def _target(group: "Group", name: str) -> str:
    link = group.get(name, getlink=True)
    return f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path


def _broken(path: Path, name: str, target: str) -> BadFile:
    return BadFile(f"{path}: {name} is a link to {target}, which is missing. Put it back in place.")


def _is_mappable(dataset: "Dataset") -> bool:
    if dataset.external:
        return len(dataset.external) == 1
    whole = dataset.nbytes > checks.MAP_BYTES and dataset.chunks is None and not dataset.is_virtual
    return whole and dataset.dtype.kind in "biufc" and dataset.id.get_offset() is not None


def _on_disk(where: str, dataset: "Dataset") -> "np.ndarray | Dataset":
    dtype, shape = dataset.dtype, dataset.shape
    if dataset.external and dataset.size:  # HDF5 would look for these only in the current folder.
        segments = external_segments(where, dataset)
        runs = [np.memmap(file, np.uint8, "r", offset, size) for file, offset, size in segments]
        if len(runs) > 1:
            check_size(where, shape, dtype)
        return (runs[0] if len(runs) == 1 else np.concatenate(runs)).view(dtype).reshape(shape)
    if _is_mappable(dataset):
        return np.memmap(dataset.file.filename, dtype, "r", dataset.id.get_offset(), shape)
    return dataset


def _number(dataset: "Dataset", name: str, default: float) -> float:
    value = np.asarray(dataset.attrs.get(name, default))
    return float(value.item()) if value.size == 1 and value.dtype.kind in "iuf" else default
