"""``pair-jax reconstruct``."""

import argparse
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pair_jax import ct, files
from pair_jax.arrays import flatten, root_mean_square
from pair_jax.batching import in_batches
from pair_jax.cli.measurements import name_samples, read_measurements, usable_samples
from pair_jax.cli.runs import Run
from pair_jax.files.atomic import check_writable
from pair_jax.inference.direct import invert, surrogate
from pair_jax.inference.lsi import lsi
from pair_jax.inference.result import Status
from pair_jax.progress import progress_bar

_METHOD_OF_FLAG = {
    "noise": "lsi",
    "robust": "lsi",
    "space": "lsi",
    "iterations": "lsi",
    "weight": "tv",
}
_SHOWN = 8

_log = logging.getLogger("pair_jax")


def run(options: argparse.Namespace) -> None:
    inputs = [source for source in (options.observed, options.mask, options.angles) if source]
    files.check_output(options.out, inputs=inputs)
    if options.report:
        check_writable(options.report)
        if Path(options.report).suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"{options.report}: the name of the report must end in .html.")
    opened = Run.open(options.run)
    solve = _method(options, opened)
    measurements = read_measurements(options, opened)
    usable = usable_samples(measurements, options.observed)

    count, misfits, distrusted = len(measurements), [], 0
    shown: list[dict[str, np.ndarray]] = []
    with (
        files.ArrayWriter(options.out, count=count, single=measurements.single) as writer,
        progress_bar("Reconstructing", count) as advance,
    ):
        for indices in measurements.chunks():
            # A usable sample stands in for each empty one, whose results are then blanked.
            y = measurements.read(np.where(usable[indices], indices, usable.argmax()))
            results = _blank(solve(y), ~usable[indices])
            writer.write(results)
            misfits.append(results["misfit"])
            distrusted += int(np.sum(results.get("distrusted", 0)))
            if not shown:
                arrays = results | {"observed": measurements.read(indices[:_SHOWN])}
                shown = [{k: v[i] for k, v in arrays.items()} for i in range(min(count, _SHOWN))]
            advance(len(indices))

    misfit = np.concatenate(misfits)
    if (failed := np.flatnonzero(np.isnan(misfit))).size:
        _log.warning("No usable data in %s, so the estimate there is NaN.", name_samples(failed))
    if options.robust:
        where = "" if options.out.lower().endswith(".npz") else " An .npz output lists them."
        _log.warning("Distrusted %d entries as corrupt, and left them out.%s", distrusted, where)
    summary = f"Wrote {count} estimate{'s' * (count > 1)} to {options.out}"
    print(
        summary if failed.size == count else f"{summary} (median misfit {np.nanmedian(misfit):.3f})"
    )
    if options.report:
        from pair_jax.report.page import reconstruction_page  # matplotlib is slow to import

        facts = {"Run": opened.folder, "Method": options.method, "Samples": count}
        files.write_text(options.report, reconstruction_page(options.observed, facts, shown))
        print(f"Report: {options.report}")


def _method(options: argparse.Namespace, run: Run) -> Callable[[np.ndarray], dict[str, Any]]:
    """From data with NaN in the gaps to the arrays to write."""
    method, model, projector = options.method, run.model, run.projector
    keywords = {flag: v for flag in _METHOD_OF_FLAG if (v := getattr(options, flag)) is not None}
    for flag in keywords:
        if _METHOD_OF_FLAG[flag] != method:
            raise ValueError(f"--{flag} belongs to --method {_METHOD_OF_FLAG[flag]}, not {method}.")
    if method in ("fbp", "tv") and not projector:
        raise ValueError(f"--method {method} needs a CT run, and {run.folder} has no geometry.")

    def solve(y: np.ndarray) -> dict[str, Any]:
        if method == "lsi":
            result = vars(lsi(model, y, **keywords))
            return {name: v for name, v in result.items() if name != "z" and v is not None}
        if method == "pair" or not projector:
            x = invert(model, y)
        else:
            x = ct.fbp(projector, y) if method == "fbp" else ct.tv(projector, y, **keywords)
        completed = np.asarray(in_batches(projector, x) if projector else surrogate(model, x))
        residual, measured = (np.nan_to_num(values).astype(float) for values in (completed - y, y))
        misfit = root_mean_square(residual) / np.maximum(root_mean_square(measured), 1e-30)
        failed = flatten(np.isnan(x)).any(axis=1)
        return {"x": x, "y": completed, "misfit": np.where(failed, np.nan, misfit).astype(y.dtype)}

    return solve


def _blank(results: dict[str, Any], empty: np.ndarray) -> dict[str, np.ndarray]:
    arrays = {name: np.array(values) for name, values in results.items()}
    for name, array in arrays.items():
        array[empty] = {"status": Status.NO_DATA, "distrusted": False}.get(name, np.nan)
    return arrays
