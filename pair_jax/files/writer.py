"""Writing results a few samples at a time, into a file that appears once it is whole.

They grow in ``NAME.partial``. After the values come a note on each sample, and a trailer that says
what they are made from and how far they have come. So a later call can take them up.
"""

import contextlib
import hashlib
import math
import os
import shutil
import struct
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .atomic import check_writable, claim, put_in_place, replacing, writing
from .guard import Overwrite, Source, target_of
from .outputs import (
    HEADERS,
    PACKED,
    VOLUME_HEADERS,
    Layout,
    Savers,
    Voxel,
    pack_matlab,
    pack_npz,
    set_mrc_statistics,
)
from .provenance import check_replaceable

_MARK = b"pair-jax partial"
_TRAILER = struct.Struct("<16s32sQQ")  # the mark, and a `_Progress`
_MAX_MATLAB_BYTES = 2**31


class _Progress(NamedTuple):
    job: bytes
    offset: int
    done: int


class _Region(NamedTuple):
    """Where one array's samples lie in the partial file."""

    offset: int
    sample: tuple[int, ...]
    dtype: np.dtype

    @property
    def stride(self) -> int:
        return math.prod(self.sample) * self.dtype.itemsize


def check_output(path: Source, *, more: Iterable[str] = (), volume: bool = False) -> None:
    """Announce a `Writer`'s file, and fail before any work is done if it may not be written."""
    claim(path)
    _suffix_of(path, more, volume)
    claim(_partial_of(path))
    _progress_in(_partial_of(path))


