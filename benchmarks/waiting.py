"""What a user waits for besides the solver: compiling, reading, cleaning and writing."""

import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import tifffile

import pair_jax as pj
from benchmarks.command_line import command
from benchmarks.common import Row, Table, in_turns, seconds


def raw_scan(path: Path, rows: int, rays: int, views: int) -> None:
    """Counts of a cylinder's slices, with uneven gains, a dead ray and some zingers."""
    rng, angles = np.random.default_rng(0), np.arange(views) * 180 / views
    line = np.linspace(-1, 1, rays)
    x = np.kron(pj.ct.phantoms(1, size=256)[0], np.ones((rays // 256,) * 2, "f"))
    geometry = pj.ct.Geometry(size=rays, rays=rays, angles=angles, offset=3.3)
    y = np.asarray(pj.ct.projector(geometry)(x * (np.hypot(line, line[:, None]) < 0.93))).T
    beam = 8000 * rng.normal(1, 0.05, (rows, rays))
    gains, light = rng.normal(1, 0.005, beam.shape), np.exp(-2 * y / y.max())
    counts = np.array([rng.poisson(beam * gains * view).astype("u2") for view in light])
    counts[..., rays // 3] = 0
    counts.flat[rng.integers(counts.size, size=counts.size // 10**5)] = 30_000
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts, angles
        file["exchange/data_white"] = rng.poisson(beam, (10, rows, rays)).astype("u2")
        file["exchange/data_dark"] = np.zeros((1, rows, rays), "u2")


def cold() -> Table:
    """Seconds of compiling for two slices of 512², and the README's first reconstruction."""
    os.environ["PAIR_JAX_CACHE"] = "off"
    pj.runs.keep_compiled_programs()
    yield ["Work", "At first", "Again"]
    x = pj.ct.phantoms(2, size=512)
    scans = ("a new scan", 360, 0), ("other angles", 360, 0.2), ("ten views fewer", 350, 0)
    for name, views, first in scans:
        angles = first + np.arange(views) * 180 / views
        scanner = pj.ct.projector(pj.ct.Geometry(size=512, rays=736, angles=angles))
        y = pj.add_noise(scanner(x), 0.02)
        solve = functools.partial(pj.lsi, pj.general_model(), y, forward=scanner, noise=0.02)
        yield [name, *(f"{seconds(solve):.1f}" for _ in range(2))]
    with tempfile.TemporaryDirectory() as scratch:
        command("simulate", "-o", scan := f"{scratch}/scan.h5")
        for name, more in ("the README's", ["--report", f"{scratch}/a.html"]), ("no report", []):
            line = "reconstruct", scan, "-o", f"{scratch}/x.tif", *more
            times = (command(*line, PAIR_JAX_CACHE=f"{scratch}/{name}")[0] for _ in range(2))
            yield [name, *(f"{taken:.1f}" for taken in times)]


def _each_further_slice(scan: Path, rows: int, **options: object) -> tuple[float, float]:
    """Seconds for a slice, and those that a scan takes whatever its length."""

    def reconstruct(count: int) -> float:
        out = scan.with_name("x.tif")
        return seconds(lambda: pj.runs.reconstruct(scan, out, rows=f"0:{count}", **options))

    _, few, whole = (reconstruct(count) for count in (rows // 8, rows // 8, rows))
    reach = 0 if options else pj.general_model().architecture.reach  # solved beyond the few
    each = (whole - few) / (rows - rows // 8 - reach)
    return each, whole - rows * each


def overlap(*, rows: int = 96) -> Table:
    """A volume of 512² slices from file to file, beside its solves alone."""
    yield ["Seconds a slice: file to file", "solves alone", "Ratio", "Seconds for each scan"]
    with tempfile.TemporaryDirectory() as scratch:
        raw_scan(path := Path(scratch, "scan.h5"), rows, 512, 360)
        each, once = _each_further_slice(path, rows)
        scan = pj.ct.read_scan(path)
        given = {"forward": pj.ct.projector(scan.geometry), "deviation": scan.deviation}
        solve = functools.partial(pj.lsi, pj.general_model(), scan.sinograms, volume=True, **given)
        alone = seconds(solve) / rows
    yield [each, alone, each / alone, f"{once:.0f}"]


def checking(*, rows: tuple[int, ...] = (1, 10, 50), runs: tuple[str, ...] = ()) -> Table:
    """What the check by left-out data adds to 512² slices, and to a sample of each of --runs."""
    yield ["Work", "Seconds with the check", "without", "Ratio"]

    def race(name: str, work: Callable[..., object], repeats: int) -> Row:
        both = (functools.partial(work, check=check) for check in (True, False))
        checked, plain = np.median(in_turns(*both, repeats=repeats)[0], axis=1)
        return [name, checked, plain, checked / plain]

    with tempfile.TemporaryDirectory() as scratch:
        for count in rows:
            raw_scan(path := Path(scratch, f"{count}.h5"), count, 512, 360)
            work = functools.partial(pj.runs.reconstruct, path, path.with_suffix(".tif"))
            yield race(f"a scan of {count} rows, from file to file", work, 2)
        scan = pj.ct.read_scan(path, rows=0)
    given = {"forward": pj.ct.projector(scan.geometry), "deviation": scan.deviation}
    solve = functools.partial(pj.lsi, pj.general_model(), scan.sinograms, **given)
    yield race("lsi of one slice", solve, 15)
    for run in runs:
        y = (model := pj.load(run)).calibration.kept_pairs()[1][0]
        yield race(f"lsi of one sample of {run}", functools.partial(pj.lsi, model, y), 25)


def previews(*, rows: int = 48) -> Table:
    """Seconds for FBP of a 2,048² slice from 1,500 views. The rivals get it clean, in memory."""
    import astra
    from algotom.rec.reconstruction import fbp_reconstruction

    yield ["Method", "Seconds a slice"]
    with tempfile.TemporaryDirectory() as scratch:
        raw_scan(path := Path(scratch, "scan.h5"), rows, 2048, 1500)
        each, once = _each_further_slice(path, rows, method="fbp")
        assert np.isfinite(tifffile.imread(path.with_name("x.tif"), key=0)).all()
        yield [f"pair-jax from file to file, after {once:.0f} s for the scan", each]
        scan = pj.ct.open_scan(path)
        yield ["its reading and cleaning", seconds(lambda: scan.read(slice(8)).sinograms) / 8]
        y = np.nan_to_num(scan.read(slice(2)).sinograms)
    ours = functools.partial(pj.ct.fbp, pj.ct.projector(scan.geometry), y, True)
    yield ["its FBP alone", min(seconds(ours) for _ in range(2)) / 2]
    views, angles = np.ascontiguousarray(y[0].T), np.radians(scan.geometry.angles)
    theirs = functools.partial(
        fbp_reconstruction, views, 1020.2, angles, apply_log=False, gpu=False
    )
    yield ["algotom", min(seconds(theirs) for _ in range(2))]
    rays = astra.create_proj_geom("parallel", 1, 2048, angles)
    model = astra.create_projector("linear", rays, astra.create_vol_geom(2048, 2048))
    yield ["ASTRA, on one core", seconds(lambda: astra.create_reconstruction("FBP", model, views))]
