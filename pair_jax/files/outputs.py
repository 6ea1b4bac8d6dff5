"""The formats that results are written in.

Most are a header and one run of values, so they can grow in place. The others are packed last.
"""

import math
import warnings
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .matlab import OWN_HEADER
from .provenance import MARK, write_npy_header
from .units import METRES

_CLASSIC_TIFF = 2**32 - 2**25

Savers = Mapping[str, Callable[[BinaryIO, np.ndarray], None]]
"""For further suffixes, what writes a whole batch."""


class Voxel(NamedTuple):
    """Its ``size`` along a volume's three axes, in a ``unit`` if one is known."""

    size: tuple[float, float, float] = (1.0, 1.0, 1.0)
    unit: str | None = None

    def size_in(self, unit: str) -> tuple[float, ...]:
        return tuple(v * (METRES[self.unit] / METRES[unit] if self.unit else 1) for v in self.size)


class Layout(NamedTuple):
    """A file's array. With a ``voxel`` it is a volume, or a lone slice, of float32."""

    shape: tuple[int, ...]
    dtype: np.dtype
    voxel: Voxel | None = None


def _begin_npy(path: Path, layout: Layout) -> int:
    with path.open("wb") as file:
        return write_npy_header(file, layout.shape, layout.dtype)


def _begin_tiff(path: Path, layout: Layout) -> int:
    """A volume is ImageJ's kind, or OME-TIFF past the 4 GiB that ImageJ's can hold."""
    import tifffile

    shape, voxel = (1,) * (2 - len(layout.shape)) + layout.shape, layout.voxel
    page = math.prod(shape[-2:]) * layout.dtype.itemsize
    is_big = math.prod(shape[:-2]) * (page + 512) > _CLASSIC_TIFF
    imagej, ome = bool(voxel) and not is_big, bool(voxel) and is_big
    with tifffile.TiffWriter(path, bigtiff=is_big, byteorder="<", imagej=imagej, ome=ome) as file:
        place = file.write(
            shape=shape,
            dtype=layout.dtype,
            photometric="minisblack",  # or three or four images would be saved as one in colour
            software=MARK,
            returnoffset=True,
            **(_tiff_scale(voxel, "ZYX"[-len(shape) :], ome=ome) if voxel else {}),
        )
    assert place is not None
    return place[0]


def _tiff_scale(voxel: Voxel, axes: str, *, ome: bool) -> dict[str, Any]:
    # TIFF holds a resolution as a ratio of 32-bit integers, which metres would overflow.
    unit = voxel.unit and ("nm" if voxel.size_in("nm")[2] < 100 else "um")
    if voxel.unit == "mm" and voxel.size[2] > 1e-4:
        unit = "mm"
    depth, height, width = voxel.size_in(unit or "m")
    metadata: dict[str, object] = {"axes": axes}
    if not ome:
        metadata |= {"spacing": depth, "unit": unit or "pixel"}
    elif unit:
        for axis, size in zip("ZYX", (depth, height, width), strict=True):
            metadata[f"PhysicalSize{axis}"] = size
            metadata[f"PhysicalSize{axis}Unit"] = unit.replace("u", "µ")
    return {"resolution": (1 / width, 1 / height), "resolutionunit": "none", "metadata": metadata}


def _begin_hdf5(path: Path, layout: Layout) -> int:
    import h5py

    assert layout.voxel
    creation = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    creation.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    with h5py.File(path, "w") as file:
        file.attrs["creator"] = np.bytes_(MARK)
        images = file.create_dataset(
            "images", layout.shape, layout.dtype, dcpl=creation, fill_time="never"
        )
        images.attrs["voxel_size"] = layout.voxel.size
        if layout.voxel.unit:
            images.attrs["voxel_unit"] = layout.voxel.unit
            images.attrs["element_size_um"] = layout.voxel.size_in(
                "um"
            )  # as Fiji and ilastik read it
        return int(images.id.get_offset())


def _begin_mrc(path: Path, layout: Layout) -> int:
    import mrcfile

    assert layout.voxel
    with mrcfile.new_mmap(path, layout.shape, mrc_mode=2, overwrite=True) as file:
        file.header.label[0] = MARK
        file.voxel_size = layout.voxel.size_in("angstrom")[::-1]
        return int(file.header.nbytes)


HEADERS = {".npy": _begin_npy, ".tif": _begin_tiff, ".tiff": _begin_tiff}
"""Each makes a file for a layout, and returns where its values begin."""
VOLUME_HEADERS = {".h5": _begin_hdf5, ".hdf5": _begin_hdf5, ".mrc": _begin_mrc}
PACKED = (".npz", ".mat")


def set_mrc_statistics(path: Path) -> None:
    """Viewers scale their display by these. A slice at a time, as the volume may be large."""
    import mrcfile

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about NaN, and about the bytes after the volume
        with mrcfile.mmap(path, "r+") as volume:
            header, offset = volume.header, volume.header.nbytes
            with path.open("rb") as file:
                file.seek(offset)
                rows = []
                for _ in range(header.nz):
                    image = np.fromfile(file, "<f4", int(header.nx) * int(header.ny))
                    image = np.nan_to_num(image).astype(float)
                    rows.append((image.min(), image.max(), image.mean(), np.mean(image**2)))
            lows, highs, means, squares = np.transpose(rows)
            header.dmin, header.dmax, header.dmean = lows.min(), highs.max(), means.mean()
            header.rms = np.sqrt(max(squares.mean() - means.mean() ** 2, 0))


def pack_npz(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = MARK.encode()
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def pack_matlab(file: BinaryIO, arrays: Mapping[str, np.ndarray]) -> None:
    from scipy.io import savemat

    savemat(file, arrays)
    file.seek(0)
    file.write(OWN_HEADER)