class Writer:
    """Appends ``count`` samples. A .npz file holds every name, and the other formats only ``main``.

    Args:
        single: Save the one sample without its leading axis.
        voxel: Makes the samples slices of a volume or, with ``single``, the whole of it.
        job: Says what the samples are made from. The partial file of the same job is continued from
            sample ``done``, and any other is begun again. A .npz or .mat file always is.
        note: The type of what is noted of each sample, so that a later call can still tell of it.

    Examples:
        >>> with Writer("volume.npy", count=3, job="ones") as writer:
        ...     writer.write({"x": np.ones((3 - writer.done, 2, 2))})
        >>> np.load("volume.npy").shape
        (3, 2, 2)
    """

    def __init__(
        self,
        path: Source,
        *,
        count: int,
        single: bool = False,
        main: str = "x",
        more: Savers | None = None,
        voxel: Voxel | None = None,
        job: str | None = None,
        note: DTypeLike = "u1",
    ) -> None:
        self._path, self._partial = path, _partial_of(path)
        check_writable(path)
        check_replaceable(path)
        check_writable(self._partial)
        if count < 1 or (single and count != 1):
            raise ValueError(f"{path}: cannot write count={count} samples with single={single}.")
        self._count, self._single, self._main = int(count), single, main
        self._more, self._voxel, self._note = more or {}, voxel, np.dtype(note)
        self._suffix = _suffix_of(path, self._more, voxel is not None)
        self._begin = (HEADERS | VOLUME_HEADERS).get(self._suffix)
        self._resumes = job is not None and self._begin is not None
        self._spare = self._count * self._note.itemsize + _TRAILER.size
        self._job = hashlib.sha256(ascii((job, count, single, voxel, note)).encode()).digest()
        self._regions: dict[str, _Region] = {}
        self._offset, self.done, self.is_restarted = 0, 0, False
        self._file: BinaryIO | None = None
        with writing(path):
            if earlier := _progress_in(self._partial):
                self._file = self._locked(self._partial)
                if self._resumes and earlier.job == self._job:
                    self._offset, self.done = earlier.offset, earlier.done
                self.is_restarted = self._resumes and earlier.job != self._job

    def __enter__(self) -> Self:
        return self

    def notes(self) -> np.ndarray:
        """Of the samples that are done."""
        if self._file is None:
            return np.zeros(0, self._note)
        self._file.seek(-self._spare * bool(self.done), os.SEEK_END)
        return np.frombuffer(self._file.read(self.done * self._note.itemsize), self._note)

    def write(self, batch: Mapping[str, ArrayLike], notes: np.ndarray | None = None) -> None:
        """Append arrays of one leading length, under the same names and shapes every time."""
        names = batch if self._suffix == ".npz" else [self._main]
        arrays = {name: np.asarray(batch[name]) for name in names}
        length = len(next(iter(arrays.values())))
        with writing(self._path):
            self._regions = self._regions or self._lay_out(arrays)
            shapes = {name: array.shape for name, array in arrays.items()}
            expected = {name: (length, *region.sample) for name, region in self._regions.items()}
            if shapes != expected or self.done + length > self._count:
                left = self._count - self.done
                raise ValueError(
                    f"{self._path}: expected up to {left} of {expected}, got {shapes}."
                )
            assert self._file is not None
            for name, region in self._regions.items():
                self._file.seek(region.offset + self.done * region.stride)
                self._file.write(arrays[name].astype(region.dtype, casting="same_kind").tobytes())
            if notes is not None:
                self._file.seek(self.done * self._note.itemsize - self._spare, os.SEEK_END)
                self._file.write(np.asarray(notes, self._note).tobytes())
            self._file.flush()
            if self._resumes or self.done + length == self._count:
                os.fsync(self._file.fileno())  # before the count that vouches for them
            self._file.seek(-_TRAILER.size, os.SEEK_END)
            self._file.write(_TRAILER.pack(_MARK, self._job, self._offset, self.done + length))
            self._file.flush()
        self.done += length

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if self._file is not None:
                with contextlib.suppress(OSError):  # On a full disk, it would hide the first error.
                    self._file.close()
            if kind is None:
                self._finish()
        finally:
            if self._regions and not (self._resumes and self.done):
                self._partial.unlink(missing_ok=True)

    def _shape(self, sample: tuple[int, ...]) -> tuple[int, ...]:
        return sample if self._single else (self._count, *sample)

    def _lay_out(self, arrays: Mapping[str, np.ndarray]) -> dict[str, _Region]:
        """The first batch shows the shapes, so only now is a new partial file made."""
        regions, size = {}, 0
        for name, array in arrays.items():
            dtype = np.dtype("<f4") if self._voxel and self._begin else array.dtype
            regions[name] = _Region(size, array.shape[1:], dtype.newbyteorder("<"))
            size += self._count * regions[name].stride
        if self._suffix == ".mat" and size >= _MAX_MATLAB_BYTES:
            raise ValueError(f"{self._path}: is past the .mat limit of 2 GiB. Write .npy instead.")
        if not self.done:
            first = next(iter(regions.values()))
            self._create(Layout(self._shape(first.sample), first.dtype, self._voxel), size)
        return {n: one._replace(offset=self._offset + one.offset) for n, one in regions.items()}

    def _create(self, layout: Layout, size: int) -> None:
        self._partial.parent.mkdir(parents=True, exist_ok=True)
        if size > (free := shutil.disk_usage(self._partial.parent).free):
            raise OSError(0, f"it needs {size / 2**30:.1f} GiB, and {free / 2**30:.1f} are free")
        fresh = self._partial.with_name(f".{self._partial.name[:40]}.{os.getpid()}.tmp")
        try:
            self._offset = self._begin(fresh, layout) if self._begin else 0
            with fresh.open("ab") as file:
                file.truncate(max(file.tell(), self._offset + size) + self._spare - _TRAILER.size)
                file.write(_TRAILER.pack(_MARK, self._job, self._offset, 0))
            if self._file is None and self._partial.exists():  # begun since this process looked
                self._file = self._locked(self._partial)
            if self._file is not None:
                self._file.close()
            os.replace(fresh, self._partial)
        except RuntimeError as error:  # as h5py words a file that it could not extend
            raise OSError(str(error)) from error
        finally:
            fresh.unlink(missing_ok=True)
        self._file = self._locked(self._partial)

    def _locked(self, path: Path) -> BinaryIO:
        """Open, and locked where the system has locks."""
        file = path.open("r+b")
        try:
            import fcntl

            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise ValueError(
                f"{self._path}: another process is writing it. Wait, or choose another name."
            ) from None
        except (ImportError, OSError):
            pass
        return file

    def _finish(self) -> None:
        if self.done != self._count:
            raise ValueError(f"{self._path}: got {self.done} of {self._count} samples.")
        if self._begin is None:
            return self._pack()
        check_writable(self._path)
        target = target_of(self._path)
        with writing(self._path):
            if self._suffix == ".mrc":
                set_mrc_statistics(self._partial)
            # In this order, a kill in between leaves a whole file with a few spare bytes.
            put_in_place(self._partial, target)
            os.truncate(target, target.stat().st_size - self._spare)

    def _pack(self) -> None:
        batches = {
            name: np.memmap(self._partial, one.dtype, "r", one.offset, (self._count, *one.sample))
            for name, one in self._regions.items()
        }
        arrays = {name: batch[0, ...] if self._single else batch for name, batch in batches.items()}
        with replacing(self._path) as file:
            if self._suffix in self._more:
                self._more[self._suffix](file, batches[self._main])
            else:
                (pack_npz if self._suffix == ".npz" else pack_matlab)(file, arrays)


def _suffix_of(path: Source, more: Iterable[str], volume: bool) -> str:
    known = [*HEADERS, *(VOLUME_HEADERS if volume else ()), *PACKED, *more]
    if (suffix := Path(path).suffix.lower()) not in known:
        raise ValueError(f"{path}: cannot write this type. End it in {', '.join(known)}.")
    return suffix


def _partial_of(path: Source) -> Path:
    target = target_of(path)
    return target.with_name(f"{target.name}.partial")


def _progress_in(partial: Path) -> _Progress | None:
    """A file that no `Writer` began is never replaced."""
    if not partial.exists():
        return None
    with partial.open("rb") as file:
        file.seek(max(partial.stat().st_size - _TRAILER.size, 0))
        end = file.read()
    if len(end) < _TRAILER.size or not end.startswith(_MARK):
        raise Overwrite(
            f"{partial}: is in the way, and is not a file that pair-jax began. Move it."
        )
    return _Progress(*_TRAILER.unpack(end)[1:])
