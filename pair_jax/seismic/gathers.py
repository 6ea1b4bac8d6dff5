"""From field traces to a survey's data: each trace in its place, on the survey's time axis."""

import math
from pathlib import Path

import numpy as np

from pair_jax import files
from pair_jax.files import segy
from pair_jax.files.checks import BadFile, check_size, notice
from pair_jax.files.sources import Source, format_of, split_source
from pair_jax.seismic.survey import Survey

_LOBES, _KAISER_BETA = 12, 7.0  # 70 dB down from 1.2 times the Nyquist frequency
_SAMPLES_PER_PERIOD = 5  # of the peak frequency: the least that `Survey` itself accepts


def read_gathers(source: Source, survey: Survey) -> np.ndarray:
    """Read a survey's data, with NaN for each trace that is dead or absent.

    SEG-Y traces are placed by the positions in their headers, or else by their record and channel
    numbers, and are resampled to the survey's times. Other formats are read as they stand.

    Args:
        source: Anything that `pair_jax.read` takes.
        survey: The survey that the data belong to.

    Returns:
        ``(sources, receivers, time)`` for SEG-Y.

    Raises:
        ValueError: Names the mismatch, if the traces do not cover the survey's record or layout.
    """
    path, key = split_source(source)
    if key is not None or format_of(path) != "segy":
        return files.read_array(source, prefer=("y", "sinograms", "sinogram", "data"))
    traces = segy.read_traces(path)
    if not traces.live.any():
        raise BadFile(f"{path}: every trace is dead or all zero.")
    shots, receivers = _places(traces, survey)
    return segy.gather(path, _on_time_axis(traces, survey), shots, receivers, survey.data_shape[:2])


def resample_traces(
    traces: np.ndarray, interval: float, survey: Survey, *, delay: float = 0.0
) -> np.ndarray:
    """Bring ``(..., time)`` to the survey's sample times, with a Kaiser-windowed sinc.

    What the coarser of the two intervals cannot hold is filtered out, not aliased.

    Args:
        traces: Samples at the times ``delay + k * interval``, in seconds after the shot.
        interval: Their spacing.
        survey: Gives the times wanted.
        delay: It may be positive only as long as no wave can have crossed between the wells.

    Example:
        >>> time = np.arange(400) * 0.002
        >>> resample_traces(np.sin(60 * time), 0.002, Survey()).shape
        (80,)
    """
    from scipy import sparse

    count = traces.shape[-1]
    _check_record(count, interval, delay, survey)
    positions = (np.arange(survey.samples) * survey.interval - delay) / interval
    stretch = max(survey.interval / interval, 1)
    reach = math.ceil(_LOBES * stretch)
    taps = np.round(positions).astype(int)[:, None] + np.arange(-reach, reach + 1)
    distance = taps - positions[:, None]
    window = np.i0(_KAISER_BETA * np.sqrt(1 - (distance / (reach + 1)) ** 2))
    weights = np.sinc(distance / stretch) * window
    weights /= weights.sum(axis=1, keepdims=True)
    weights[positions < -0.5] = 0
    # Past either end, a trace goes on as its reflection through its last point: 2 end - mirror.
    end = taps.clip(0, count - 1)
    mirror = (2 * end - taps).clip(0, count - 1)
    rows = np.broadcast_to(np.arange(survey.samples)[:, None], taps.shape).ravel()
    entries = np.r_[2 * weights.ravel(), -weights.ravel()]
    indices = np.r_[rows, rows], np.r_[end.ravel(), mirror.ravel()]
    matrix = sparse.csr_array((entries, indices), (survey.samples, count))
    resampled = (matrix @ traces.reshape(-1, count).T).T
    return resampled.reshape(*traces.shape[:-1], -1).astype(np.result_type(traces, np.float32))


def _check_record(count: int, interval: float, delay: float, survey: Survey) -> None:
    held = f"{count} samples at an interval of {interval * 1e3:g} ms"
    needed = f"the survey has {survey.samples} at {survey.interval * 1e3:g} ms"
    if not 0 < interval * survey.frequency * _SAMPLES_PER_PERIOD <= 1 + 1e-9:
        raise ValueError(f"{held} alias a {survey.frequency:g} Hz wavelet; {needed}.")
    last = (survey.samples - 1) * survey.interval
    if delay + count * interval <= last * (1 + 1e-9):
        raise ValueError(
            f"{held} end at {delay + (count - 1) * interval:g} s, but {needed}, to {last:g} s. "
            "Export a longer record, or train for a survey with this sampling."
        )
    if delay > abs(survey.wells[1] - survey.wells[0]) / survey.velocity_range[1]:
        raise ValueError(
            f"recording starts after a delay of {delay * 1e3:g} ms, when waves may have arrived. "
            "The survey's traces start at the shot."
        )


