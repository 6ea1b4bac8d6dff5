"""The size-free pair on 512×512 chest slices with photon noise."""

import dataclasses
import functools
import resource
from pathlib import Path

import numpy as np
import scipy.ndimage

import pair_jax as pj
from benchmarks.common import Table, in_turns, spread
from pair_jax.ct.tuning import tuned_tv
from pair_jax.report.metrics import rank_correlation, relative_errors, rre, ssim

PHOTONS = 20_000
UNIT = 1.4e-5  # the attenuation over a pixel of 0.7 mm, for each stored unit
GEOMETRY = pj.ct.Geometry(size=512, rays=736, angles=np.arange(360) / 2)
_ANGLE, _RAY = np.arange(360), np.arange(736)[:, None]
MASKS = {
    "full": _ANGLE >= 0,
    "block": (_ANGLE < 120) | (_ANGLE >= 210),
    "sparse": _ANGLE % 8 == 0,
    # Training draws nothing like these two.
    "three blocks": _ANGLE % 120 >= 40,
    "dead module": (_RAY < 420) | (_RAY >= 436),
}
_TV_WEIGHTS = {"full": 675, "block": 380, "sparse": 170}  # the best against the truth
_TV_TOLERANCE = 2e-4
_WEDGE_TOLERANCE = 7e-5  # as TV creeps on for long under a wedge


class Chest:
    """The test slices of a folder in attenuation, with their line integrals and noise."""

    def __init__(self, data: str, count: int | None = None) -> None:
        self.x = UNIT * pj.read(Path(data, "test.npz:images"))[:count].astype(np.float32)
        counts = pj.read(Path(data, "test-counts.npz:counts"))[:count]
        self.y, self.deviation = integrals(counts, PHOTONS)
        self.scanner = pj.ct.projector(GEOMETRY)


def integrals(counts: np.ndarray, photons: float) -> tuple[np.ndarray, np.ndarray]:
    counts = np.maximum(counts, 0.5, dtype=np.float32)
    return np.log(photons / counts), counts**-0.5


def scanned(
    x: np.ndarray, geometry: pj.ct.Geometry, photons: float
) -> tuple[np.ndarray, np.ndarray]:
    """From a grid twice as fine, so that no method's own model made the data."""
    finer = dataclasses.replace(
        geometry, size=2 * geometry.size, pixel_size=geometry.pixel_size / 2
    )
    smooth = scipy.ndimage.zoom(x, (1, 2, 2), order=1, grid_mode=True, mode="nearest")
    clean = np.maximum(pj.ct.projector(finer, matrix_free=True)(smooth), 0).astype(float)
    return integrals(np.random.default_rng(0).poisson(photons * np.exp(-clean)), photons)


def _tv(
    scanner: pj.ct.Projector, x: np.ndarray, y: np.ndarray, mask: np.ndarray, photons: float
) -> np.ndarray:
    def noise(y: np.ndarray) -> np.ndarray:
        return np.exp(y / 2) / photons**0.5

    options = {"tuning_images": 1, "deviation": noise, "tolerance": _TV_TOLERANCE}
    return tuned_tv(scanner, {"test": (x, y)}, mask, **options)["test"][0]


def accuracy(model: pj.Pair, data: str, *, masks: tuple[str, ...] = tuple(MASKS)) -> Table:
    """RRE / SSIM against weighted TV, and the intervals. DATA is the chest-ct folder."""
    chest = Chest(data)
    x, y, scanner = chest.x, chest.y, chest.scanner
    yield ["Mask", "FBP", "TV", "Ours", "Over TV", "Noise not told", "Coverage", "Rank", "Flagged"]
    for name in masks:
        mask, known = MASKS[name], {"deviation": chest.deviation}
        if weight := _TV_WEIGHTS.get(name):
            tolerance = _WEDGE_TOLERANCE if name == "block" else _TV_TOLERANCE
            tv = pj.ct.tv(scanner, y, mask, weight=weight, tolerance=tolerance, **known)
        else:
            tv = _tv(scanner, x, y, mask, PHOTONS)
        found = pj.lsi(model, y, mask, forward=scanner, **known)
        verdict = pj.diagnose(model, y, mask, result=found, forward=scanner)
        covered = np.asarray((found.lower <= x) & (x <= found.upper))[x > 100 * UNIT]
        yield [
            name,
            *(
                f"{rre(e, x):.4f} / {ssim(e, x):.3f}"
                for e in (pj.ct.fbp(scanner, y, mask), tv, found.x)
            ),
            rre(found.x, x) / rre(tv, x),
            rre(pj.lsi(model, y, mask, forward=scanner).x, x) / rre(tv, x),
            f"{covered.mean():.1%}",
            f"{rank_correlation(np.asarray(found.error), relative_errors(found.x, x)):.2f}",
            f"{int(verdict.flagged.sum())} of {len(x)}",
        ]


