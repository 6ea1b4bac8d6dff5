"""Volumes that are written a few slices at a time, and that a killed process can take up again.

Each format is a header and one run of float32 values. The volume grows in ``NAME.partial``, whose
last bytes say what it is being made from and how far it has come, after a note on each slice. They
are cut off at the end.
"""

import dataclasses
import hashlib
import math
import os
import shutil
import struct
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from .atomic import check_writable, claim, put_in_place, writing
from .guard import Overwrite, Source, target_of
from .provenance import MARK, check_replaceable, write_npy_header
from .units import METRES

_MARK = b"pair-jax partial"
_TRAILER = struct.Struct("<16s32sQQ")  # the mark, the job's digest, the data's offset, slices done
_CLASSIC_TIFF = 2**32 - 2**25


@dataclasses.dataclass(frozen=True)
class Layout:
    """A volume's ``shape``, and its ``voxel`` along the same axes. Two axes are a lone slice."""

    shape: tuple[int, ...]
    voxel: tuple[float, float, float] = (1.0, 1.0, 1.0)
    unit: str | None = None

    @property
    def slices(self) -> int:
        return math.prod(self.shape[:-2])

    @property
    def slice_bytes(self) -> int:
        return 4 * math.prod(self.shape[-2:])

    def voxel_in(self, unit: str) -> tuple[float, ...]:
        return tuple(v * (METRES[self.unit] / METRES[unit] if self.unit else 1) for v in self.voxel)


def _npy(path: Path, layout: Layout) -> int:
    with path.open("wb") as file:
        return write_npy_header(file, layout.shape, np.dtype("<f4"))


def _tiff(path: Path, layout: Layout) -> int:
    """ImageJ's, or OME-TIFF past the 4 GiB that ImageJ's can hold."""
    import tifffile

    # TIFF holds a resolution as a ratio of 32-bit integers, which metres would overflow.
    unit = layout.unit and ("nm" if layout.voxel_in("nm")[2] < 100 else "um")
    if layout.unit == "mm" and layout.voxel[2] > 1e-4:
        unit = "mm"
    depth, height, width = layout.voxel_in(unit or "m")
    is_big = layout.slices * (layout.slice_bytes + 512) > _CLASSIC_TIFF
    metadata: dict[str, object] = {"axes": "ZYX"[-len(layout.shape) :]}
    if not is_big:
        metadata |= {"spacing": depth, "unit": unit or "pixel"}
    elif unit:
        for axis, size in zip("ZYX", (depth, height, width), strict=True):
            metadata |= {
                f"PhysicalSize{axis}": size,
                f"PhysicalSize{axis}Unit": unit.replace("u", "µ"),
            }
    with tifffile.TiffWriter(
        path, bigtiff=is_big, byteorder="<", imagej=not is_big, ome=is_big
    ) as file:
        place = file.write(
            shape=layout.shape,
            dtype="<f4",
            photometric="minisblack",
            resolution=(1 / width, 1 / height),
            resolutionunit="none",
            metadata=metadata,
            software=MARK,
            returnoffset=True,
        )
    assert place is not None
    return place[0]


def _hdf5(path: Path, layout: Layout) -> int:
    import h5py

    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(path, "w") as file:
        file.attrs["creator"] = np.bytes_(MARK)
        images = file.create_dataset(
            "images", layout.shape, "<f4", dcpl=creation, fill_time="never"
        )
        images.attrs["voxel_size"] = layout.voxel
        if layout.unit:
            images.attrs["voxel_unit"] = layout.unit
            images.attrs["element_size_um"] = layout.voxel_in("um")  # as Fiji and ilastik read it
        return int(images.id.get_offset())


def _mrc(path: Path, layout: Layout) -> int:
    import mrcfile

    with mrcfile.new_mmap(path, layout.shape, mrc_mode=2, overwrite=True) as file:
        file.header.label[0] = MARK
        file.voxel_size = layout.voxel_in("angstrom")[::-1]
        return int(file.header.nbytes)


def _mrc_statistics(path: Path, layout: Layout, offset: int) -> None:
    """Viewers scale their display by these."""
    import mrcfile

    low, high, means, squares = np.inf, -np.inf, [], []
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about NaN, and about the trailer
        file.seek(offset)
        for _ in range(layout.slices):
            image = np.nan_to_num(np.frombuffer(file.read(layout.slice_bytes), "<f4")).astype(float)
            low, high = min(low, image.min()), max(high, image.max())
            means.append(image.mean())
            squares.append(np.mean(image**2))
        with mrcfile.mmap(path, "r+") as volume:
            header, mean = volume.header, np.mean(means)
            header.dmin, header.dmax, header.dmean = low, high, mean
            header.rms = np.sqrt(max(np.mean(squares) - mean**2, 0))


_CREATORS: dict[str, Callable[[Path, Layout], int]] = {
    ".tif": _tiff,
    ".tiff": _tiff,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".mrc": _mrc,
    ".npy": _npy,
}
VOLUME_SUFFIXES = tuple(_CREATORS)


def partial_of(path: Source) -> Path:
    target = target_of(path)
    return target.with_name(f"{target.name}.partial")


def claim_volume(path: Source) -> None:
    """Announce a volume before any work is done. See `claim`."""
    if Path(path).suffix.lower() not in _CREATORS:
        raise ValueError(f"{path}: cannot write this type. End it in {', '.join(_CREATORS)}.")
    claim(path)
    claim(partial_of(path))
    _progress(partial_of(path))


