"""A file of samples of a run's own shape, as `Work`."""

import logging
import os
from collections.abc import Iterator

import numpy as np

from pair_jax import files
from pair_jax.core.result import Status
from pair_jax.files.guard import Source
from pair_jax.files.outputs import Savers
from pair_jax.report.nuisance import findings
from pair_jax.runs.examples import Arrays
from pair_jax.runs.measurements import Measurements, usable_samples
from pair_jax.runs.methods import Method, Outputs
from pair_jax.runs.notices import warnings_so_far
from pair_jax.runs.reconstruction import Work
from pair_jax.runs.settings import Job

_SHOWN = 8
_CHECKED = "error", "classical", "noise"
_BLANKS = {"status": Status.NO_DATA, "flagged": True, "cause": 0}
_BLANKS |= dict.fromkeys(("distrusted", "reversed", "dead", "wild"), False)

_log = logging.getLogger("pair_jax")


class Batch(Work):
    """``wavelet`` is the source of the training data, if they are time traces."""

    def __init__(
        self,
        job: Job,
        measurements: Measurements,
        method: Method,
        *,
        is_judged: bool,
        savers: Savers,
        wavelet: np.ndarray | None,
    ) -> None:
        self._job, self._measurements, self._method = job, measurements, method
        self._usable, self._wavelet = usable_samples(measurements), wavelet
        self._shown: list[Arrays] = []
        self.count, self.single = len(measurements), measurements.reading.single
        self.is_judged, self.savers = is_judged, savers
        is_sampled = job.solving.method == "lsi" and "samples" in job.solving.options
        self.has_intervals = is_judged and is_sampled

    def results(self, start: int) -> Iterator[Arrays]:
        measurements, usable, length = self._measurements, self._usable, 0
        found: dict[int, list[str]] = {}
        checks: list[list[np.ndarray]] = []
        for indices in measurements.chunks(self._job.solving.options.get("samples", 1)):
            # A usable sample stands in for each empty one, whose results are then blanked.
            chosen = np.where(usable[indices], indices, usable.argmax())
            y = measurements.read(chosen)
            # Empty samples fill a short last chunk, so that it needs no compiling of its own.
            length = max(length, len(y))
            filling = (0, length - len(y))
            y = np.pad(y, [filling] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan)
            known = measurements.reading.keywords(np.pad(chosen, filling, mode="edge"))
            results = _blank(self._method(y, known), ~usable[indices])
            if "dead" in results:  # Traces of zeros never reached the solver.
                results["dead"] |= measurements.zeros(indices).all(axis=-1)
            for row in np.flatnonzero(usable[indices]) if "filter" in results else ():
                found[indices[row]] = findings({name: v[row] for name, v in results.items()})
            if "left_out_error" in results:
                checks.append([results[f"left_out_{name}"] for name in _CHECKED])
            if self._job.report and not self._shown:
                arrays = results | {"observed": measurements.read(indices[:_SHOWN])}
                rows = range(len(indices[:_SHOWN]))
                self._shown = [{name: v[row] for name, v in arrays.items()} for row in rows]
            yield results
        if checks:
            _tell_left_out(np.concatenate(checks, axis=1))
        _tell_nuisance({index: said for index, said in found.items() if said})

    def report(self, path: Source) -> None:
        from pair_jax.report.page import reconstruction_page  # matplotlib is slow to import

        facts = {"Run": self._job.run, "Method": self._job.solving.method, "Samples": self.count}
        title = os.fspath(self._measurements.source)
        page = reconstruction_page(title, facts, self._shown, self._wavelet, warnings_so_far())
        files.write_text(path, page)


def _tell_left_out(checks: np.ndarray) -> None:
    """The median sample's, from a row for each of `_CHECKED`."""
    if not (spared := np.isfinite(checks[0])).any():
        return
    error, classical, noise = (f"{100 * one:.3g}%" for one in np.median(checks[:, spared], axis=1))
    has_rival = np.isfinite(checks[1]).any() and (checks[0] != checks[1])[spared].any()
    _log.info(
        "Measurements that were left out are typically predicted to %s%s. "
        "Noise and model error are %s of them.",
        *(error, f", and by least squares to {classical}" * bool(has_rival), noise),
    )


def _tell_nuisance(found: dict[int, list[str]]) -> None:
    for index in list(found)[:_SHOWN]:
        _log.warning("Estimated for sample %d: %s.", index, "; ".join(found[index]))
    if len(found) > _SHOWN:
        _log.warning("And more for %d others. An .npz output holds it all.", len(found) - _SHOWN)


def _blank(results: Outputs, empty: np.ndarray) -> Arrays:
    arrays = {name: np.array(values)[: len(empty)] for name, values in results.items()}
    for name, array in arrays.items():
        array[empty] = _BLANKS.get(name, np.nan)
    return arrays