def _on_time_axis(traces: segy.Traces, survey: Survey) -> np.ndarray:
    path, values, delays = traces.path, traces.values, np.unique(traces.delays[traces.live])
    interval = _interval(traces, survey)
    if (
        math.isclose(interval, survey.interval)
        and values.shape[1] == survey.samples
        and not delays.any()
    ):
        return values
    check_size(path, (len(values), survey.samples), values.dtype)
    resampled = np.full((len(values), survey.samples), np.nan, values.dtype)
    for delay in delays:
        chosen = traces.live & (traces.delays == delay)
        try:
            resampled[chosen] = resample_traces(values[chosen], interval, survey, delay=delay)
        except ValueError as error:
            raise BadFile(f"{path}: {error}") from None
    late = f" after a delay of {delays[np.abs(delays).argmax()] * 1e3:g} ms" if delays.any() else ""
    notice(
        f"{path}: resampled from {values.shape[1]} samples at {interval * 1e3:g} ms{late} to the "
        f"survey's {survey.samples} at {survey.interval * 1e3:g} ms."
    )
    return resampled


def _interval(traces: segy.Traces, survey: Survey) -> float:
    stated, fits = traces.intervals, traces.values.shape[1] == survey.samples
    # Most headers hold whole microseconds.
    agrees = any(abs(interval - survey.interval) < 1e-6 for interval in stated)
    if len(stated) == 1:
        return survey.interval if agrees else stated[0]
    listing = " and ".join(f"{interval * 1e3:g} ms" for interval in stated[:4])
    fault = (
        f"its headers give {f'the sample intervals {listing}' if stated else 'no sample interval'}"
    )
    if not fits or (stated and not agrees):
        raise BadFile(f"{traces.path}: {fault}. Correct them, so that it can be resampled.")
    notice(f"{traces.path}: {fault}. Taking the survey's, {survey.interval * 1e3:g} ms.")
    return survey.interval


