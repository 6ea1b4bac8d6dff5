"""SEG-Y traces, arranged into shots by their headers, with NaN where none was recorded."""

import warnings
from pathlib import Path

import numpy as np

from .checks import check_size, notice, reading

_DEAD = (2, 3)  # The standard's trace identification codes for dead and dummy.


def read_segy(path: Path) -> np.ndarray:
    """Read `(shots, receivers, time)`, or `(traces, time)` where the headers name no shots."""
    import segyio

    with reading(path, "a SEG-Y file"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # segyio guesses at unknown sample formats.
        with segyio.open(str(path), ignore_geometry=True, endian=_byte_order(path)) as file:
            dtype = np.result_type(file.dtype, np.float32)
            check_size(path, (file.tracecount, len(file.samples)), dtype)

            def header(name: str) -> np.ndarray:
                return file.attributes(getattr(segyio.TraceField, name))[:].astype(np.int64)

            scalar = header("SourceGroupScalar")
            scale = np.maximum(np.abs(scalar), 1.0) ** np.sign(scalar)

            def places(x: str, y: str, z: str) -> np.ndarray:
                points = np.stack([header(x) * scale, header(y) * scale, header(z)], axis=1)
                return np.unique(points.round(6), axis=0, return_inverse=True)[1].ravel()

            shots = _shots(header("FieldRecord"), places("SourceX", "SourceY", "SourceDepth"))
            receivers = _receivers(
                shots, header("TraceNumber"), places("GroupX", "GroupY", "ReceiverGroupElevation")
            )
            traces = file.trace.raw[:].astype(dtype, copy=False).reshape(file.tracecount, -1)
            traces[np.isin(header("TraceIdentificationCode"), _DEAD) | ~traces.any(axis=1)] = np.nan
    if receivers is None:
        notice(f"{path}: the headers do not place the traces in shots; keeping the file's order.")
        gathers = traces[None]
    else:
        shape = (int(shots.max()) + 1, int(receivers.max()) + 1, traces.shape[1])
        check_size(path, shape, dtype)
        gathers = np.full(shape, np.nan, dtype)
        gathers[shots, receivers] = traces
    missing = np.isnan(gathers).all(axis=-1)
    if missing.any():
        notice(
            f"{path}: {missing.sum()} of {missing.size} traces are dead, all zero or absent, "
            "and count as missing."
        )
    return gathers[0] if len(gathers) == 1 else gathers


def _byte_order(path: Path) -> str:
    """The sample format code is small, so it is plausible in only one byte order."""
    with path.open("rb") as file:
        code = file.read(3226)[3224:]
    if len(code) < 2:
        raise ValueError("shorter than its headers")
    return "little" if code[0] and not code[1] else "big"


def _shots(records: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each trace's shot: by field record, else by source position."""
    numbers, index = np.unique(records, return_inverse=True)
    if len(numbers) == 1:
        return places if places.max() + 1 < len(places) else index
    span = numbers[-1] - numbers[0] + 1
    # A few gaps in a run of numbers are lost shots; many mean that the numbers are only names.
    return records - numbers[0] if 4 * len(numbers) >= 3 * span else index


def _receivers(shots: np.ndarray, channels: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """Each trace's receiver: by channel, else by position, else by order in equal shots."""

    def pairs(a: np.ndarray, b: np.ndarray) -> int:
        return np.unique(np.stack([a, b]), axis=1).shape[1]

    count, distinct = len(shots), len(np.unique(channels))
    has_places = places.max() > 0 and pairs(shots, places) == count
    # Numbers that run on through the whole file count traces, not channels.
    has_channels = pairs(shots, channels) == count and (distinct < count or shots.max() == 0)
    # Exports often renumber the traces that are left, which only their positions reveal.
    if has_channels and (not has_places or pairs(channels, places) == distinct):
        return channels - (1 if 1 <= channels.min() <= distinct else channels.min())
    if has_places:
        return places
    sizes = np.unique(shots, return_counts=True)[1]
    if (sizes != sizes[0]).any():
        return None
    order = np.empty(count, np.int64)
    order[np.argsort(shots, kind="stable")] = np.arange(count) % sizes[0]
    return order