class VolumeWriter:
    """Appends slices to a TIFF, HDF5, MRC or NumPy file, which appears once it is whole.

    Args:
        job: Says what the slices are made from. A partial volume of the same job is continued from
            slice ``done``, and one of another job is begun again.
        note: The type of what is noted of each slice, so that a later call can still tell of it.

    Examples:
        >>> with VolumeWriter("volume.npy", Layout((3, 2, 2)), job="ones") as writer:
        ...     writer.write(np.ones((3 - writer.done, 2, 2)))
        >>> np.load("volume.npy").shape
        (3, 2, 2)
    """

    def __init__(self, path: Source, layout: Layout, *, job: str, note: DTypeLike = "u1") -> None:
        self._path, self._layout, self._partial = path, layout, partial_of(path)
        self._suffix = Path(path).suffix.lower()
        self._note = np.dtype(note)
        self._spare = layout.slices * self._note.itemsize + _TRAILER.size
        self._digest = hashlib.sha256(
            f"{job} {layout} {self._note}".encode(errors="replace")
        ).digest()
        check_writable(path)
        check_replaceable(path)
        check_writable(self._partial)
        with writing(path):
            found = _progress(self._partial)
            if found:
                with self._partial.open("rb") as file:
                    _lock(file.fileno(), path)
            self.is_restarted = found is not None and found[0] != self._digest
            self._offset, self.done = (
                self._create() if not found or self.is_restarted else found[1:]
            )
            self._file = self._partial.open("r+b")
            _lock(self._file.fileno(), path)

    def __enter__(self) -> Self:
        return self

    def notes(self) -> np.ndarray:
        """Of the slices that are done."""
        self._file.seek(-self._spare, os.SEEK_END)
        return np.frombuffer(self._file.read(self.done * self._note.itemsize), self._note)

    def write(
        self, slices: Float[np.ndarray, "count height width"], notes: np.ndarray | None = None
    ) -> None:
        """Append these. They are on the disk when it returns."""
        left = self._layout.slices - self.done
        if slices.shape[1:] != self._layout.shape[-2:] or len(slices) > left:
            expected = f"up to {left} slices of {self._layout.shape[-2:]}"
            raise ValueError(f"{self._path}: expected {expected}, got {slices.shape}.")
        with writing(self._path):
            self._file.seek(self._offset + self.done * self._layout.slice_bytes)
            self._file.write(np.asarray(slices, "<f4").tobytes())
            if notes is not None:
                self._file.seek(self.done * self._note.itemsize - self._spare, os.SEEK_END)
                self._file.write(np.asarray(notes, self._note).tobytes())
            self._file.flush()
            os.fsync(self._file.fileno())  # before the count that vouches for them
            self._file.seek(-_TRAILER.size, os.SEEK_END)
            self._file.write(
                _TRAILER.pack(_MARK, self._digest, self._offset, self.done + len(slices))
            )
            self._file.flush()
        self.done += len(slices)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with suppress(
            OSError
        ):  # On a full disk, closing fails again and would hide the first error.
            self._file.close()
        if not self.done:
            self._partial.unlink(missing_ok=True)
        if kind is not None:
            return
        if self.done != self._layout.slices:
            raise ValueError(f"{self._path}: got {self.done} of {self._layout.slices} slices.")
        check_writable(self._path)
        target = target_of(self._path)
        with writing(self._path):
            if self._suffix == ".mrc":
                _mrc_statistics(self._partial, self._layout, self._offset)
            # In this order, a kill in between leaves a volume with a few spare bytes.
            put_in_place(self._partial, target)
            os.truncate(target, target.stat().st_size - self._spare)

    def _create(self) -> tuple[int, int]:
        self._partial.parent.mkdir(parents=True, exist_ok=True)
        size = self._layout.slices * self._layout.slice_bytes
        if size > (free := shutil.disk_usage(self._partial.parent).free):
            raise OSError(0, f"it needs {size / 2**30:.1f} GiB, and {free / 2**30:.1f} are free")
        fresh = self._partial.with_name(f".{self._partial.name[:40]}.{os.getpid()}.tmp")
        try:
            offset = _CREATORS[self._suffix](fresh, self._layout)
            with fresh.open("ab") as file:
                file.truncate(max(file.tell(), offset + size) + self._spare - _TRAILER.size)
                file.write(_TRAILER.pack(_MARK, self._digest, offset, 0))
            os.replace(fresh, self._partial)
        except RuntimeError as error:  # as h5py words a file that it could not extend
            raise OSError(str(error)) from error
        finally:
            fresh.unlink(missing_ok=True)
        return offset, 0


def _progress(partial: Path) -> tuple[bytes, int, int] | None:
    """A partial volume's job, offset and slices done. A file that is not one is never replaced."""
    if not partial.exists():
        return None
    with partial.open("rb") as file:
        file.seek(max(partial.stat().st_size - _TRAILER.size, 0))
        end = file.read()
    if len(end) < _TRAILER.size or not end.startswith(_MARK):
        raise Overwrite(
            f"{partial}: is in the way, and is not a volume that pair-jax began. Move it."
        )
    return _TRAILER.unpack(end)[1:]


def _lock(descriptor: int, path: Source) -> None:
    """Where the system has locks."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ValueError(
            f"{path}: another process is writing it. Wait, or choose another name."
        ) from None
    except (ImportError, OSError):
        pass
