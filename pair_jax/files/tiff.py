"""TIFF images and stacks: tifffile decodes the samples, and the tags say what they mean."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from . import checks
from .checks import BadFile, check_dtype, check_size, reading, remark
from .pixels import ORIENTATION_TAG, is_grey, to_grey, upright

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage, TiffPageSeries

Cut = Callable[[np.ndarray], np.ndarray]

_MIN_IS_WHITE, _MIN_IS_BLACK, _PALETTE = 0, 1, 3
_INKS_AND_LAB = (5, 8, 9, 10)
_ALPHA = (1, 2)
# ImageJ's calibration functions by their number, `cf`. Those from 0 to 3 are polynomials.
_NO_CALIBRATION = 20
_CURVES = {
    4: lambda x, a, b: a * np.exp(b * x),
    5: lambda x, a, b: a * x**b,
    7: lambda x, a, b, c, d: d + (a - d) / (1 + (x / c) ** b),
}


def read_tiff(path: Path, *, mapped: bool = False) -> np.ndarray:
    """Read one page as `(h, w)` and a stack as `(n, h, w)`. `mapped` maps even a small file."""
    with reading(path, "a TIFF file"), _strict_tifffile(), _open(path) as file:
        parts = _parts(file)
        for part in parts:
            _check(path, part)
        if len({part.keyframe.shape for part in parts}) > 1:
            raise BadFile(f"{path}: its pages differ in size. Save them as separate files.")
        first = parts[0]
        is_mapped = mapped or first.nbytes > checks.MAP_BYTES
        if len(parts) == 1 and is_mapped and first.dataoffset is not None:
            dtype = first.dtype.newbyteorder(file.byteorder)
            return _image(path, first, np.memmap(path, dtype, "r", first.dataoffset, first.shape))
        check_size(path, (sum(part.size for part in parts),), first.dtype)
        arrays = [_image(path, part, part.asarray()) for part in parts]
    if len(arrays) == 1:
        return arrays[0]
    if len({array.shape for array in arrays}) == 1:
        return np.stack(arrays)
    return np.concatenate([array.reshape(-1, *array.shape[-2:]) for array in arrays])


def separate_pages(path: Path) -> int:
    """How many pages a stack has if it cannot be mapped, but can be read page by page. Else 0."""
    with reading(path, "a TIFF file"), _strict_tifffile(), _open(path) as file:
        parts = _parts(file)
        for part in parts:
            _check(path, part)
        shapes = {part.keyframe.shape for part in parts}
        is_plain = len(shapes) == 1 and len(min(shapes)) == 2 and all(p.ndim < 4 for p in parts)
        is_mappable = len(parts) == 1 and parts[0].dataoffset is not None
        return sum(len(part.pages) for part in parts) if is_plain and not is_mappable else 0


def read_pages(path: Path, indices: Iterable[int], cut: Cut) -> list[np.ndarray]:
    """The `cut` of each of these `separate_pages`, of which only one is whole at a time."""
    with reading(path, "a TIFF file"), _strict_tifffile(), _open(path) as file:
        pages = [(part, page) for part in _parts(file) for page in part.pages if page is not None]
        check_size(path, pages[0][1].shape, pages[0][0].dtype)
        chosen = (pages[i] for i in indices)
        return [cut(_values(path, part.keyframe, "YX", page.asarray())) for part, page in chosen]


def _open(path: Path) -> "TiffFile":
    """Only this file's pages. In a set of files, each would otherwise stand for the whole set."""
    import tifffile

    file = tifffile.TiffFile(path, is_mmstack=False, is_ndtiff=False)
    if len(set(re.findall(r'FileName="([^"]*)"', file.ome_metadata or ""))) > 1:
        remark(path, "is one file of an OME set, and only its own pages are read.")
        file.is_ome = False
    return file


