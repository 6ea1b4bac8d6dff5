"""SEG-Y traces with their headers, and their arrangement into shots."""

import struct
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from .checks import Shape, check_size, notice, reading

# The standard's trace identification codes.
_DEAD = (2, 3)
_AUXILIARY = (*range(4, 11), *range(18, 23))  # time breaks, sweeps and the like
_FEET, _METRES_PER_FOOT = 2, 0.3048
DEPTH_SECTION = "PAIR-JAX DEPTH SECTION"
"""The first line of the text header in a file whose traces are the columns of images."""


@dataclass(frozen=True)
class Traces:
    """A file's traces in its own order, in metres and seconds. A header that is not set is 0.

    Attributes:
        values: `(traces, time)`, with NaN for a trace that is dead or all zero.
        intervals: Each sample interval that a header states: one, unless they disagree.
        delays: The time of each trace's first sample.
        records: Field record numbers.
        channels: Trace numbers within a record.
        sources: `(traces, 3)`: x, y, and the depth below elevation 0.
        receivers: Likewise.
        surfaces: The elevation of the ground at each source.
        source_datums: The elevation of the datum at each source.
        receiver_datums: Likewise.
    """

    path: Path
    values: np.ndarray
    intervals: tuple[float, ...]
    delays: np.ndarray
    records: np.ndarray
    channels: np.ndarray
    sources: np.ndarray
    receivers: np.ndarray
    surfaces: np.ndarray
    source_datums: np.ndarray
    receiver_datums: np.ndarray

    @property
    def live(self) -> np.ndarray:
        return ~np.isnan(self.values).all(axis=1)


def read_segy(path: Path) -> np.ndarray:
    """Read `(shots, receivers, time)`, or `(traces, time)` where the headers name no shots."""
    traces = read_traces(path)
    shots = shot_indices(traces)
    if (receivers := receiver_indices(traces, shots)) is None:
        notice(f"{path}: the headers do not place the traces in shots; keeping the file's order.")
        shots, receivers = np.zeros_like(shots), np.arange(len(shots))
    shape = (int(shots.max()) + 1, int(receivers.max()) + 1)
    gathers = gather(path, traces.values, shots, receivers, shape)
    with path.open("rb") as file:
        if DEPTH_SECTION in file.read(80).decode("cp500"):
            gathers = gathers.swapaxes(1, 2)
    return gathers[0] if len(gathers) == 1 else gathers


