"""The general model on volumes, by the command's defaults, against TV in three dimensions."""

import dataclasses
import functools
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure

import pair_jax as pj
from benchmarks import full_size
from benchmarks.common import Table, descend, in_turns, spread
from benchmarks.full_size import integrals
from pair_jax.ct.synthetic.slabs import slab

SAMPLES = ("bone", "cement")
# The angles, the photons in the open beam, and the weight of TV that is best against the truth.
SCANS = {
    "dose": (np.arange(180), 500, 128),
    "sparse": (np.arange(0, 180, 6), 20_000, 205),
    "wedge": (np.arange(120), 5000, 256),
}
CONE = pj.ct.Cone(
    size=144,
    slices=24,
    rays=156,
    rows=40,
    angles=np.arange(60) * 6,
    ray_spacing=1.5,
    source_distance=200,
    detector_distance=100,
)
_TV_TOLERANCE = 2e-4


def error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def by_command(
    counts: np.ndarray, angles: np.ndarray, photons: float, **options: object
) -> dict[str, np.ndarray]:
    """What ``pair-jax reconstruct`` makes of ``(rows, rays, angles)`` counts in a file."""
    with tempfile.TemporaryDirectory() as scratch:
        with h5py.File(source := f"{scratch}/scan.h5", "w") as file:
            file["exchange/data"] = counts.transpose(2, 0, 1)
            file["exchange/data_white"] = np.full((1, *counts.shape[:2]), photons)
            file.create_dataset("exchange/theta", data=angles).attrs["units"] = "deg"
        pj.runs.reconstruct(source, f"{scratch}/x.npz", **options)
        return dict(np.load(f"{scratch}/x.npz"))


