"""Angle lists, index lists, masks and ranges."""

import re
from collections.abc import Sequence

import numpy as np

from .arrays import read_array
from .checks import BadFile
from .sources import Source, format_of, split_source
from .text import read_list_or_table


def read_numbers(path: Source) -> np.ndarray:
    """Read a list of finite numbers, such as angles, as 1-D float64, in the file's own unit."""
    return _read_list(path, ("angles", "theta"), whole=False)


def read_indices(path: Source) -> np.ndarray:
    """Read a list of whole numbers from 0 as 1-D int64, in the file's order."""
    values = _read_list(path, ("indices",), whole=True)
    wrong = (values != np.round(values)) | (values < 0) | (values > 2**53)
    if wrong.any():
        raise BadFile(
            f"{path}: {values[wrong][0]:g} is not an index. Write whole numbers, counted from 0."
        )
    return values.astype(np.int64)


def read_mask(path: Source) -> np.ndarray:
    """Read a boolean mask, True where measured. One row or column of text or MATLAB is 1-D."""
    values = np.atleast_1d(_read(path, ("mask",), whole=True))
    if format_of(split_source(path)[0]) in ("tiff", "picture") and values.dtype.kind == "u":
        white = int(values.max())  # Paint programs save 1 as white: all bits set, at any depth.
        if not white & (white + 1) and np.isin(values, (0, white)).all():
            return np.array(values > 0)
    wrong = (values != 0) & (values != 1)
    if wrong.any():
        raise BadFile(
            f"{path}: holds {values[wrong][0]:g}, but a mask holds only 0 and 1, or false and "
            "true. Write one value an entry, 1 where it was measured, not a list of indices."
        )
    return np.array(values, dtype=bool)


def parse_ranges(text: str, count: int) -> np.ndarray:
    """The sorted, unique indices below `count` that Python-style ranges name.

    >>> parse_ranges("2:5,8", 10).tolist()
    [2, 3, 4, 8]
    """
    chosen = np.zeros(count, bool)
    for part in [part.strip() for part in re.split("[,;]", text) if part.strip()] or [text]:
        fields = [field.strip() for field in part.split(":")]
        if fields == [""] or len(fields) > 3 or not all(re.fullmatch("[0-9]*", f) for f in fields):
            raise ValueError(
                f"'{part}' is not an index or a range. Count from 0 and write ranges with a "
                "colon, as in 60:105,170 (60 to 104, and 170)."
            )
        start = int(fields[0] or 0)
        stop = start + 1 if len(fields) == 1 else int(fields[1] or count)
        step = int(fields[2] or 1) if len(fields) == 3 else 1
        if start >= count or stop > count:
            raise ValueError(f"'{part}' is out of range. The indices run from 0 to {count - 1}.")
        if stop <= start or step == 0:
            raise ValueError(
                f"'{part}' is an empty range. Its end is left out and must exceed its start, "
                "and its step must be at least 1."
            )
        chosen[start:stop:step] = True
    return np.flatnonzero(chosen)


def _read(source: Source, prefer: Sequence[str], whole: bool) -> np.ndarray:
    path, key = split_source(source)
    kind = format_of(path)
    if not path.is_dir() and key is None and kind in (None, "text"):
        return read_list_or_table(path, whole=whole)
    values = read_array(source, prefer=prefer)
    # MATLAB has no 1-D arrays.
    return values.ravel() if kind == "matlab" and values.ndim == 2 and 1 in values.shape else values


def _read_list(source: Source, prefer: Sequence[str], whole: bool) -> np.ndarray:
    values = _read(source, prefer, whole)
    if values.dtype == bool:
        raise BadFile(f"{source}: holds true and false, like a mask. Give a list of numbers.")
    if values.squeeze().ndim > 1:
        raise BadFile(
            f"{source}: holds a table of shape {values.shape}, not a list. "
            "Write one value a line, or all in one row."
        )
    values = np.array(values, dtype=np.float64).ravel()
    if not np.isfinite(values).all():
        raise BadFile(f"{source}: holds NaN or infinite values. Correct or remove them.")
    return values
