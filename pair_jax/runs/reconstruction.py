"""From a file of data to a file of estimates, a part at a time."""

import dataclasses
import logging
import os

import numpy as np
from jaxtyping import Bool, Float, Int

from pair_jax import files
from pair_jax.files.sources import Source
from pair_jax.files.writers import Savers
from pair_jax.inference.result import Status
from pair_jax.progress import progress_bar
from pair_jax.report.nuisance import findings
from pair_jax.runs.examples import Arrays
from pair_jax.runs.measurements import Measurements, name_samples, usable_samples
from pair_jax.runs.methods import Method, Outputs
from pair_jax.runs.notices import warnings_so_far
from pair_jax.runs.settings import Job, Solving

_SHOWN = 8
_NOTED = ("misfit", "flagged", "cause")
_BLANKS = {"status": Status.NO_DATA, "distrusted": False, "flagged": True, "cause": 0}
_BLANKS |= dict.fromkeys(("reversed", "dead", "wild"), False)
# In the order of `Diagnosis.cause`.
_WARNINGS = (
    "the estimate is unlike the training examples, so it may show the model's habits "
    "and not the object",
    "nothing that the model knows explains the data. Check the geometry and the order of "
    "the axes, or try --robust",
    "the values are far larger or smaller than in training. Check the units, unless the object "
    "is of another size or material",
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

    @property
    def failed(self) -> Bool[np.ndarray, " batch"]:
        """The samples whose estimates are NaN."""
        return np.isnan(self.misfit)


def reconstruct(
    job: Job, measurements: Measurements, method: Method, savers: Savers, wavelet: np.ndarray | None
) -> Reconstruction:
    solving, out, report = job.solving, job.out, job.report
    usable, reading = usable_samples(measurements), measurements.reading
    count, notes, distrusted, length = len(measurements), [], 0, 0
    shown: list[Arrays] = []
    found: dict[int, list[str]] = {}
    with (
        files.ArrayWriter(out, count=count, single=reading.single, more=savers) as writer,
        progress_bar("Reconstructing", count, show=job.progress) as advance,
    ):
        for indices in measurements.chunks(solving.samples or 1):
            # A usable sample stands in for each empty one, whose results are then blanked.
            chosen = np.where(usable[indices], indices, usable.argmax())
            y = measurements.read(chosen)
            # Empty samples fill a short last chunk, so that it needs no compiling of its own.
            length = max(length, len(y))
            filling = (0, length - len(y))
            y = np.pad(y, [filling] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan)
            known = reading.keywords(np.pad(chosen, filling, mode="edge"))
            results = _blank(method(y, known), ~usable[indices])
            if "dead" in results:  # Traces of zeros never reached the solver.
                results["dead"] |= measurements.zeros(indices).all(axis=-1)
            writer.write(results)
            notes.append({name: results[name] for name in _NOTED if name in results})
            distrusted += int(np.sum(results.get("distrusted", 0)))
            for row in np.flatnonzero(usable[indices]) if "filter" in results else ():
                found[indices[row]] = findings({name: v[row] for name, v in results.items()})
            if report and not shown:
                arrays = results | {"observed": measurements.read(indices[:_SHOWN])}
                shown = [{k: v[i] for k, v in arrays.items()} for i in range(len(indices[:_SHOWN]))]
            advance(len(indices))

    noted = {name: np.concatenate([note[name] for note in notes]) for name in notes[0]}
    done = Reconstruction(noted["misfit"], noted.get("flagged"), noted.get("cause"), distrusted)
    _tell_nuisance({index: said for index, said in found.items() if said})
    warn(done, solving, out)
    done = dataclasses.replace(done, warnings=warnings_so_far())
    if report:
        from pair_jax.report.page import reconstruction_page  # matplotlib is slow to import

        facts = {"Run": job.run, "Method": solving.method, "Samples": count}
        page = reconstruction_page(
            os.fspath(measurements.source), facts, shown, wavelet, done.warnings
        )
        files.write_text(report, page)
    return done


def _tell_nuisance(found: dict[int, list[str]]) -> None:
    for index in list(found)[:_SHOWN]:
        _log.warning("Estimated for sample %d: %s.", index, "; ".join(found[index]))
    if len(found) > _SHOWN:
        _log.warning("And more for %d others. An .npz output holds it all.", len(found) - _SHOWN)


def warn(done: Reconstruction, solving: Solving, out: Source) -> None:
    """``done`` is of all the samples."""
    rest = "" if solving.thorough else " An .npz output holds them."
    if done.failed.any():
        failed = name_samples(np.flatnonzero(done.failed))
        _log.warning("No usable data in %s, so the estimate there is NaN.", failed)
    if solving.robust:
        _log.warning(
            "Distrusted %d entries as corrupt, and left them out.%s", done.distrusted, rest
        )
    if solving.samples and rest:
        _log.warning("%s has no room for the ensemble or the intervals.%s", out, rest)
    if done.flagged is not None and (flagged := done.flagged & ~done.failed).any():
        for cause, warning in enumerate(_WARNINGS):
            if (indices := np.flatnonzero(flagged & (done.cause == cause))).size:
                _log.warning("Warning, %s flagged: %s.", name_samples(indices), warning)
        _log.warning(
            "That is %d of %d. Chance alone flags about 1 in 20.", flagged.sum(), len(flagged)
        )


def _blank(results: Outputs, empty: np.ndarray) -> Arrays:
    arrays = {name: np.array(values)[: len(empty)] for name, values in results.items()}
    for name, array in arrays.items():
        array[empty] = _BLANKS.get(name, np.nan)
    return arrays
