"""A raw scan as `Work`: the slices of a volume, and its page."""

import dataclasses
import functools
import logging
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from pair_jax import __version__, ct, files
from pair_jax.core.pair import Pair
from pair_jax.ct.scans.held_out import FEWEST_VIEWS
from pair_jax.files.guard import Source, files_read
from pair_jax.files.outputs import Voxel
from pair_jax.numerics.devices import is_leader
from pair_jax.runs.applications.size_free import checks, methods, scans, slabs
from pair_jax.runs.examples import Arrays
from pair_jax.runs.methods import is_judged
from pair_jax.runs.notices import warnings_so_far
from pair_jax.runs.reconstruction import Work
from pair_jax.runs.settings import Job
from pair_jax.saving import digest_of, settings_of

_BESIDE = 3  # slices on each side of the one that the page shows

_log = logging.getLogger("pair_jax")


class Volume(Work):
    """``simulated`` is the geometry of bare sinograms that come with no angles."""

    def __init__(self, model: Pair, job: Job, simulated: ct.Geometry) -> None:
        if is_leader():
            for path in job.outputs:
                files.check_output(path, volume=True)
        methods.check(job.solving)
        keywords = dict(job.measured.scan)
        saved = keywords.pop("save_geometry", None)
        job = dataclasses.replace(job, measured=dataclasses.replace(job.measured, scan=keywords))
        options = dict(job.solving.options)
        is_checked = options.pop("check", "noise" not in options) and job.solving.method == "lsi"
        if is_checked and "noise" in options:
            raise ValueError("--check chooses a scan's level of noise, so it takes no --noise.")
        self._solving = dataclasses.replace(job.solving, options=options)
        self._model, self._job = model, job
        self._compiling: Future[None] | None = None
        self._scan = scan = scans.open_measured(job.measured, simulated, on_geometry=self._compile)
        if saved and is_leader():
            scan.save_geometry(saved)
        self._reach = methods.reach_of(model, self._solving, scan.geometry)
        slabs.require_memory(scan, self._reach)
        self.count, self.single = scan.shape[0], scans.is_single(scan)
        self.is_judged = is_judged(model, job.solving)
        self.has_intervals, self._is_checked = self.is_judged, is_checked
        self.voxel = Voxel(scan.voxel, scan.unit)
        self.identity = _identity(model, job, scan)

    def results(self, start: int) -> Iterator[Arrays]:
        solve = functools.partial(methods.by_slice, self._model, self._solving, self.left_out)
        return slabs.solved(solve, self._scan, self._reach, start)

    def _compile(self, geometry: ct.Geometry, views: np.ndarray) -> None:
        """On the cores that the rest of the scan's decisions leave idle."""
        if self._solving.method == "lsi" and not isinstance(geometry, ct.Cone):
            pool = ThreadPoolExecutor(1)
            self._compiling = pool.submit(methods.compile_for, self._model, geometry, views)
            pool.shutdown(wait=False)

    def prepare(self) -> None:
        if self._compiling:
            self._compiling.result()
        if self._is_checked:
            self.left_out = checks.check_scan(self._model, self._solving, self._scan)

    def report(self, path: Source) -> dict[str, float] | None:
        from pair_jax.runs.applications.size_free.page import scan_page  # as matplotlib is slow

        job, scan, check = self._job, self._scan, None
        middle = scan.layout.wanted[shown := checks.fullest(scan)]
        near = np.arange(max(middle - _BESIDE, 0), min(middle + _BESIDE + 1, scan.layout.slices))
        slab = scan.part(near).read()
        if slab.mask.any(axis=(0, 1)).sum() >= FEWEST_VIEWS:
            _log.info("Checking slice %d against views that are left out.", shown)
            check = self._held_out(slab)
        row, check = _only(slab, check, slab.slice_margin + middle - near[0])
        title, method = os.fspath(job.measured.source), job.solving.method
        facts = {"Run": job.run, "Method": method, "Output": job.out}
        page = scan_page(title, facts, scan, shown, row, check, method, warnings_so_far())
        files.write_text(path, page)
        return check.errors if check else None

    def _held_out(self, slab: ct.Scan) -> ct.HeldOut:
        chosen = self._solving
        check = checks.compare(self._model, chosen, slab, methods.NAMES, self.left_out)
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


def _only(slab: ct.Scan, check: ct.HeldOut | None, index: int) -> tuple[ct.Scan, ct.HeldOut | None]:
    """One slice and the row at its height, for the page."""
    geometry = slab.geometry
    row = geometry.shares()[index].argmax() if isinstance(geometry, ct.Cone) else index
    scan = ct.Scan(slab.sinograms[row, None], None, geometry, slab.margin)
    if check is None:
        return scan, None
    images = {name: x[index, None] for name, x in check.images.items()}
    residuals = {name: misses[row, None] for name, misses in check.residuals.items()}
    return scan, dataclasses.replace(check, images=images, residuals=residuals)
