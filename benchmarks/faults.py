"""Measured scans by one command: cupping, rings and a lamella, and a picture of them all."""

import tempfile
import time
from pathlib import Path

import numpy as np
from algotom.prep import removal
from matplotlib.figure import Figure
from scipy import ndimage

import pair_jax as pj
from benchmarks.common import Table
from benchmarks.measured import tuned_tv
from pair_jax.inference.left_out import withheld

SHOWN = {
    "disc": ("htc2022/htc2022_tc_full.mat", {}),
    "tooth": ("tooth/tooth.h5", {"rows": "0"}),
    "neutron": ("neutron/sinogram_360.tif", {"angles": "0:360"}),
    "dendrites": ("dendrites/RealDataDend.mat", {"bin": 2}),
    "needle": ("tilt-series/HAADF.mrc", {"rows": "128"}),
    "wedge": ("htc2022/htc2022_01a_limited.mat", {}),
}


def _by_command(source: Path, **options: object) -> np.ndarray:
    with tempfile.TemporaryDirectory() as scratch:
        pj.runs.reconstruct(source, f"{scratch}/x.npy", **options)
        return np.load(f"{scratch}/x.npy").squeeze()


def _cupping(x: np.ndarray) -> float:
    """How much brighter a disc is at 85–95% of its radius than within 30%."""
    inside = x > x[x > x.max() / 4].mean() / 2
    places = np.indices(x.shape) - np.reshape(ndimage.center_of_mass(inside), (2, 1, 1))
    radii = np.hypot(*places) / np.sqrt(inside.sum() / np.pi)
    return float(x[(radii > 0.85) & (radii < 0.95)].mean() / x[radii < 0.3].mean() - 1)


def _ripple(x: np.ndarray) -> float:
    """The median over each half turn at radii 3 to 170, less a parabola, over its level."""
    radii, turns = np.arange(3, 171), np.radians(np.arange(360) + 0.5)[:, None]
    places = (len(x) - 1) / 2 + np.array([-radii * np.sin(turns), radii * np.cos(turns)])
    halves = np.median(ndimage.map_coordinates(x, places, order=1).reshape(2, 180, -1), axis=1)
    misses = [half - np.polyval(np.polyfit(radii, half, 2), radii) for half in halves]
    return float(np.mean(np.std(misses, axis=1) / halves.mean(axis=1)))


def faults(data: str) -> Table:
    """Cupping and rings, with and without their treatment. DATA holds the scans' folders."""
    yield ["Fault", "Method", "Untreated FBP", "Treated", "Over untreated"]
    disc = Path(data, "htc2022/htc2022_solid_disc_full.mat")
    before, after = (
        _cupping(_by_command(disc, method="fbp", fit=False)),
        _cupping(_by_command(disc)),
    )
    yield ["cupping of the solid disc", "the general model", before, after, after / before]
    source, told = Path(data, SHOWN["dendrites"][0]), {"method": "fbp", "bin": 2}
    before = _ripple(_by_command(source, clean=False, **told))
    plain = pj.ct.read_scan(source, clean=False)
    with tempfile.TemporaryDirectory() as scratch:
        theirs = removal.remove_all_stripe(plain.sinograms[0].T.copy())
        np.savez(path := Path(scratch, "y.npz"), y=theirs, angles=plain.geometry.angles)
        images = {"algotom": _by_command(path, clean=False, **told)}
    for name, x in (images | {"pair-jax": _by_command(source, **told)}).items():
        yield [
            "the dendrites' ripple",
            f"FBP after {name}",
            before,
            _ripple(x),
            _ripple(x) / before,
        ]


def lamella(data: str, *, rows: tuple[int, ...] = (60, 125, 190)) -> Table:
    """Tilts that are left out, in slabs of five rows. TV's weight is tuned against those tilts."""
    source, model = Path(data, "series.mrc"), pj.general_model()
    start, whole = time.perf_counter(), pj.ct.open_scan(source)
    opening = time.perf_counter() - start
    forward = pj.ct.projector(whole.geometry, matrix_free=True)

    def ours(rest: pj.ct.Scan) -> np.ndarray:
        told = {"deviation": rest.deviation, "check": True, "volume": True}
        return pj.lsi(model, rest.sinograms, forward=forward, **told).x

    yield ["Rows", "Tuned 3-D TV", "Ours", "Over TV"]
    for first in rows:
        scan = whole.read(slice(first, first + 5))
        views = np.flatnonzero(withheld(scan.mask[None], axis=-1).any(axis=(0, 1, 2)))
        tv = tuned_tv(scan, views, volume=True)[1]
        errors = pj.ct.hold_out(scan, {"tv": lambda _, tv=tv: tv, "ours": ours}, views).errors
        yield [first, f"{errors['tv']:.2%}", f"{errors['ours']:.2%}", errors["ours"] / errors["tv"]]
    start = time.perf_counter()
    slices = len(_by_command(source))
    each = (time.perf_counter() - start) / slices
    yield [f"the command: {each:.2f} s a slice", f"{opening:.0f} s to open", "", ""]


def scans(data: str, *, names: tuple[str, ...] = tuple(SHOWN), picture: str = "scans.png") -> Table:
    """Each scan by FBP as it is stated, and by the command."""
    figure = Figure(figsize=(3.4 * len(names), 7), layout="constrained")
    yield ["Scan", "Seconds"]
    for column, name in zip(figure.subplots(2, len(names), squeeze=False).T, names, strict=True):
        source, options = Path(data, SHOWN[name][0]), SHOWN[name][1]
        plain = _by_command(source, method="fbp", clean=False, fit=False, **options)
        start, found = time.perf_counter(), _by_command(source, **options)
        yield [name, time.perf_counter() - start]
        for axes, x, title in zip(column, (plain, found), ("FBP", "pair-jax"), strict=True):
            low, high = np.quantile(x, [0.002, 0.998])
            axes.imshow(x, cmap="gray", vmin=min(low, -0.05 * high), vmax=1.05 * high)
            axes.set(title=f"{name}: {title}", xticks=[], yticks=[])
    figure.savefig(picture, dpi=110)