def micro_ct(
    data: str,
    *,
    samples: tuple[str, ...] = SAMPLES,
    scans: tuple[str, ...] = tuple(SCANS),
    picture: str = "",
) -> Table:
    """RRE on real volumes. DATA is the micro-ct folder. --picture draws the first scan."""
    figure = Figure(figsize=(10, 2.75 * len(samples)), layout="constrained")
    yield [
        "Sample",
        "Scan",
        "FBP",
        "3-D TV",
        "Ours",
        "Over TV",
        "Coverage",
        "Predicted over true",
        "Flagged",
    ]
    for sample, line in zip(samples, figure.subplots(len(samples), 4, squeeze=False), strict=True):
        stored = np.load(Path(data, f"{sample}.npz"))
        truth = stored["truth"].astype(np.float32)
        for name in scans:
            (angles, photons, weight), counts = SCANS[name], stored[name]
            geometry = pj.ct.Geometry(size=truth.shape[-1], rays=counts.shape[1], angles=angles)
            scanner, (y, noise) = (
                pj.ct.projector(geometry, matrix_free=True),
                integrals(counts, photons),
            )
            found = by_command(counts, angles, photons)
            tv = pj.ct.tv(
                scanner, y, volume=True, deviation=noise, weight=weight, tolerance=_TV_TOLERANCE
            )
            volumes = {"FBP": pj.ct.fbp(scanner, y), "Tuned 3-D TV": tv, "pair-jax": found["x"]}
            errors = [error(x, truth) for x in volumes.values()]
            covered = ((found["lower"] <= truth) & (truth <= found["upper"]))[truth > 0]
            figures = (
                errors[2] / errors[1],
                f"{covered.mean():.0%}",
                float(found["error"].mean()) / errors[2],
                int(found["flagged"].sum()),
            )
            yield [sample, name, *(f"{one:.4f}" for one in errors), *figures]
            if name == scans[0]:
                titles = [f"{t}, error {e:.3f}" for t, e in zip(volumes, errors, strict=True)]
                shown = zip(
                    line, [*titles, f"The true {sample}"], [*volumes.values(), truth], strict=True
                )
                for axes, title, x in shown:
                    axes.imshow(x[len(x) // 2], cmap="gray", vmin=0, vmax=np.quantile(truth, 0.999))
                    axes.set(title=title, xticks=[], yticks=[])
    if picture:
        figure.savefig(picture, dpi=100)


def packed_foam(depth: int, side: int, rng: np.random.Generator) -> np.ndarray:
    """A rod with spherical voids, each as large as the room that the earlier ones have left."""
    radius, reach = 0.48 * side, side / 10
    points = rng.uniform(-1, 1, (150_000, 3)) * [depth / 2 + reach, radius, radius]
    room = np.minimum(radius - np.hypot(*points.T[1:]), reach)
    axes = [np.arange(count) - (count - 1) / 2 for count in (depth, side, side)]
    density = np.tile(
        np.clip(radius + 0.5 - np.hypot(axes[1][:, None], axes[2]), 0, 1), (depth, 1, 1)
    )
    while (is_free := room > side / 200).any():
        points, room = points[is_free], room[is_free]
        centre, size = points[room.argmax()], room.max()
        room = np.minimum(room, np.linalg.norm(points - centre, axis=1) - size)
        near = np.ix_(*(abs(axis - c) < size + 1 for axis, c in zip(axes, centre, strict=True)))
        squares = sum((axis[at] - c) ** 2 for axis, at, c in zip(axes, near, centre, strict=True))
        density[near] -= np.clip(size + 0.5 - np.sqrt(squares), 0, 1)
    return np.maximum(density, 0).astype(np.float32)


def foam(*, photons: int = 10, slices: int = 19, picture: str = "") -> Table:
    """A foam of 512² from 1,024 views, which absorbs half of the photons that meet it.

    The error is that of the middle slice, from FBP of the clean data.
    """
    rng, angles = np.random.default_rng(0), np.arange(1024) * 180 / 1024
    geometry = pj.ct.Geometry(size=512, rays=512, angles=angles)
    finer = dataclasses.replace(geometry, size=1024, pixel_size=0.5)
    fine = packed_foam(2 * slices, 1024, rng).reshape(slices, 2, 1024, 1024).mean(axis=1)
    clean = np.maximum(pj.ct.projector(finer)(fine), 0).astype(float)
    clean *= np.log(2) / clean[clean > 0.01 * clean.max()].mean()
    counts, middle = rng.poisson(photons * np.exp(-clean)), slices // 2
    reference = np.asarray(pj.ct.fbp(pj.ct.projector(geometry), clean[middle], window="ramp"))
    yield ["Method", "Error", "Mass over the true one"]
    found = {
        m: by_command(counts, angles, photons, method=m, rows=middle)["x"][0]
        for m in ("fbp", "lsi")
    }
    for method, x in found.items():
        yield [method, error(x, reference), float(x.sum() / clean[middle].sum(axis=0).mean())]
    if picture:
        figure = Figure(figsize=(12, 4), layout="constrained")
        for axes, x in zip(figure.subplots(1, 3), [*found.values(), reference], strict=True):
            axes.imshow(x, cmap="gray", vmin=0, vmax=np.quantile(reference, 0.99))
            axes.set(xticks=[], yticks=[])
        figure.savefig(picture, dpi=130)


def _refined(truth: np.ndarray) -> np.ndarray:
    """On a grid twice as fine. Interpolation alone would blur it, so its means are put right."""
    fine = np.zeros([2 * side for side in truth.shape], truth.dtype)
    for _ in range(4):
        means = fine.reshape([n for side in truth.shape for n in (side, 2)]).mean(axis=(1, 3, 5))
        fine += scipy.ndimage.zoom(truth - means, 2, order=1, grid_mode=True, mode="nearest")
    return fine


def cone_beam(data: str, *, samples: tuple[str, ...] = SAMPLES, photons: int = 10_000) -> Table:
    """The middle halves of those volumes, from 60 views of a cone. DATA is the micro-ct folder."""
    scanner = pj.ct.projector(CONE)
    finer = dataclasses.replace(CONE, size=2 * CONE.size, slices=2 * CONE.slices, pixel_size=0.5)
    yield ["Sample", "FDK", "3-D TV", "Its weight", "Ours", "Over TV", "Seconds"]
    for sample in samples:
        truth = np.load(Path(data, f"{sample}.npz"))["truth"][12:36].astype(np.float32)
        clean = np.asarray(pj.ct.projector(finer)(_refined(truth)), float)
        y, deviation = integrals(
            np.random.default_rng(0).poisson(photons * np.exp(-clean)), photons
        )

        @functools.cache
        def tv(weight: float, y: np.ndarray = y, known: tuple = (deviation, truth)) -> float:
            found = pj.ct.tv(scanner, y, deviation=known[0], weight=weight, tolerance=_TV_TOLERANCE)
            return error(found, known[1])

        weight = descend(tv, 180 * 1.5 ** np.arange(-5, 6))
        began = time.perf_counter()
        ours = error(pj.lsi(pj.general_model(), y, forward=scanner, deviation=deviation).x, truth)
        seconds, fdk = time.perf_counter() - began, error(pj.ct.fdk(scanner, y), truth)
        errors = f"{fdk:.4f}", f"{tv(weight):.4f}", f"{weight:.0f}", f"{ours:.4f}"
        yield [sample, *errors, ours / tv(weight), f"{seconds:.0f}"]


def times(*, slices: int = 8) -> Table:
    """Seconds for each 512² slice of a volume, beside ASTRA's FBP on the CPU."""
    import astra

    geometry = full_size.GEOMETRY
    scanner, x = pj.ct.projector(geometry), slab(slices, 512, np.random.default_rng(0))
    y, deviation = full_size.scanned(3 * x / np.max(scanner(x)), geometry, full_size.PHOTONS)
    rays = astra.create_proj_geom("parallel", 1, geometry.rays, np.radians(geometry.angles))
    theirs = astra.create_projector("linear", rays, astra.create_vol_geom(512, 512))
    yield ["Data", "Ours", "ASTRA's FBP", "Ours over it"]
    for name, mask in ("complete", "full"), ("a wedge missing", "block"):
        known = {"forward": scanner, "deviation": deviation, "volume": True}
        ours = functools.partial(pj.lsi, pj.general_model(), y, full_size.MASKS[mask], **known)
        fbp = functools.partial(astra.create_reconstruction, "FBP", theirs, y[0].T)
        (volume, one), _ = in_turns(ours, fbp, repeats=3)
        yield [name, spread(volume / slices, 2), spread(one, 2), spread(volume / slices / one)]
