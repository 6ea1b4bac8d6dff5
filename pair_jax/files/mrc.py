"""MRC stacks, and what their headers and SerialEM's ``.mdoc`` files state of a tilt series."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .checks import reading, remark
from .text import decode

if TYPE_CHECKING:
    from mrcfile.mrcfile import MrcFile

_IMOD_STAMP = 1146047817
_SERIALEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # of the item that each bit of its flags marks
_FEI_REALS, _FEI_PIXEL = 32, 11  # in a record of the older kind; where its pixel size is


class Acquisition(NamedTuple):
    """Each image's tilt in degrees and exposure in seconds, and the pixel size in ångströms."""

    tilts: np.ndarray | None = None
    exposures: np.ndarray | None = None
    pixel_size: float | None = None


def read_mrc(path: Path) -> np.ndarray:
    """Read `(sections, rows, columns)` as stored, memory-mapped."""
    import mrcfile

    with reading(path, "an MRC file"), warnings.catch_warnings(record=True) as faults:
        warnings.simplefilter("always")
        # Microscopes leave out the marks that the standard asks for.
        with mrcfile.mmap(path, permissive=True) as file:
            if file.data is None:
                raise ValueError(faults[-1].message if faults else "no data")
            header, dtype, shape = file.header, file.data.dtype, file.data.shape
            if dtype.kind == "i" and _is_unsigned(header, dtype):
                dtype = np.dtype(dtype.str.replace("i", "u"))
            axes = (int(header.mapc), int(header.mapr), int(header.maps))
            if sorted(axes) == [1, 2, 3] and axes != (1, 2, 3):
                remark(path, f"is read as stored, with columns, rows and sections along {axes}.")
            return np.memmap(path, dtype, "r", header.nbytes + int(header.nsymbt), shape)


def read_header(path: Path) -> Acquisition:
    import mrcfile

    with reading(path, "an MRC file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            size = float(file.header.cella.x) / max(int(file.header.mx), 1)
            tilts, metres = _extended_header(file)
    if not 0 < size < np.inf or size == 1:  # Programs that do not know it write 0 or 1.
        size = 1e10 * metres if 1e-12 < metres < 1e-4 else 0
    is_sound = tilts is not None and np.abs(tilts).max() <= 360 and np.ptp(tilts) > 0
    return Acquisition(tilts if is_sound else None, None, size or None)


def read_mdoc(path: Path) -> Acquisition:
    """In the order of the stack's sections."""
    with reading(path, "an .mdoc file"):
        head, *parts = re.split(r"\[\s*ZValue\s*=\s*(\d+)\s*\]", decode(path))
        sections = dict(sorted(zip(map(int, parts[::2]), parts[1::2], strict=True)))

        def values(key: str, *texts: str) -> np.ndarray | None:
            found = [re.search(rf"\b{key}\s*=\s*(\S+)", text) for text in texts]
            numbers = [float(one[1]) for one in found if one]
            return np.array(numbers) if len(numbers) == len(texts) > 0 else None

        times = values("ExposureTime", *sections.values())
        pixel = values("PixelSpacing", head + "".join(parts))
        return Acquisition(
            values("TiltAngle", *sections.values()),
            times if times is not None and (times > 0).all() else None,
            float(pixel[0]) if pixel is not None and pixel[0] > 0 else None,
        )


def _is_unsigned(header: np.recarray, signed: np.dtype) -> bool:
    """Bytes mostly were before the standard of 2014, and some cameras store words so too."""
    stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, offset=152)
    if signed.itemsize == 1 and stamp == _IMOD_STAMP:
        return not flags & 1
    if header.dmax > header.dmin:
        return bool(header.dmin >= 0 and np.iinfo(signed).max < header.dmax < 256**signed.itemsize)
    return signed.itemsize == 1 and header.nversion < 20140


def _extended_header(file: "MrcFile") -> tuple[np.ndarray | None, float]:
    """The tilts, and the pixel size in metres or 0, in FEI's layouts, Agard's or SerialEM's."""
    header, count = file.header, int(file.header.nz)
    if header.exttyp in (b"FEI1", b"FEI2"):
        if (records := file.indexed_extended_header) is None:
            return None, 0
        return np.array(records["Alpha tilt"][:count], float), float(records["Pixel size X"][0])
    order, raw = header.nx.dtype.byteorder, file.extended_header.tobytes()
    first, second = map(int, np.frombuffer(header.tobytes(), f"{order}i2", 2, offset=128))
    flagged = sum(size for bit, size in enumerate(_SERIALEM_BYTES) if second >> bit & 1)
    if 0 < first == flagged and len(raw) >= count * first:  # the bytes of a record, and flags
        hundredths = np.frombuffer(raw, f"{order}i2", count * first // 2)[:: first // 2]
        return hundredths / 100 if second & 1 else None, 0
    if first < 0 or second < 1 or len(raw) < 4 * count * (first + second):  # integers, and reals
        return None, 0
    reals = np.frombuffer(raw, f"{order}f4", count * (first + second)).reshape(count, -1)[:, first:]
    return reals[:, 0].astype(float), float(reals[0, _FEI_PIXEL]) if second == _FEI_REALS else 0
