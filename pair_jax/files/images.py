"""`read_images`: any source as a float32 stack of grey images of one size."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from . import checks
from .arrays import read_file, stack_files
from .checks import BadFile, Shape, check_size, each_remark_once, notice, remark
from .dicom import AIR, holds_hounsfield
from .matlab import author
from .pixels import is_grey, to_grey
from .sources import Source, format_of, split_source

IMAGE_KEYS = ("images", "x", "image")


def read_images(
    source: Source, *, size: int | None = None, like: Shape | None = None
) -> np.ndarray:
    """Read images as float32 `(n, h, w)`. CT in DICOM becomes Hounsfield + 1000, so that air is 0.

    A long .npy stack that has the right `size` stays on disk, in its own dtype.

    Args:
        source: Anything `read_array` takes. The keys `images` and `x` are preferred.
        size: Resample other sizes to `(size, size)`, padding with zeros to a square first.
        like: The shape that an image is likely to have, which tells along which axis a stack runs.
    """
    path, key = split_source(source)
    if path.is_dir():
        return load_images(path, stack_files(path, key), size, key, like)
    if path.suffix.lower() == ".npy" and path.stat().st_size > checks.MAP_BYTES:
        stack = read_file(path, key)
        if stack.ndim == 3 and stack.shape[1:] == (size, size):
            return stack
    return load_images(path, [path], size, key, like)


@each_remark_once()
def load_images(
    where: Path,
    paths: Sequence[Path],
    size: int | None,
    key: str | None = None,
    like: Shape | None = None,
) -> np.ndarray:
    """Gather the images of several files, holding only one file at its full size at a time."""
    if size is not None and size < 1:
        raise ValueError(f"The image size must be at least 1, not {size}.")
    out = np.empty((0, 0, 0), np.float32)
    count = 0
    resampled: list[Shape] = []
    for done, path in enumerate(paths, start=1):
        stack = _as_stack(
            path, read_file(path, key, IMAGE_KEYS), like if size is None else (size, size)
        )
        shape = stack.shape[1:] if size is None else (size, size)
        if count and shape != out.shape[1:]:
            raise BadFile(
                f"{path}: has shape {shape} but {paths[0].name} has {out.shape[1:]}. "
                "Keep images of one size in the folder, or give a size to resample them to."
            )
        if count + len(stack) > len(out):  # Leave room for one image from each file to come.
            needed = (count + len(stack) + len(paths) - done, *shape)
            check_size(where, needed, np.float32)
            out.resize(needed, refcheck=False)
        is_hounsfield = format_of(path) == "dicom" and holds_hounsfield(path)
        for i, stored in enumerate(stack):
            with np.errstate(over="ignore"):
                image = np.asarray(stored, np.float32)
            if not np.isfinite(image).all():
                raise BadFile(f"{path}: image {i} holds NaN or infinite values. Replace them.")
            if is_hounsfield:
                image = np.maximum(image - AIR, 0)
            if image.shape != shape:
                resampled.append(image.shape)
                image = _resample(path, image, shape[0])
            out[count + i] = image
        count += len(stack)
    if resampled:
        sizes = ", ".join(f"{h}x{w}" for h, w in sorted(set(resampled))[:3])
        padded = ", padding to a square first" if any(h != w for h, w in resampled) else ""
        notice(
            f"{where}: resampled {len(resampled)} of {count} images "
            f"from {sizes} to {size}x{size}{padded}."
        )
    return out


def _as_stack(path: Path, array: np.ndarray, like: Shape | None) -> np.ndarray:
    """A view `(n, h, w)` of an array that may have a channel axis or MATLAB's axis order."""
    given, kind = array.shape, format_of(path)
    if array.ndim == 4 and kind == "matlab" and given[2] in (1, 3) and min(given[:2]) > 4:
        return to_grey(np.moveaxis(array, -1, 0), path)  # MATLAB's (h, w, channels, n)
    if array.ndim == 4 and 1 in given[1:]:
        array = array.squeeze(given.index(1, 1))
    elif array.ndim == 4 and given[-1] in (3, 4):
        return to_grey(array, path)
    if array.ndim == 2 and min(given) > 1:
        return array[None]
    if array.ndim != 3:
        raise BadFile(f"{path}: has shape {given}, but images are (h, w) or (n, h, w). Reshape it.")
    if kind not in ("npy", "matlab", "hdf5"):
        return array  # Image formats name their axes.
    first, second, last = array.shape
    if last in (1, 3, 4) and min(first, second) > 4:
        if kind != "matlab" or is_grey(array):
            return to_grey(array, path)[None]
    elif kind == "matlab":
        if (program := author(path)) == "pair-jax":
            return array
        if not _matlab_stacks_last(path, array.shape, like, by_scipy=program == "scipy"):
            remark(path, f"read shape {given} as {first} images of {second}x{last}.")
            return array
    elif (second, last) == like or second == last or (first != second and (first, second) != like):
        return array
    elif like is None or (like[0] != like[1] and (first, second) != like):
        remark(path, f"read shape {given} as {first} images of {second}x{last}.")
        return array
    remark(path, f"read shape {given} as {last} images of {first}x{second}, the last axis first.")
    return np.moveaxis(array, -1, 0)


def _matlab_stacks_last(path: Path, shape: Shape, like: Shape | None, *, by_scipy: bool) -> bool:
    """MATLAB's users stack along the last axis, but SciPy's write either order."""

    def likelihood(image: Shape) -> tuple[bool, ...]:
        fits = like is not None and sorted(image) == sorted(like)
        pads = by_scipy and like is not None and max(image) == like[0] == like[1]
        return min(image) > 1, fits, image[0] == image[1], pads

    last, first = likelihood(shape[:2]), likelihood(shape[1:])
    if last == first and by_scipy:
        raise BadFile(
            f"{path}: shape {shape} may be {shape[2]} images along the last axis or {shape[0]} "
            "along the first. Save them as (n, h, w) in a .npy file, or as (h, w, 1, n)."
        )
    return last >= first


def _resample(path: Path, image: np.ndarray, size: int) -> np.ndarray:
    from PIL import Image

    side = max(image.shape)
    check_size(path, (side, side), np.float32)
    square = np.pad(image, [((side - n) // 2, (side - n + 1) // 2) for n in image.shape])
    # Pillow widens the triangle kernel when shrinking: anti-aliased, with no overshoot below 0.
    resized = Image.fromarray(square).resize((size, size), Image.Resampling.BILINEAR)
    return np.asarray(resized)
