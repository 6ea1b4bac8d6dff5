"""TIFF images and stacks, and PNG and its kin, as grey values at their own depth."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from . import checks
from .checks import BadFile, check_size, notice, reading


def to_grey(array: np.ndarray, where: object) -> np.ndarray:
    """Drop a last axis of grey + alpha, or of equal red, green and blue (+ alpha)."""
    if not is_grey(array):
        raise BadFile(f"{where}: is in colour, so its values are unknown. Save it as greyscale.")
    return array[..., 0]


def is_grey(array: np.ndarray) -> bool:
    """Whether the colour channels along the last axis are all the same."""
    return array.shape[-1] < 3 or all(
        np.array_equal(array[..., 0], array[..., i], equal_nan=True) for i in (1, 2)
    )


def read_tiff(path: Path) -> np.ndarray:
    """Read one page as `(h, w)` and a stack as `(n, h, w)`."""
    import tifffile

    with reading(path, "a TIFF file"), _strict_tifffile(), tifffile.TiffFile(path) as file:
        # A stack appended page by page is one series a page; thumbnails are not data.
        stack = [part for part in file.series if not part.keyframe.is_reduced] or file.series
        first = stack[0]
        if any(part.shape != first.shape for part in stack):
            raise BadFile(f"{path}: its pages differ in size. Save them as separate files.")
        if len(stack) == 1 and first.nbytes > checks.MAP_BYTES and first.dataoffset is not None:
            dtype = np.dtype(file.byteorder + first.dtype.char)
            return _grey(path, first, np.memmap(path, dtype, "r", first.dataoffset, first.shape))
        check_size(path, (len(stack), *first.shape), first.dtype)
        arrays = [_grey(path, part, _decode(path, part)) for part in stack]
        return arrays[0] if len(arrays) == 1 else np.stack(arrays)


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


def _decode(path: Path, series: Any) -> np.ndarray:
    import tifffile
    from PIL import Image

    page = series.keyframe
    if page.compression in tifffile.TIFF.DECOMPRESSORS:
        return series.asarray()
    # tifffile needs imagecodecs for LZW and JPEG, which Pillow decodes too.
    if page.bitspersample > 8 and (page.samplesperpixel > 1 or page.bitspersample > 32):
        raise BadFile(f"{path}: its compression needs a codec. Run `pip install imagecodecs`.")
    with Image.open(path) as image:
        frames = []
        for part in series.pages:
            image.seek(part.index)
            frames.append(np.asarray(image).astype(series.dtype))
    return np.stack(frames).reshape(series.shape)


def _grey(path: Path, series: Any, array: np.ndarray) -> np.ndarray:
    if "S" not in series.axes:
        return array
    channels = np.moveaxis(array, series.axes.index("S"), -1)
    if series.axes[-1] != "S" and not is_grey(channels):
        return array  # tifffile writes a stack of three or four images as colour planes.
    return to_grey(channels, path)


def read_picture(path: Path) -> np.ndarray:
    """Read a PNG, JPEG, BMP or PGM image as `(h, w)`."""
    from PIL import Image

    with reading(path, "an image"), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            image = Image.open(path)
        except Image.DecompressionBombError:
            raise BadFile(f"{path}: is past the limit of 178 megapixels. Shrink it.") from None
        with image:
            if any(";16" in str(tile[3]) for tile in image.tile) and len(image.getbands()) > 1:
                notice(f"{path}: 16-bit colour is read at 8 bits. Save it as 16-bit greyscale.")
            array = np.asarray(image.convert("RGBA") if image.mode in ("P", "CMYK") else image)
    if array.dtype == bool:  # Pillow stores True as the byte 255.
        return array.view(np.uint8) > 0
    return to_grey(array, path) if array.ndim == 3 else array
