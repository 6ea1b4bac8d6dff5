"""What every reader shares: the size limit, the choice of a key and the wording of failures."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from .guard import Overwrite, record

MAX_BYTES = 4 * 2**30
# Above this, uncompressed TIFF and HDF5 data are memory-mapped instead of loaded.
MAP_BYTES = 2**28

_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"), ("real", "imaginary"))

Shape = tuple[int, ...]
notice = logging.getLogger("pair_jax").warning
_remarks: ContextVar[set[str] | None] = ContextVar("remarks", default=None)


def remark(where: object, text: str) -> None:
    """A notice about one file. Within `each_remark_once`, the first file speaks for the rest."""
    if (given := _remarks.get()) is not None:
        if text in given:
            return
        given.add(text)
    notice(f"{where}: {text}")


@contextmanager
def each_remark_once(given: set[str] | None = None) -> Iterator[None]:
    """Keep a folder of a thousand like files from giving a thousand like notices.

    A reader that comes back to its files keeps the remarks `given` from one visit to the next.
    """
    token = _remarks.set(set() if given is None else given)
    try:
        yield
    finally:
        _remarks.reset(token)


class BadFile(ValueError):
    """A failure already worded for the user, which `reading` lets through."""


class MissingKey(BadFile):
    """The file holds no array of the name asked for, but others of these ``shapes``."""

    shapes: Mapping[str, Shape] = {}


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises into a short message that names the file.

    Every reader opens its files within this, which is how the guard learns of them.
    """
    record(path)
    try:
        yield
    except (BadFile, Overwrite):
        raise
    except PermissionError:
        raise PermissionError(f"{path}: permission denied. Make it readable.") from None
    except BlockingIOError:
        raise BadFile(f"{path}: is locked by a program that writes it. Close it there.") from None
    except ImportError as error:
        package = (error.name or "imagecodecs").partition(".")[0]
        raise BadFile(f"{path}: needs a package. Run `pip install {package}`.") from error
    except MemoryError:
        raise BadFile(f"{path}: does not fit in memory. Split it, or save it as .npy.") from None
    except Exception as error:  # Damaged files surface as nearly every exception type.
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise BadFile(
            f"{path}: is damaged, truncated or not {kind} ({cause}). Copy or export it again."
        ) from error


def check_size(where: object, shape: Sequence[int], dtype: DTypeLike) -> None:
    """Refuse an array from its header, before its memory is taken."""
    size = math.prod(int(n) for n in shape) * np.dtype(dtype).itemsize
    if size > MAX_BYTES:
        raise BadFile(
            f"{where}: shape {tuple(int(n) for n in shape)} needs {size / 2**30:.1f} GiB, past "
            f"the limit of {MAX_BYTES / 2**30:g} GiB. Split it or use smaller images."
        )


def part_names(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields of a record that stands for a complex number, as MATLAB's and MRI's files have."""
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in _PARTS:
        if names.keys() == {real, imaginary}:
            parts = names[real], names[imaginary]
            return parts if all(dtype[part].kind in "iuf" for part in parts) else None
    return None


def check_dtype(where: object, dtype: np.dtype, *, labels: bool = False, real: bool = True) -> None:
    """Accept numbers and booleans, and text too where `labels` are wanted."""
    if dtype.kind in ("biufSU" if labels else "biuf"):
        return
    if dtype.kind == "c" or part_names(dtype):
        if not real:
            return
        raise BadFile(
            f"{where}: holds complex numbers, where real ones are needed. Save the real part or "
            "the magnitude."
        )
    held = {
        "O": "Python objects or cells, which are never unpickled",
        "S": "text",
        "U": "text",
        "V": "records",
    }.get(dtype.kind, f"values of type {dtype}")
    raise BadFile(f"{where}: holds {held}. Save a plain numeric array.")


def choose_key(
    path: Path, shapes: Mapping[str, Shape], key: str | None, prefer: Sequence[str]
) -> str:
    """Pick `key`, or the only array, or the first preferred name, at any depth if unique."""
    if key is None and len(shapes) == 1:
        return next(iter(shapes))
    for wanted in prefer if key is None else [key]:
        wanted = wanted.strip("/")
        found = [name for name in shapes if name.strip("/") == wanted] or [
            name for name in shapes if name.endswith((f"/{wanted}", f".{wanted}"))
        ]
        if len(found) == 1:
            return found[0]
    arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1]
    if key is None and len(arrays) == 1:  # Scalar settings beside it make nothing ambiguous.
        return arrays[0]
    # Largest first: the data, not the scanner's many scalar settings, must survive the cut.
    names = sorted(shapes, key=lambda name: -math.prod(shapes[name]))
    listing = ", ".join(f"{name} {shapes[name]}" for name in names[:12]) or "no numeric array"
    if len(names) > 12:
        listing += f" and {len(names) - 12} more"
    remedy = f"Name one, as in {path}:{names[0]}" if names else "Save a plain numeric array."
    if key is not None:
        missing = MissingKey(
            f"{path}: has no single array named '{key}'. It holds {listing}. {remedy}"
        )
        missing.shapes = shapes
        raise missing
    raise BadFile(f"{path}: holds {listing}. {remedy}")