def conditions(model: pj.Pair, data: str, *, slices: int = 2) -> Table:
    """RRE of the same model at other doses, on other scanners and with metal, against tuned TV."""
    x = Chest(data, slices).x
    grid = np.indices(x.shape[1:])
    metal = np.hypot(grid[0] - 330, grid[1] - 250) < 9
    fan = {"source_distance": 800, "detector_distance": 600, "ray_spacing": 1.9, "offset": 7.3}
    half = x.reshape(-1, 256, 2, 256, 2).mean(axis=(2, 4))
    small = {"size": 256, "rays": 300, "pixel_size": 2, "ray_spacing": 2.4}
    cases = {
        "1,000 photons": (x, GEOMETRY, 1e3),
        "1,000,000 photons": (x, GEOMETRY, 1e6),
        "a metal pin of 16 times water": (np.where(metal, 16_000 * UNIT, x), GEOMETRY, PHOTONS),
        "a fan beam, 240 angles over 360°": (
            x,
            pj.ct.Geometry(size=512, rays=600, angles=np.arange(240) * 1.5, **fan),
            PHOTONS,
        ),
        "256×256 from 300 rays and 90 angles": (
            half,
            pj.ct.Geometry(angles=np.arange(90) * 2, **small),
            PHOTONS,
        ),
    }
    yield ["Scan", "TV", "Ours", "Over TV"]
    for name, (truth, geometry, photons) in cases.items():
        y, deviation = scanned(truth, geometry, photons)
        scanner = pj.ct.projector(geometry, matrix_free=True)
        ours = rre(pj.lsi(model, y, forward=scanner, deviation=deviation).x, truth)
        tv = rre(_tv(scanner, truth, y, np.ones(1, bool), photons), truth)
        yield [name, f"{tv:.4f}", f"{ours:.4f}", ours / tv]


def gap_times(model: pj.Pair, data: str, *, slices: int = 2) -> Table:
    """Seconds a slice under each gap, beside TV with its best weight. DATA is chest-ct."""
    chest = Chest(data, slices)
    yield ["Mask", "Ours", "TV"]
    for name, weight in _TV_WEIGHTS.items():
        given, known = (chest.y, MASKS[name]), {"deviation": chest.deviation}
        ours = functools.partial(pj.lsi, model, *given, forward=chest.scanner, **known)
        tv = functools.partial(
            pj.ct.tv, chest.scanner, *given, weight=weight, tolerance=_TV_TOLERANCE, **known
        )
        times, _ = in_turns(ours, tv, repeats=3)
        yield [name, *(spread(seconds / slices) for seconds in times)]


def sizes(model: pj.Pair, *, sides: tuple[int, ...] = (512, 1024, 2048), slices: int = 4) -> Table:
    """Seconds for each slice of a batch, from angles in proportion: 1,500 at 2,048."""
    yield ["Side", "Rays × angles", "Seconds", "Over n² log n", "First call, s", "Peak memory, GB"]
    unit = None
    for side in sorted(sides):
        count = round(side * 1500 / 2048)
        angles = np.arange(count) * 180 / count
        scanner = pj.ct.projector(pj.ct.Geometry(size=side, rays=side * 23 // 16, angles=angles))
        clean = np.asarray(scanner(pj.ct.phantoms(1, size=side)))
        counts = np.random.default_rng(0).poisson(PHOTONS * np.exp(-5 * clean / clean.max()))
        y, deviation = integrals(np.repeat(counts, slices, axis=0), PHOTONS)

        def work(y: np.ndarray = y, known: tuple = (scanner, deviation)) -> object:
            return pj.lsi(model, y, forward=known[0], deviation=known[1]).x

        times, first = in_turns(work, repeats=max(2048 // side, 1))
        cost = np.median(times) / (side**2 * np.log(side))
        unit, peak = unit or cost, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        shape = " × ".join(map(str, scanner.data_shape))
        yield [
            side,
            shape,
            spread(times[0] / slices, 2),
            f"{cost / unit:.2f}",
            f"{first[0]:.0f}",
            f"{peak:.1f}",
        ]