def _parts(file: "TiffFile") -> list["TiffPageSeries"]:
    """The runs of pages in the file's order, without thumbnails and transparency masks."""
    import tifffile

    parts = [s for s in file.series if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
    if len(parts) > 1 and parts[0].kind == "generic":  # Grouped by their encoding, out of order.
        pages = [page for part in parts for page in part.pages if page is not None]
        return [tifffile.TiffPageSeries([page]) for page in sorted(pages, key=lambda p: p.index)]
    return parts or file.series


@contextmanager
def _strict_tifffile() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and returns the pages before the break."""
    errors = []

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(collect)
    try:
        yield
    finally:
        logger.removeFilter(collect)
    if errors:
        raise ValueError(errors[0].split("> ")[-1])


def _check(path: Path, part: "TiffPageSeries") -> None:
    import tifffile

    page = part.keyframe
    if page.dtype is None:
        raise BadFile(
            f"{path}: has {page.bitspersample}-bit samples of a kind that cannot be read. "
            "Save it as 16-bit integers or 32-bit floats."
        )
    check_dtype(path, page.dtype)
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise BadFile(f"{path}: no codec reads its compression, {name}. Save it with Deflate.")
    if page.photometric in _INKS_AND_LAB:
        raise BadFile(f"{path}: is in colour, so its values are unknown. Save it as greyscale.")
    # tifffile puts zeros in place of these.
    if part.dataoffset is None and any(p is None or 0 in p.databytecounts for p in part.pages):
        raise ValueError("some of its pages or tiles were never written")


def _image(path: Path, part: "TiffPageSeries", stored: np.ndarray) -> np.ndarray:
    return _values(path, part.keyframe, part.axes, stored)


def _values(path: Path, page: "TiffPage", axes: str, stored: np.ndarray) -> np.ndarray:
    array = _without_samples(path, page, axes, stored)
    # ImageJ writes its display table as a palette or as MinIsWhite, and measures without it.
    if (settings := page.parent.imagej_metadata) is not None:
        array = _calibrated(path, array, settings)
    elif page.photometric == _PALETTE:
        array = _from_palette(path, array, page.colormap)
    elif page.photometric == _MIN_IS_WHITE and "PhotometricInterpretation" in page.tags:
        array = _from_min_is_white(path, array, page)
    orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
    if orientation == 1:
        return array
    # tifffile gives back a shape that it wrote, with any last axis of length 1.
    return upright(path, array if array.shape[-1] > 1 else array.squeeze(), orientation)


def _without_samples(path: Path, page: "TiffPage", axes: str, array: np.ndarray) -> np.ndarray:
    if "S" not in axes or page.samplesperpixel == 1:
        return array
    channels = np.moveaxis(array, axes.index("S"), -1)
    if page.photometric in (_MIN_IS_WHITE, _MIN_IS_BLACK):
        if all(extra in _ALPHA for extra in page.extrasamples) and page.samplesperpixel == 2:
            return channels[..., 0]
        remark(path, f"read its {page.samplesperpixel} bands as a stack.")
        return np.moveaxis(channels, -1, -3)
    if axes[-1] != "S" and not is_grey(channels):
        return array  # tifffile writes a stack of three or four images as colour planes.
    return to_grey(channels, path)


def _from_min_is_white(path: Path, array: np.ndarray, page: "TiffPage") -> np.ndarray:
    if array.dtype == bool and page.software.startswith("tifffile"):
        return array  # It marks every boolean array so, and stores True as 1 all the same.
    if array.dtype.kind not in "bu":
        remark(path, "is marked MinIsWhite, but has no black level. Its values are kept.")
        return array
    check_size(path, array.shape, array.dtype)
    black = 2**page.bitspersample - 1
    remark(path, f"is marked MinIsWhite, so its values are read as {black} minus those stored.")
    return ~array if array.dtype == bool else black - array


def _from_palette(path: Path, indices: np.ndarray, colormap: np.ndarray | None) -> np.ndarray:
    check_size(path, indices.shape, np.uint16)
    indices = indices.view(np.uint8) if indices.dtype == bool else indices
    if colormap is None or not is_grey(colormap.T[np.unique(indices)]):
        remark(path, "has a palette in colour, which is ignored. Its values are the indices.")
        return indices
    greys = colormap[0]
    # A palette has 16 bits, to which programs stretch their 8 in one of two ways.
    if not (greys % 257).any() or not (greys % 256).any():
        greys = (greys >> 8).astype(np.uint8)
    return greys[indices]


def _calibrated(path: Path, stored: np.ndarray, settings: Mapping[str, Any]) -> np.ndarray:
    function = settings.get("cf", _NO_CALIBRATION)
    if function == _NO_CALIBRATION or stored.dtype.kind != "u" or stored.itemsize > 2:
        return stored  # ImageJ calibrates only images of 8 and 16 bits.
    coefficients = [float(settings[f"c{i}"]) for i in range(5) if f"c{i}" in settings]
    levels = np.arange(256**stored.itemsize, dtype=float)
    with np.errstate(all="ignore"):
        if function in range(4) and len(coefficients) >= function + 2:
            table = np.polynomial.polynomial.polyval(levels, coefficients[: function + 2])
        elif function in _CURVES and coefficients:
            table = _CURVES[function](levels, *coefficients)  # type: ignore[operator]
        else:
            raise BadFile(
                f"{path}: has an ImageJ calibration (function {function}) that cannot be applied "
                "here. In ImageJ, choose Image > Type > 32-bit and save it again."
            )
        if settings.get("zeroclip"):
            table = np.maximum(table, 0)
        is_signed = stored.itemsize == 2 and np.array_equal(table, levels - 2**15)
        table = table.astype(np.int16 if is_signed else np.float32)
    check_size(path, stored.shape, table.dtype)
    return table[stored]