def _places(traces: segy.Traces, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Each trace's source and receiver in the survey. A dead trace's are arbitrary."""
    path, live, (shot_count, receiver_count, _) = traces.path, traces.live, survey.data_shape
    numbered = segy.shot_indices(traces)
    wells = _wells(traces, survey, numbered)
    shots = _shots_by_position(traces, survey, wells)
    if shots is None and not numbered.any() and len(live) == shot_count * receiver_count:
        notice(f"{path}: read as {receiver_count} traces for each source in turn.")
        shots = np.arange(len(live)) // receiver_count
    elif shots is None:
        shots = _by_number(path, "shots", numbered, traces.records - 1, shot_count)
    depths, sides = traces.receivers[:, 2], 2 * shots // shot_count
    receivers = _levels(traces, "receivers", depths, survey.receiver_depths, sides, survey)
    if receivers is None:
        if (indices := segy.receiver_indices(traces, shots)) is None:
            raise BadFile(
                f"{path}: its shots differ in size, and the headers do not say which traces are "
                "absent. Set each trace's channel number or receiver elevation."
            )
        receivers = _by_number(
            path, "receivers a shot", indices, traces.channels - 1, receiver_count
        )
    slots, counts = np.unique((shots * receiver_count + receivers)[live], return_counts=True)
    if counts.max() > 1:
        shot, receiver = divmod(slots[counts.argmax()], receiver_count)
        raise BadFile(
            f"{path}: {counts.max()} traces belong to source {shot} and receiver {receiver}, "
            "counted from 0. Stack repeated shots, and keep one component."
        )
    return shots, receivers


def _by_number(
    path: Path, what: str, indices: np.ndarray, numbers: np.ndarray, count: int
) -> np.ndarray:
    found = len(np.unique(indices))
    if indices.max() + 1 == count:
        return indices
    if found == count:
        return segy.ranks(indices)
    # The first or the last are absent, which only numbers that count from 1 can tell.
    in_step = np.ptp(numbers - indices) == 0
    if in_step and 4 * found >= 3 * count and 0 <= numbers.min() <= numbers.max() < count:
        return numbers
    raise BadFile(
        f"{path}: holds {found} {what}, but the survey has {count}, and the headers do not say "
        "which these are. Check the survey, or set the positions in the headers."
    )


def _wells(traces: segy.Traces, survey: Survey, shots: np.ndarray) -> np.ndarray | None:
    """Whether each trace's source is in the second well. Left is the lower map coordinate."""
    live = traces.live
    sources, receivers = traces.sources[:, :2], traces.receivers[:, :2]
    apart = abs(survey.wells[1] - survey.wells[0])
    # Each points from the middle between the wells to the source.
    leads = [sources - _middle(sources[live]), _middle(receivers[live]) - receivers]
    if sources[live].any() and receivers[live].any():
        leads.append((sources - receivers) / 2)
    for lead in leads:
        along = lead[:, np.abs(lead[live]).mean(axis=0).argmax()]
        if np.abs(along[live]).min() > np.abs(along[live]).max() / 2 and along[live].any():
            distance = 2 * np.median(np.hypot(*lead[live].T))
            if abs(distance - apart) > survey.spacing:
                notice(
                    f"{traces.path}: its wells are {distance:g} m apart, but the survey's are "
                    f"{apart:g} m."
                )
            return (along > 0) == (survey.wells[1] > survey.wells[0])
    # With no coordinates, the second well begins where the shots begin at the top again.
    _, first, index = np.unique(shots, return_index=True, return_inverse=True)
    steps = np.sign(np.diff(traces.sources[first, 2]))
    restarts = np.flatnonzero(steps != np.sign(steps.sum()))
    return index > restarts[0] if len(restarts) == 1 else None


def _middle(points: np.ndarray) -> np.ndarray:
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _shots_by_position(
    traces: segy.Traces, survey: Survey, wells: np.ndarray | None
) -> np.ndarray | None:
    if wells is None:
        return None
    depths, count = traces.sources[:, 2], len(survey.source_depths)
    if np.ptp(depths[traces.live]) == 0:  # The order of a well's records stands in for depth.
        order = segy.ranks(np.c_[wells, traces.records])
        is_complete = order.max() + 1 == 2 * count and np.array_equal(order >= count, wells)
        return order if is_complete else None
    levels = _levels(traces, "sources", depths, survey.source_depths, wells, survey)
    return None if levels is None else wells * count + levels


def _levels(
    traces: segy.Traces,
    what: str,
    depths: np.ndarray,
    wanted: tuple[float, ...],
    wells: np.ndarray,
    survey: Survey,
) -> np.ndarray | None:
    """Each trace's index into `wanted`, from its depth below elevation 0."""
    live = traces.live
    if np.ptp(depths[live]) == 0 and len(wanted) > 1:
        return None
    datums = [traces.receiver_datums, traces.source_datums, traces.surfaces]
    for datum in [*(datum for datum in datums if datum.any()), 0]:
        # The surface is no datum where it only repeats a source's own elevation.
        varies = np.ptp((depths + datum)[live]) > 0 or len(wanted) == 1
        if varies and (levels := _nearest(depths + datum, wanted, live, survey)) is not None:
            return levels
    # The standard has no field for a receiver's depth, so many write that as its elevation.
    is_downward = (
        _nearest(-traces.receivers[:, 2], survey.receiver_depths, live, survey) is not None
    )
    if is_downward and (levels := _nearest(-depths, wanted, live, survey)) is not None:
        notice(
            f"{traces.path}: took the elevations of its {what} for depths, as the survey's match."
        )
        return levels
    # An unknown datum, or other depths: only a full string of them can be placed, from the top.
    top, bottom = depths[live].min(), depths[live].max()
    found = f"{traces.path}: its {what} lie at depths from {top:g} to {bottom:g} m"
    found += f", the survey's from {min(wanted):g} to {max(wanted):g} m"
    levels, misfit = np.zeros(len(live), np.int64), 0.0
    for well in np.unique(wells[live]):
        chosen = live & (wells == well)
        if (ranks := segy.ranks(depths[chosen])).max() + 1 != len(wanted):
            notice(f"{found}. They do not match, so their numbers place them.")
            return None
        levels[chosen] = np.argsort(wanted)[ranks]
        misfit = max(misfit, np.ptp(depths[chosen] - np.take(wanted, levels[chosen])))
    if misfit < survey.spacing:
        notice(f"{found}. Taking the difference for another datum.")
    else:
        notice(f"{found}. They do not match, so the estimate will be distorted.")
    return levels


def _nearest(
    depths: np.ndarray, wanted: tuple[float, ...], live: np.ndarray, survey: Survey
) -> np.ndarray | None:
    """Indices into `wanted`, if each live trace is within half a cell of one."""
    rising = np.sort(wanted)
    levels = np.argsort(wanted)[np.searchsorted((rising[1:] + rising[:-1]) / 2, depths)]
    misfit = np.abs(np.take(wanted, levels) - depths)[live].max()
    return levels if misfit < survey.spacing / 2 else None
