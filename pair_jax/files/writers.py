"""Results to .npy, .npz, TIFF, MATLAB and text files."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, BinaryIO

import numpy as np

from .atomic import check_writable, claim, replacing, writing
from .checks import Shape
from .guard import Source, target_of
from .matlab import OWN_HEADER
from .provenance import MARK, check_replaceable, write_npy_header

_SUFFIXES = (".npy", ".npz", ".tif", ".tiff", ".mat")
_MAX_MATLAB_BYTES = 2**31

Savers = Mapping[str, Callable[[BinaryIO, np.ndarray], None]]
"""For further suffixes, what writes a whole batch."""


def check_output(path: Source, *, more: Iterable[str] = ()) -> None:
    """`claim` for an array: fail before any work is done if `ArrayWriter` may not write `path`."""
    claim(path)
    _check_suffix(path, more)


def _check_suffix(path: Source, more: Iterable[str]) -> None:
    if Path(path).suffix.lower() not in (known := (*_SUFFIXES, *more)):
        raise ValueError(f"{path}: cannot write this type. End it in {', '.join(known)}.")


def write_text(path: Source, text: str, *, own: bool = False) -> None:
    """Write UTF-8 text atomically, creating parent folders. `own` is `check_unread`'s."""
    with replacing(path, own=own) as file:
        file.write(text.encode("utf-8"))


@dataclass
class _Spool:
    """One array's bytes so far, in a nameless file, so that a killed process leaves no litter."""

    file: IO[bytes]
    sample: Shape
    dtype: np.dtype

    def accepts(self, batch: np.ndarray) -> bool:
        # Floats may round to the first batch's precision, but text and integers must fit.
        fits = np.can_cast(batch.dtype, self.dtype) or batch.dtype.kind == self.dtype.kind == "f"
        return fits and batch.shape[1:] == self.sample


class ArrayWriter:
    """Write `count` samples batch by batch; the file appears when the block ends cleanly.

    A .npz file holds every name, and the other formats only `main`. With `single`, the one
    sample is saved without its leading axis.

    Example:
        with ArrayWriter("out.npz", count=len(y)) as writer:
            for batch in batches:
                writer.write({"x": batch.x, "misfit": batch.misfit})
    """

    def __init__(
        self,
        path: Source,
        *,
        count: int,
        single: bool = False,
        main: str = "x",
        more: Savers | None = None,
    ) -> None:
        self._more = more or {}
        check_writable(path)
        check_replaceable(path)
        _check_suffix(path, self._more)
        if count < 1 or (single and count != 1):
            raise ValueError(f"{path}: cannot write count={count} samples with single={single}.")
        self._path, self._count, self._single, self._main = path, count, single, main
        self._suffix = Path(path).suffix.lower()
        self._spools: dict[str, _Spool] = {}
        self._written = 0
        self._cleanup = ExitStack()

    def __enter__(self) -> "ArrayWriter":
        return self

    def write(self, batch: Mapping[str, np.ndarray]) -> None:
        """Append samples: arrays with one leading length, under the same names every time."""
        if self._suffix != ".npz":
            if self._main not in batch:
                raise ValueError(f"{self._path}: the batch has no '{self._main}' to write.")
            batch = {self._main: batch[self._main]}
        arrays = {name: np.asarray(value) for name, value in batch.items()}
        lengths = {array.shape[0] if array.ndim else None for array in arrays.values()}
        length = lengths.pop() if len(lengths) == 1 else None
        if length is None or self._written + length > self._count:
            shapes = {name: array.shape for name, array in arrays.items()}
            left = self._count - self._written
            raise ValueError(f"{self._path}: expected one leading length up to {left}: {shapes}.")
        with writing(self._path):
            if not self._spools:
                self._spools = {name: self._open(name, array) for name, array in arrays.items()}
            if arrays.keys() != self._spools.keys():
                raise ValueError(f"{self._path}: expected {[*self._spools]}, got {[*arrays]}.")
            for name, array in arrays.items():
                spool = self._spools[name]
                if not spool.accepts(array):
                    raise ValueError(
                        f"{self._path}: '{name}' began as {spool.dtype} {spool.sample} "
                        f"but went on as {array.dtype} {array.shape[1:]}."
                    )
                spool.file.write(array.astype(spool.dtype, copy=False).tobytes())
        self._written += length

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._cleanup:
            if kind is not None:
                return
            if self._written != self._count:
                raise ValueError(f"{self._path}: got {self._written} of {self._count} samples.")
            with replacing(self._path) as file:
                self._save(file)

    def _open(self, name: str, array: np.ndarray) -> _Spool:
        if array.dtype.hasobject:
            raise ValueError(f"{self._path}: '{name}' holds Python objects, not numbers.")
        size = self._count * math.prod(array.shape[1:]) * array.itemsize
        if self._suffix == ".mat" and size >= _MAX_MATLAB_BYTES:
            raise ValueError(f"{self._path}: is past the .mat limit of 2 GiB. Write .npy instead.")
        # On the target's disk, since the system's temporary folder may live in memory.
        folder = next(parent for parent in target_of(self._path).parents if parent.exists())
        file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._cleanup.callback(_discard, file)
        return _Spool(file, array.shape[1:], array.dtype.newbyteorder("="))

    def _shape(self, spool: _Spool) -> Shape:
        return spool.sample if self._single else (int(self._count), *spool.sample)

    def _save(self, file: BinaryIO) -> None:
        for spool in self._spools.values():
            spool.file.seek(0)
        if self._suffix == ".npz":
            with zipfile.ZipFile(file, "w") as archive:
                archive.comment = MARK.encode()
                for name, spool in self._spools.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        _save_npy(member, spool, self._shape(spool))
            return
        spool = self._spools[self._main]
        if self._suffix in self._more:
            array = np.frombuffer(spool.file.read(), spool.dtype).reshape(-1, *spool.sample)
            self._more[self._suffix](file, array)
        elif self._suffix == ".npy":
            _save_npy(file, spool, self._shape(spool))
        elif self._suffix == ".mat":
            from scipy.io import savemat

            array = np.frombuffer(spool.file.read(), spool.dtype).reshape(self._shape(spool))
            savemat(file, {self._main: array})
            file.seek(0)
            file.write(OWN_HEADER)
        else:
            _save_tiff(file, spool, self._shape(spool))


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # On a full disk, closing fails again and would hide the first error.
        file.close()


def _save_npy(file: IO[bytes], spool: _Spool, shape: Shape) -> None:
    write_npy_header(file, shape, spool.dtype)
    shutil.copyfileobj(spool.file, file)


def _save_tiff(file: BinaryIO, spool: _Spool, shape: Shape) -> None:
    import tifffile

    shape = (1,) * (2 - len(shape)) + shape
    page_bytes, count = math.prod(shape[-2:]) * spool.dtype.itemsize, math.prod(shape[:-2])
    pages = (
        np.frombuffer(spool.file.read(page_bytes), spool.dtype).reshape(shape[-2:])
        for _ in range(count)
    )
    big = count * (page_bytes + 512) > 2**32 - 2**25
    # Without `minisblack`, three or four images would be saved as one in colour.
    tifffile.imwrite(
        file,
        pages,
        shape=shape,
        dtype=spool.dtype,
        photometric="minisblack",
        bigtiff=big,
        software=MARK,
    )