def read_traces(path: Path) -> Traces:
    """Read every seismic trace of a file."""
    import segyio

    with reading(path, "a SEG-Y file"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # segyio guesses at unknown sample formats.
        order, fine_interval = _peek(path)
        with segyio.open(str(path), ignore_geometry=True, endian=order) as file:
            dtype = np.result_type(file.dtype, np.float32)
            check_size(path, (file.tracecount, len(file.samples)), dtype)
            codes = file.attributes(segyio.TraceField.TraceIdentificationCode)[:]
            kept = ~np.isin(codes, _AUXILIARY) | np.isin(codes, _AUXILIARY).all()
            if not kept.all():
                notice(f"{path}: left out {np.sum(~kept)} auxiliary traces.")
            unit = _METRES_PER_FOOT if file.bin[segyio.BinField.MeasurementSystem] == _FEET else 1

            def header(name: str) -> np.ndarray:
                return file.attributes(getattr(segyio.TraceField, name))[:][kept].astype(np.int64)

            def scale(name: str) -> np.ndarray:
                scalar = header(name)
                return np.maximum(np.abs(scalar), 1.0) ** np.sign(scalar)

            values = file.trace.raw[:].reshape(file.tracecount, -1)
            values = (values if kept.all() else values[kept]).astype(dtype, copy=False)
            if file.dtype.kind in "iu":  # The least bit of an integer sample is worth 2^-N.
                values *= 2.0 ** -header("TraceWeightingFactor").clip(-64, 64)[:, None]
            values[np.isin(codes[kept], _DEAD) | ~values.any(axis=1)] = np.nan
            stated = np.append(header("TRACE_SAMPLE_INTERVAL"), file.bin[segyio.BinField.Interval])
            microseconds = [fine_interval] if fine_interval else np.unique(stated % 2**16).tolist()
            across, up = unit * scale("SourceGroupScalar"), unit * scale("ElevationScalar")
            surfaces = header("SourceSurfaceElevation") * up
            source_depths = header("SourceDepth") * up - surfaces
            receiver_depths = -header("ReceiverGroupElevation") * up
            return Traces(
                path=path,
                values=values,
                intervals=tuple(interval / 1e6 for interval in microseconds if interval),
                delays=header("DelayRecordingTime") * scale("ScalarTraceHeader") / 1e3,
                records=header("FieldRecord"),
                channels=header("TraceNumber"),
                sources=np.c_[
                    header("SourceX") * across, header("SourceY") * across, source_depths
                ],
                receivers=np.c_[
                    header("GroupX") * across, header("GroupY") * across, receiver_depths
                ],
                surfaces=surfaces,
                source_datums=header("SourceDatumElevation") * up,
                receiver_datums=header("ReceiverDatumElevation") * up,
            )


def gather(
    path: Path, values: np.ndarray, shots: np.ndarray, receivers: np.ndarray, shape: Shape
) -> np.ndarray:
    """`(*shape, time)`, with each live trace in its place and NaN elsewhere."""
    check_size(path, (*shape, values.shape[1]), values.dtype)
    gathers = np.full((*shape, values.shape[1]), np.nan, values.dtype)
    live = ~np.isnan(values).all(axis=1)
    gathers[shots[live], receivers[live]] = values[live]
    if (missing := np.isnan(gathers).all(axis=-1)).any():
        notice(
            f"{path}: {missing.sum()} of {missing.size} traces are dead, all zero or absent, "
            "and count as missing."
        )
    return gathers


def shot_indices(traces: Traces) -> np.ndarray:
    """Each trace's shot: by field record, else by source position."""
    numbers, index = np.unique(traces.records, return_inverse=True)
    places = ranks(traces.sources)
    # Some programs number every trace as a record of its own.
    if len(numbers) == 1 or (len(numbers) == len(index) and places.any()):
        return places if places.max() + 1 < len(places) else index
    span = numbers[-1] - numbers[0] + 1
    # A few gaps in a run of numbers are lost shots; many mean that the numbers are only names.
    return traces.records - numbers[0] if 4 * len(numbers) >= 3 * span else index


def receiver_indices(traces: Traces, shots: np.ndarray) -> np.ndarray | None:
    """Each trace's receiver: by channel, else by position, else by order in equal shots."""
    channels, count = traces.channels, len(shots)
    distinct = _distinct(channels)
    # Numbers that run on through the whole file count traces, not channels.
    has_channels = _distinct(shots, channels) == count and (distinct < count or shots.max() == 0)
    # A dead trace often has blank positions.
    located = traces.live | traces.receivers.any(axis=1)
    positions = _by_position(traces.sources[located], traces.receivers[located], shots[located])
    if has_channels and (not positions or _are_kept(channels[located], shots[located], positions)):
        return channels - (1 if 1 <= channels.min() <= distinct else channels.min())
    order = np.zeros(count, np.int64)
    if positions:
        order[located] = positions[0]
        return order
    sizes = np.unique(shots, return_counts=True)[1]
    if (sizes != sizes[0]).any():
        return None
    order[np.argsort(shots, kind="stable")] = np.arange(count) % sizes[0]
    return order


def ranks(points: np.ndarray) -> np.ndarray:
    """The place of each value, or row, among the distinct ones in rising order."""
    return np.unique(points.round(6) + 0.0, axis=0, return_inverse=True)[1].ravel()


def _by_position(sources: np.ndarray, receivers: np.ndarray, shots: np.ndarray) -> list[np.ndarray]:
    """The numberings that tell a shot's receivers apart, with the fewest places first.

    Receivers stay in place, or hang at the same depths in several wells, or move with the source.
    """
    if not np.any(receivers != receivers[:1]):
        return []
    numberings = map(ranks, (receivers, receivers[:, 2], receivers - sources))
    valid = [n for n in numberings if n.any() and _distinct(shots, n) == len(shots)]
    return sorted(valid, key=lambda numbering: numbering.max())


def _are_kept(channels: np.ndarray, shots: np.ndarray, positions: list[np.ndarray]) -> bool:
    """Exports often renumber the traces that are left, which only their positions reveal."""
    distinct, places = _distinct(channels), positions[0].max() + 1
    if places < distinct:
        return False
    if places > 2 * distinct or any(_distinct(channels, n) == distinct for n in positions):
        return True
    # A spread that rolls along surveyed stations is shifted as a whole from shot to shot.
    return bool(places > distinct) and any(
        _distinct(shots, positions[0] - way * channels) == _distinct(shots) for way in (1, -1)
    )


def _distinct(*columns: np.ndarray) -> int:
    return np.unique(np.stack(columns), axis=1).shape[1]


def _peek(path: Path) -> tuple[Literal["big", "little"], float]:
    """The byte order, and revision 2's sample interval, which overrides the others unless 0."""
    with path.open("rb") as file:
        head = file.read(3600)
    if len(head) < 3600:
        raise ValueError("shorter than its headers")
    # The sample format code is small, so it is plausible in only one byte order.
    is_little = bool(head[3224] and not head[3225])
    (interval,) = struct.unpack_from("<d" if is_little else ">d", head, 3272)
    is_stated = head[3500] == 2 and 1e-6 < interval < 1e9
    return "little" if is_little else "big", interval if is_stated else 0
