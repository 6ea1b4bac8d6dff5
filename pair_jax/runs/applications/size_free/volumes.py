"""A raw scan as `Work`: its slices a few at a time, or a cone beam as one sample."""

import dataclasses
import functools
import logging
import os
from collections.abc import Iterator

import jax
import numpy as np

from pair_jax import __version__, ct, files
from pair_jax.core.pair import Pair
from pair_jax.ct.scans.held_out import FEWEST_VIEWS
from pair_jax.files.guard import Source, files_read
from pair_jax.files.outputs import Voxel
from pair_jax.numerics.devices import is_leader
from pair_jax.runs.applications.size_free import methods, scans
from pair_jax.runs.applications.size_free.sharing import solved
from pair_jax.runs.examples import Arrays
from pair_jax.runs.methods import is_judged
from pair_jax.runs.notices import warnings_so_far
from pair_jax.runs.reconstruction import Work
from pair_jax.runs.settings import Job, Solving
from pair_jax.saving import digest_of, settings_of

_CANDIDATES = 5  # slices, of which the fullest is checked

_log = logging.getLogger("pair_jax")


class Volume(Work):
    """``simulated`` is the geometry of bare sinograms that come with no angles."""

    def __init__(self, model: Pair, job: Job, simulated: ct.Geometry) -> None:
        if is_leader():
            files.check_output(job.out, volume=True)
        methods.check(job.solving)
        scan = scans.open_measured(job.measured, simulated)
        methods.check(job.solving, scan.geometry)
        self._model, self._job, self._scan = model, job, scan
        self._is_cone = isinstance(scan.geometry, ct.Cone)
        self.count = 1 if self._is_cone else len(scan)
        self.single = self._is_cone or scans.is_single(scan)
        self.is_judged = is_judged(model, job.solving)
        self.voxel = Voxel(scan.voxel, scan.unit)
        self.identity = _identity(model, job, scan)

    def results(self, start: int) -> Iterator[Arrays]:
        if not self._is_cone:
            yield from solved(self._solve, self._scan, start)
        elif not start:
            yield self._solve(self._scan.read())

    def _solve(self, rows: ct.Scan) -> Arrays:
        found = methods.solve(self._model, self._job.solving, rows)
        return found | {name: rows.cropped(found[name]) for name in methods.IMAGES if name in found}

    def report(self, path: Source) -> dict[str, float] | None:
        from pair_jax.runs.applications.size_free.page import scan_page  # as matplotlib is slow

        job, scan, check = self._job, self._scan, None
        shown, row = (scan.shape[0] // 2, scan.read()) if self._is_cone else _fullest(scan)
        if row.mask.any(axis=1).sum() >= FEWEST_VIEWS:
            what = "the volume" if self._is_cone else f"slice {shown}"
            _log.info("Checking %s against views that are left out.", what)
            check = self._held_out(row)
        if self._is_cone:
            row, check = _middle_of(row, check)
        title, method = os.fspath(job.measured.source), job.solving.method
        facts = {"Run": job.run, "Method": method, "Output": job.out}
        page = scan_page(title, facts, scan, shown, row, check, method, warnings_so_far())
        files.write_text(path, page)
        return check.errors if check else None

    def _held_out(self, row: ct.Scan) -> ct.HeldOut:
        chosen = self._job.solving
        options = {name: value for name, value in chosen.options.items() if name != "samples"}

        def images(name: str, rest: ct.Scan) -> np.ndarray:
            solving = Solving(method=name, options=options if name == chosen.method else {})
            x = methods.solve(self._model, solving, rest)["x"]
            return x[0] if self._is_cone else x

        names = methods.names_for(row.geometry)
        check = ct.hold_out(row, {name: functools.partial(images, name) for name in names})
        listing = ", ".join(f"{name} {error:.2%}" for name, error in check.errors.items())
        _log.info("Errors on the %d views left out: %s.", len(check.views), listing)
        if check.best != chosen.method:
            _log.warning(
                "Warning: --method %s predicts the views left out better than %s does.",
                check.best,
                chosen.method,
            )
        return check


def _identity(model: Pair, job: Job, scan: ct.OpenScan) -> str:
    prior = settings_of(model.architecture), digest_of(model.params)
    inputs = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files_read()]
    with np.printoptions(threshold=2**62):
        given = dataclasses.replace(job.measured, source=os.path.abspath(job.measured.source))
        return repr((__version__, prior, inputs, given, job.solving, scan.geometry, scan.shape))


def _fullest(scan: ct.OpenScan) -> tuple[int, ct.Scan]:
    places = np.unique(((np.arange(_CANDIDATES) + 0.5) * len(scan) / _CANDIDATES).astype(int))
    some = dataclasses.replace(scan, rows=scan.rows[places]).read()
    best = int(np.nansum(some.sinograms, axis=(1, 2)).argmax())
    return int(places[best]), some.take(slice(best, best + 1))


def _middle_of(scan: ct.Scan, check: ct.HeldOut | None) -> tuple[ct.Scan, ct.HeldOut | None]:
    """The middle row and slice, for the page."""

    def middle(stack: np.ndarray) -> np.ndarray:
        return stack[len(stack) // 2, None]

    row = ct.Scan(middle(scan.sinograms), None, scan.geometry, scan.margin)
    if check is None:
        return row, None
    images, residuals = jax.tree.map(middle, (check.images, check.residuals))
    return row, dataclasses.replace(check, images=images, residuals=residuals)
