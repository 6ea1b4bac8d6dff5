"""PNG, JPEG, BMP and PGM images, as grey values at their own depth."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .checks import BadFile, check_size, reading
from .pixels import ORIENTATION_TAG, to_grey, upright
from .tiff import read_tiff

if TYPE_CHECKING:
    from PIL.Image import Image

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GAP = rb"(?:\s|#[^\r\n]*+)++"
_NETPBM = re.compile(rb"\s*P([2356])%b(\d+)%b(\d+)%b(\d+)(?:#[^\r\n]*)?\s" % (_GAP, _GAP, _GAP))
_MAX_PLAIN_BYTES = 2**28


def read_picture(path: Path) -> np.ndarray:
    """Read an image as `(h, w)`, or several in one file as `(n, h, w)`."""
    with reading(path, "an image"):
        check_size(path, [path.stat().st_size], np.uint8)
        with path.open("rb") as file:
            head = file.read(32)
        if head.startswith(_TIFF_MARKS):
            return read_tiff(path)
        frames = _read_netpbm(path) if re.match(rb"P[2356]", head) else _read_frames(path, head)
        return frames[0] if len(frames) == 1 else np.stack(frames)


def _read_frames(path: Path, head: bytes) -> list[np.ndarray]:
    from PIL import Image, ImageSequence

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About large images, and about faulty Exif.
        try:
            image = Image.open(path)
        except Image.DecompressionBombError:
            raise BadFile(f"{path}: is past the limit of 178 megapixels. Shrink it.") from None
        with image:
            is_png = image.format == "PNG"
            count = getattr(image, "n_frames", 1) if is_png else 1  # A JPEG's others are previews.
            check_size(path, (count, image.height, image.width), np.uint16)
            depth, is_plain_grey = (head[24], head[25] == 0) if is_png else (8, False)
            if depth == 16 and not is_plain_grey:  # Pillow keeps only the high bytes of these.
                frames = _read_deep_colour(path, count)
            else:
                images = ImageSequence.Iterator(image) if count > 1 else [image]
                frames = [_grey(path, frame) for frame in images]
            if is_plain_grey and depth in (2, 4):  # Pillow stretches these to 8 bits.
                frames = [frame // (255 // (2**depth - 1)) for frame in frames]
            orientation = image.getexif().get(ORIENTATION_TAG, 1)
    return [upright(path, frame, orientation) for frame in frames]


def _grey(path: Path, image: "Image") -> np.ndarray:
    array = np.asarray(image.convert("RGBA") if image.mode in ("P", "CMYK") else image)
    if array.dtype == bool:  # Pillow stores True as the byte 255.
        return array.view(np.uint8) > 0
    return to_grey(array, path) if array.ndim == 3 else array


def _read_deep_colour(path: Path, count: int) -> list[np.ndarray]:
    from imagecodecs import apng_decode, png_decode

    content = path.read_bytes()
    return list(to_grey(apng_decode(content) if count > 1 else png_decode(content)[None], path))


def _read_netpbm(path: Path) -> list[np.ndarray]:
    """Pillow would stretch the values from the file's own maximum to 8 or 16 bits."""
    content, start, frames = path.read_bytes(), 0, []
    while header := _NETPBM.match(content, start):
        kind, width, height, maximum = map(int, header.groups())
        shape = (height, width, 3 if kind in (3, 6) else 1)
        dtype = np.dtype(">u2" if maximum > 255 else "u1")
        check_size(path, shape, dtype)
        start, count = header.end(), height * width * shape[2]
        if kind in (5, 6):
            size = count * dtype.itemsize
            # Text mode on Windows ends the header with two characters.
            start += content[start - 1 : start + 1] == b"\r\n" and len(content) == start + size + 1
            values, start = np.frombuffer(content, dtype, count, start), start + size
        elif len(content) > _MAX_PLAIN_BYTES:
            raise BadFile(f"{path}: is past the limit of 256 MiB for plain PGM. Save it as binary.")
        else:
            values = np.fromstring(re.sub(rb"#[^\r\n]*", b"", content[start:]), np.int64, sep=" ")
            start = len(content)
        if not 0 <= values.min() <= values.max() <= maximum < 2**16:
            raise ValueError(f"values beyond its stated maximum, {maximum}")
        frames.append(to_grey(values.reshape(shape), path).astype(dtype.newbyteorder("=")))
    if not frames:
        raise ValueError("no valid header")
    return frames
