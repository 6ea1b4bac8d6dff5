"""``pair-jax reconstruct``."""

import argparse
import logging
from pathlib import Path
from typing import Any

import numpy as np

from pair_jax import files
from pair_jax.cli.measurements import name_samples, read_measurements, usable_samples
from pair_jax.cli.methods import Method
from pair_jax.files.atomic import check_writable
from pair_jax.inference.result import Status
from pair_jax.progress import progress_bar
from pair_jax.runs.run import Run

_SHOWN = 8
_BLANKS = {"status": Status.NO_DATA, "distrusted": False, "flagged": True, "cause": 0}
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


def run(options: argparse.Namespace) -> None:
    inputs = [source for source in (options.observed, options.mask, options.angles) if source]
    files.check_output(options.out, inputs=inputs)
    if options.report:
        check_writable(options.report)
        if Path(options.report).suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{options.report}: the name of the report must end in .html.")
    opened = Run.open(options.run)
    method = Method.of(options, opened)
    measurements = read_measurements(options, opened)
    usable = usable_samples(measurements, options.observed)

    count, notes, distrusted = len(measurements), [], 0
    shown: list[dict[str, np.ndarray]] = []
    with (
        files.ArrayWriter(options.out, count=count, single=measurements.reading.single) as writer,
        progress_bar("Reconstructing", count) as advance,
    ):
        length = 0
        for indices in measurements.chunks(options.samples or 1):
            # A usable sample stands in for each empty one, whose results are then blanked.
            y = measurements.read(np.where(usable[indices], indices, usable.argmax()))
            # Empty samples fill a short last chunk, so that it needs no compiling of its own.
            length = max(length, len(y))
            y = np.pad(y, [(0, length - len(y))] + [(0, 0)] * (y.ndim - 1), constant_values=np.nan)
            results = _blank(method(y, measurements.reading.noise), ~usable[indices])
            writer.write(results)
            notes.append({n: results[n] for n in ("misfit", "flagged", "cause") if n in results})
            distrusted += int(np.sum(results.get("distrusted", 0)))
            if options.report and not shown:
                arrays = results | {"observed": measurements.read(indices[:_SHOWN])}
                shown = [{k: v[i] for k, v in arrays.items()} for i in range(len(indices[:_SHOWN]))]
            advance(len(indices))

    _summarise(
        options, {name: np.concatenate([n[name] for n in notes]) for name in notes[0]}, distrusted
    )
    if options.report:
        from pair_jax.report.page import reconstruction_page  # matplotlib is slow to import

        facts = {"Run": opened.folder, "Method": options.method, "Samples": count}
        files.write_text(options.report, reconstruction_page(options.observed, facts, shown))
        print(f"Report: {options.report}")


def _summarise(options: argparse.Namespace, notes: dict[str, np.ndarray], distrusted: int) -> None:
    failed, count = np.isnan(notes["misfit"]), len(notes["misfit"])
    rest = "" if options.out.lower().endswith(".npz") else " An .npz output holds them."
    if failed.any():
        _log.warning(
            "No usable data in %s, so the estimate there is NaN.",
            name_samples(np.flatnonzero(failed)),
        )
    if options.robust:
        _log.warning("Distrusted %d entries as corrupt, and left them out.%s", distrusted, rest)
    if options.samples and rest:
        _log.warning("%s has no room for the ensemble or the intervals.%s", options.out, rest)
    if "flagged" in notes and (flagged := notes["flagged"] & ~failed).any():
        for cause, warning in enumerate(_WARNINGS):
            if (indices := np.flatnonzero(flagged & (notes["cause"] == cause))).size:
                _log.warning("Warning, %s flagged: %s.", name_samples(indices), warning)
        _log.warning("That is %d of %d. Chance alone flags about 1 in 20.", flagged.sum(), count)
    misfit = "" if failed.all() else f" (median misfit {np.nanmedian(notes['misfit']):.3f})"
    print(f"Wrote {count} estimate{'s' * (count > 1)} to {options.out}{misfit}")


def _blank(results: dict[str, Any], empty: np.ndarray) -> dict[str, np.ndarray]:
    arrays = {name: np.array(values)[: len(empty)] for name, values in results.items()}
    for name, array in arrays.items():
        array[empty] = _BLANKS.get(name, np.nan)
    return arrays
