"""MATLAB files, v4 to v7.3, with struct fields named `struct.field`."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .checks import BadFile, check_size, choose_key, reading
from .hdf5 import datasets, load_dataset

if TYPE_CHECKING:
    from h5py import Dataset

OWN_HEADER = b"MATLAB 5.0 MAT-file, written by pair-jax with samples along the first axis".ljust(
    116
)
_NOT_NUMERIC = ("char", "cell", "string", "object", "function", "function_handle", "opaque")


def read_matlab(
    path: Path, key: str | None, prefer: Sequence[str], *, labels: bool = False
) -> np.ndarray:
    """Read one variable or field, with the axes that MATLAB's `size` reports."""
    import h5py

    with reading(path, "a MATLAB file"):
        if h5py.is_hdf5(path):
            return _read_v73(path, key, prefer)
        return _read_v5(path, key, prefer, labels)


def author(path: Path) -> Literal["pair-jax", "scipy", "matlab"]:
    """Which program wrote a file, by the text that it begins with. Octave counts as MATLAB."""
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        text = file.read(len(OWN_HEADER))
    if text == OWN_HEADER:
        return "pair-jax"
    return "scipy" if text.startswith(b"MATLAB 5.0 MAT-file Platform") else "matlab"


def _read_v5(path: Path, key: str | None, prefer: Sequence[str], labels: bool) -> np.ndarray:
    from scipy import io, sparse

    def load(name: str) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About objects in the file that nobody asked for.
            return io.loadmat(str(path), variable_names=[name], appendmat=False)[name]

    shapes, classes = {}, {}
    fields: dict[str, Any] = {}
    for name, shape, kind in io.whosmat(str(path), appendmat=False):
        if kind == "struct":
            # SciPy shows a struct's fields only by loading it, so the file's size stands in.
            check_size(path, [path.stat().st_size], np.uint8)
            check_size(f"{path}:{name}", shape, object)
            fields.update(_fields(name, load(name)))
        elif not name.startswith("__") and (key is not None or kind not in _NOT_NUMERIC):
            shapes[name], classes[name] = tuple(shape), kind
    for name, value in fields.items():
        if key is not None or value.dtype.kind in "biufc":
            shapes[name] = value.shape
    name = choose_key(path, shapes, key, prefer)
    if name in fields:
        value = fields[name]
    else:
        kind = {"logical": "bool"}.get(classes[name], classes[name])
        dtype = np.dtype(kind if kind in np.sctypeDict else float)
        check_size(f"{path}:{name}", shapes[name], dtype)
        value = load(name)
        if value.dtype.kind in "iu":  # MATLAB stores logicals and whole doubles as integers.
            value = value.astype(dtype, copy=False)
    if sparse.issparse(value):
        check_size(f"{path}:{name}", value.shape, value.dtype)
        return value.toarray()
    if labels and value.dtype == object:
        return np.array([str(np.squeeze(cell)) for cell in value.ravel()])
    return np.asarray(value)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not value.dtype.names:
        yield name, value
        return
    for i, record in enumerate(value.ravel(order="F"), start=1):
        prefix = name if value.size == 1 else f"{name}({i})"
        for field in value.dtype.names:
            if hasattr(record[field], "dtype"):
                yield from _fields(f"{prefix}.{field}", record[field])


def _read_v73(path: Path, key: str | None, prefer: Sequence[str]) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        found = {
            name[1:].replace("/", "."): item
            for name, item in datasets(file).items()
            if not name.startswith("/#") and (key is not None or _class(item) not in _NOT_NUMERIC)
        }
        shapes = {name: (item.shape or ())[::-1] for name, item in found.items()}
        name = choose_key(path, shapes, key and key.strip("/").replace("/", "."), prefer)
        item = found[name]
        if _class(item) in _NOT_NUMERIC or "MATLAB_sparse" in item.parent.attrs:
            held = {"char": "text", "": "sparse"}.get(_class(item), _class(item))
            raise BadFile(f"{path}:{name}: holds {held} data. Save a full numeric array.")
        if item.attrs.get("MATLAB_empty", 0):  # The dataset then holds the dimensions.
            return np.empty(0)
        value = load_dataset(path, item).T  # MATLAB is column-major.
        return value.astype(bool) if _class(item) == "logical" else value


def _class(item: "Dataset") -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)
