"""PNG, JPEG, BMP and PGM images, as grey values at their own depth."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .checks import BadFile, check_size, reading
from .pixels import ORIENTATION_TAG, to_grey, upright

if TYPE_CHECKING:
    from PIL.Image import Image

_MAX_PLAIN_BYTES = 2**28


def read_picture(path: Path) -> np.ndarray:
    """Read an image as `(h, w)`, or several in one file as `(n, h, w)`."""
    with reading(path, "an image"):
        check_size(path, [path.stat().st_size], np.uint8)
        frames = (
            _read_netpbm(path) if path.suffix.lower() in (".pgm", ".pnm") else _read_frames(path)
        )
        return frames[0] if len(frames) == 1 else np.stack(frames)


def _read_frames(path: Path) -> list[np.ndarray]:
    from PIL import Image, ImageSequence

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About large images, and about faulty Exif.
        try:
            image = Image.open(path, formats=("PNG", "JPEG", "BMP"))
        except Image.DecompressionBombError:
            raise BadFile(f"{path}: is past the limit of 178 megapixels. Shrink it.") from None
        with image:
            is_png = image.format == "PNG"
            count = getattr(image, "n_frames", 1) if is_png else 1  # A JPEG's others are previews.
            check_size(path, (count, image.height, image.width), np.uint16)
            with path.open("rb") as file:
                head = file.read(26)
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
    from netpbmfile import NetpbmFile

    with NetpbmFile(path) as file:
        check_size(path, file.shape, file.dtype)
        if file.magicnumber in ("P1", "P2", "P3") and path.stat().st_size > _MAX_PLAIN_BYTES:
            raise BadFile(f"{path}: is past the limit of 256 MiB for plain PGM. Save it as binary.")
        if file.frames > 1:  # The library would take the next image's header for pixels.
            raise BadFile(f"{path}: holds more than one image. Save each in a file of its own.")
        frames = file.asarray().reshape(1, file.height, file.width, file.depth)
        if frames.max() > file.maxval:
            raise ValueError(f"values beyond its stated maximum, {file.maxval}")
    return list(to_grey(frames, path).astype(frames.dtype.newbyteorder("=")))
