"""From a file of data to a file of estimates, a part at a time."""

import abc
import contextlib
import dataclasses
import functools
import logging
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from pair_jax import files
from pair_jax.core.result import LeftOut
from pair_jax.files.outputs import Savers, Voxel
from pair_jax.files.sources import Source
from pair_jax.numerics.arrays import flatten
from pair_jax.numerics.devices import is_leader
from pair_jax.numerics.streams import in_threads
from pair_jax.progress import progress_bar
from pair_jax.runs.examples import Arrays
from pair_jax.runs.measurements import name_samples
from pair_jax.runs.notices import warnings_so_far
from pair_jax.runs.settings import Job
from pair_jax.trust.diagnostics import REASONS

_NOTE = np.dtype(
    [("misfit", "<f4"), ("error", "<f4"), ("flagged", "?"), ("cause", "<i4"), ("distrusted", "<i8")]
)

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True)
class Reconstruction:
    """How `Run.reconstruct` went. The estimates are in its output file.

    Attributes:
        misfit: Of each sample, relative to its measured data. NaN if it had no usable data.
        flagged: As in `Diagnosis`, or None if the method or the model gives no diagnosis.
        cause: Likewise.
        distrusted: How many entries were left out as corrupt.
        resumed: How many samples an earlier call had finished. The arrays are of those after them.
        held_out: With a size-free run's report: each method's error on views that it did not see.
        left_out: For a scan: how well LSI predicted such views, and the noise that it chose.
        warnings: All that was doubted or flagged, of the samples of an earlier call too.

    Examples:
        >>> Reconstruction(misfit=np.array([0.1, np.nan])).failed.tolist()
        [False, True]
    """

    misfit: Float[np.ndarray, " batch"]
    flagged: Bool[np.ndarray, " batch"] | None = None
    cause: Int[np.ndarray, " batch"] | None = None
    distrusted: int = 0
    resumed: int = 0
    held_out: dict[str, float] | None = None
    warnings: tuple[str, ...] = ()
    left_out: LeftOut | None = None

    @property
    def failed(self) -> Bool[np.ndarray, " batch"]:
        """The samples whose estimates are NaN."""
        return np.isnan(self.misfit)


class Work(abc.ABC):
    """The samples of one job, and how to solve them.

    Attributes:
        count: Of the samples.
        single: Whether the output has no axis for them.
        is_judged: Whether the results hold a diagnosis.
        has_intervals: Whether they hold intervals.
        left_out: What `prepare` found, if it checked them all at once.
        voxel: Set if they make up a volume.
        identity: All that a result depends on. If it is set, a job that was cut short goes on.
        savers: Further formats for the estimates.
    """

    count: int
    single: bool
    is_judged: bool
    has_intervals: bool
    left_out: LeftOut | None = None
    voxel: Voxel | None = None
    identity: str | None = None
    savers: Savers | None = None

    def prepare(self) -> None:  # noqa: B027
        """Slow work that comes before all results, once the outputs are known to be free."""

    @abc.abstractmethod
    def results(self, start: int) -> Iterator[Arrays]:
        """Of the samples from ``start`` on, in order, a few at a time."""

    @abc.abstractmethod
    def report(self, path: Source) -> dict[str, float] | None:
        """Write the page once all is solved, and return `Reconstruction.held_out`."""


def reconstruct(job: Job, work: Work) -> Reconstruction:
    """Of several processes, only the first writes anything."""
    if job.error_map and not work.has_intervals:
        raise ValueError(
            "--error-map needs intervals, which take --method lsi, a calibrated model and, unless "
            "it is size-free, --samples."
        )
    if not is_leader():
        work.prepare()
        return _summary(
            np.concatenate([np.zeros(0, _NOTE), *map(_notes, work.results(0))]), work.is_judged
        )
    start, notes = _write(job, work)
    _warn(_summary(notes, work.is_judged), job)
    if work.is_judged:
        _sum_up(notes, is_volume=work.voxel is not None)
    held_out = work.report(job.report) if job.report else None
    return dataclasses.replace(
        _summary(notes[start:], work.is_judged),
        resumed=start,
        held_out=held_out,
        warnings=warnings_so_far(),
        left_out=work.left_out,
    )


def _write(job: Job, work: Work) -> tuple[int, np.ndarray]:
    """How many samples an earlier call had done, and the notes on all."""
    opened = functools.partial(
        files.Writer,
        count=work.count,
        single=work.single,
        more=work.savers,
        voxel=work.voxel,
        job=work.identity,
        note=_NOTE,
    )
    with contextlib.ExitStack() as stack:
        writer, *maps = writers = [stack.enter_context(opened(path)) for path in job.outputs]
        start = min(one.done for one in writers)
        for one in writers:
            one.done = start
        if start:
            _log.info("Resuming %s after %d of its %d slices.", job.out, start, work.count)
        elif writer.is_restarted:
            _log.info("Beginning %s again, as its input or its settings have changed.", job.out)
        work.prepare()

        def write(results: Arrays) -> int:
            writer.write(results, _notes(results))
            for errors in maps:
                errors.write({"x": (results["upper"] - results["lower"]) / 2})
            return len(results["x"])

        with progress_bar("Reconstructing", work.count, done=start, show=job.progress) as advance:
            for count in in_threads(write, work.results(start), workers=1):
                advance(count)
        return start, writer.notes()


def _notes(results: Arrays) -> np.ndarray:
    notes = np.zeros(len(results["x"]), _NOTE)
    for name in results.keys() & set(_NOTE.names or ()):
        notes[name] = flatten(results[name]).sum(axis=1)
    return notes


def _summary(notes: np.ndarray, is_judged: bool) -> Reconstruction:
    flagged, cause = (notes[name].copy() if is_judged else None for name in ("flagged", "cause"))
    return Reconstruction(notes["misfit"].copy(), flagged, cause, int(notes["distrusted"].sum()))


def _warn(done: Reconstruction, job: Job) -> None:
    """``done`` is of all the samples."""
    solving = job.solving
    rest = "" if solving.thorough else " An .npz output holds them."
    if done.failed.any():
        failed = name_samples(np.flatnonzero(done.failed))
        _log.warning("No usable data in %s, so the estimate there is NaN.", failed)
    if solving.options.get("robust"):
        _log.warning(
            "Distrusted %d entries as corrupt, and left them out.%s", done.distrusted, rest
        )
    if solving.options.get("samples") and rest and not job.error_map:
        _log.warning("%s has no room for the ensemble or the intervals.%s", job.out, rest)
    if done.flagged is not None and (flagged := done.flagged & ~done.failed).any():
        for cause, warning in enumerate(REASONS):
            if (indices := np.flatnonzero(flagged & (done.cause == cause))).size:
                _log.warning("Warning, %s flagged: %s.", name_samples(indices), warning)


def _sum_up(notes: np.ndarray, *, is_volume: bool) -> None:
    notes = notes[~np.isnan(notes["misfit"])]
    flagged = int(notes["flagged"].sum())
    if flagged and not is_volume:
        _log.warning("That is %d of %d. Chance alone flags about 1 in 20.", flagged, len(notes))
    elif is_volume and (errors := notes["error"][np.isfinite(notes["error"])]).size:
        _log.log(
            logging.WARNING if flagged else logging.INFO,
            "Slices flagged: %d of %d. A typical slice's error is predicted to be %g%%%s.",
            *(
                flagged,
                len(notes),
                float(f"{100 * np.median(errors):.2g}"),
                ", if its data are sound" * bool(flagged),
            ),
        )
