"""From a scan's file to a volume's, a few rows at a time."""

import dataclasses
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pair_jax import __version__, ct, files
from pair_jax.ct.scans.held_out import FEWEST_VIEWS
from pair_jax.files.guard import files_read
from pair_jax.files.volume_writer import VOLUME_SUFFIXES, Layout, VolumeWriter, claim_volume
from pair_jax.numerics.arrays import flatten
from pair_jax.numerics.devices import is_leader
from pair_jax.pair import Pair
from pair_jax.progress import progress_bar
from pair_jax.runs.applications.size_free import cones, scans
from pair_jax.runs.applications.size_free.sharing import solved
from pair_jax.runs.examples import Arrays
from pair_jax.runs.notices import warnings_so_far
from pair_jax.runs.reconstruction import Reconstruction, warn
from pair_jax.runs.settings import Job, Solving
from pair_jax.saving import digest_of

_ARRAY_SUFFIXES = (".npz", ".mat")
_NOTE = np.dtype([("misfit", "<f4"), ("flagged", "?"), ("cause", "<i4"), ("distrusted", "<i8")])
_CANDIDATES = 5  # slices, of which the fullest is checked

_log = logging.getLogger("pair_jax")


def reconstruct(model: Pair, job: Job, simulated: ct.Geometry) -> Reconstruction:
    """``simulated`` is the geometry of bare sinograms that come with no angles."""
    suffix = Path(job.out).suffix.lower()
    if suffix not in (*VOLUME_SUFFIXES, *_ARRAY_SUFFIXES):
        endings = ", ".join([*VOLUME_SUFFIXES, *_ARRAY_SUFFIXES])
        raise ValueError(f"{job.out}: cannot write this type. End it in {endings}.")
    if is_leader():
        (claim_volume if suffix in VOLUME_SUFFIXES else files.check_output)(job.out)
    method = scans.method(model, job.solving)  # which refuses a wrong one before any reading

    def solve(rows: ct.Scan) -> Arrays:
        found = method(rows)
        return found | {name: rows.cropped(found[name]) for name in scans.IMAGES if name in found}

    scan = scans.open_measured(job.measured, simulated)
    if is_cone := isinstance(scan.geometry, ct.Cone):
        method = _method(model, job.solving, scan.geometry)
    shown = job.progress and is_leader()
    with (
        _writer(model, job, scan) as (earlier, write),
        progress_bar("Reconstructing", scan.shape[0], done=len(earlier), show=shown) as advance,
    ):
        start, notes = len(earlier), [earlier[: 0 if is_cone else None]]
        for found in [solve(scan.read())] if is_cone else solved(solve, scan, start):
            notes.append(_notes(found))
            write(found, notes[-1])
            advance(scan.shape[0] - start if is_cone else len(found["x"]))
    noted, start = np.concatenate(notes), 0 if is_cone else start
    is_judged = job.solving.method == "lsi" and bool(model.calibration)
    done = _summary(noted[start:], is_judged, resumed=start)
    if not is_leader():
        return done
    warn(_summary(noted, is_judged), job.solving, job.out)
    held_out = _report(model, job, scan) if job.report else None
    return dataclasses.replace(done, held_out=held_out, warnings=warnings_so_far())


def _notes(found: Arrays) -> np.ndarray:
    notes = np.zeros(len(found["x"]), _NOTE)
    for name in found.keys() & set(_NOTE.names or ()):
        notes[name] = flatten(found[name]).sum(axis=1)
    return notes


def _summary(notes: np.ndarray, is_judged: bool, resumed: int = 0) -> Reconstruction:
    flagged, cause = (notes[name].copy() if is_judged else None for name in ("flagged", "cause"))
    distrusted = int(notes["distrusted"].sum())
    return Reconstruction(notes["misfit"].copy(), flagged, cause, distrusted, resumed)


def _method(model: Pair, solving: Solving, geometry: ct.Geometry) -> Callable[[ct.Scan], Arrays]:
    if isinstance(geometry, ct.Cone):
        return cones.method(model, solving, geometry)
    return scans.method(model, solving)


@contextmanager
def _writer(
    model: Pair, job: Job, scan: ct.OpenScan
) -> Iterator[tuple[np.ndarray, Callable[[Arrays, np.ndarray], None]]]:
    """Yields the notes on the slices that are done, and a function that appends results."""
    if not is_leader():
        yield np.zeros(0, _NOTE), lambda found, notes: None
        return
    single, is_cone = scans.is_single(scan), isinstance(scan.geometry, ct.Cone)
    if Path(job.out).suffix.lower() in _ARRAY_SUFFIXES:
        with files.ArrayWriter(
            job.out, count=1 if is_cone else len(scan), single=single or is_cone
        ) as arrays:
            yield np.zeros(0, _NOTE), lambda found, notes: arrays.write(found)
        return
    layout = Layout(scan.shape[single:], scan.voxel, scan.unit)
    with VolumeWriter(job.out, layout, job=_identity(model, job, scan), note=_NOTE) as volume:
        if volume.done:
            _log.info("Resuming %s after %d of its %d slices.", job.out, volume.done, scan.shape[0])
        elif volume.is_restarted:
            _log.info("Beginning %s again, as its input or its settings have changed.", job.out)
        done = volume.done

        def write(found: Arrays, notes: np.ndarray) -> None:
            if is_cone:  # which is solved whole again, with its one note
                volume.write(found["x"][0, done:])
            else:
                volume.write(found["x"], notes)

        yield volume.notes(), write


def _identity(model: Pair, job: Job, scan: ct.OpenScan) -> str:
    """All that a slice depends on."""
    prior = model.architecture, digest_of(model.params)
    inputs = [(str(path), path.stat().st_size, path.stat().st_mtime_ns) for path in files_read()]
    with np.printoptions(threshold=2**62):
        given = dataclasses.replace(job.measured, source=os.path.abspath(job.measured.source))
        return repr((__version__, prior, inputs, given, job.solving, scan.geometry))


def _report(model: Pair, job: Job, scan: ct.OpenScan) -> dict[str, float] | None:
    from pair_jax.runs.applications.size_free.page import scan_page  # matplotlib is slow to import

    is_cone, check = isinstance(scan.geometry, ct.Cone), None
    shown, row = (scan.shape[0] // 2, scan.read()) if is_cone else _fullest(scan)
    if row.mask.any(axis=1).sum() >= FEWEST_VIEWS:
        _log.info(
            "Checking %s against views that are left out.",
            "the volume" if is_cone else f"slice {shown}",
        )

        def images(name: str) -> Callable[[ct.Scan], np.ndarray]:
            own = dataclasses.replace(job.solving, samples=None, thorough=False)
            solve = _method(
                model, own if name == own.method else Solving(method=name), row.geometry
            )
            return lambda rest: solve(rest)["x"][0 if is_cone else ...]

        names = cones.METHODS if is_cone else ("fbp", "tv", "lsi")
        check = ct.hold_out(row, {name: images(name) for name in names})
        listing = ", ".join(f"{name} {error:.2%}" for name, error in check.errors.items())
        _log.info("Errors on the %d views left out: %s.", len(check.views), listing)
        if check.best != job.solving.method:
            _log.warning(
                "Warning: --method %s predicts the views left out better than %s does.",
                check.best,
                job.solving.method,
            )
    facts = {"Run": job.run, "Method": job.solving.method, "Output": job.out}
    title = os.fspath(job.measured.source)
    row, check = cones.middle_of(row, check) if is_cone else (row, check)
    assert job.report
    page = scan_page(title, facts, scan, shown, row, check, job.solving.method, warnings_so_far())
    files.write_text(job.report, page)
    return check.errors if check else None


def _fullest(scan: ct.OpenScan) -> tuple[int, ct.Scan]:
    places = np.unique(((np.arange(_CANDIDATES) + 0.5) * len(scan) / _CANDIDATES).astype(int))
    some = dataclasses.replace(scan, rows=scan.rows[places]).read()
    best = int(np.nansum(some.sinograms, axis=(1, 2)).argmax())
    return int(places[best]), some.take(slice(best, best + 1))
