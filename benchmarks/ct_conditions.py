"""A CT run at other noise levels, under other masks, and on corrupt data."""

import numpy as np

import pair_jax as pj
from benchmarks.common import CtBench, Table, both_scores
from pair_jax.ct.tuning import tuned_tv
from pair_jax.report.metrics import rre


def noise(run: pj.Run) -> Table:
    """RRE / SSIM beside that of TV, tuned for each case."""
    bench, rng = CtBench(run), np.random.default_rng(0)
    x, masks, rays = bench.x, bench.masks, bench.rays
    dead_rows = ~np.isin(np.arange(rays), rng.choice(rays, 10, replace=False))[:, None]
    cases = [
        *((f"{n}, {level:.0%} noise", m, level) for level in (0.02, 0.2) for n, m in masks.items()),
        ("block, 1% noise", masks["block"], 0.01),
        ("10 dead detector rows", dead_rows, 0.1),
        ("half of the entries, scattered", rng.random((rays, bench.angles)) < 0.5, 0.1),
        ("a mask for each sample", bench.varied_masks(len(x), rng), 0.1),
    ]
    yield ["Case", "PAIR + LSI", "TV", "Ratio", "Noise found"]
    for name, mask, level in cases:
        y = bench.sinograms(x, level)
        result = pj.lsi(run.model, y, mask)
        tv, _ = tuned_tv(bench.scanner, {"test": (x, y)}, mask, tuning_images=25)["test"]
        scores = both_scores(result.x, x), both_scores(tv, x)
        yield [name, *scores, f"{rre(result.x, x) / rre(tv, x):.2f}", f"{result.noise.mean():.1%}"]


def photons(run: pj.Run, *, pixel: float = 4.5, images: int = 100) -> Table:
    """The RRE over that of tuned, unweighted TV, with nothing told about the noise.

    A value of 1,000 is water, at 0.02 /mm, and ``pixel`` is in mm. The implant is a square of
    2 to 4 pixels in the tissue, four times as bright as the scale's 4,095.
    """
    bench, rng, unit = CtBench(run), np.random.default_rng(0), pixel * 0.02 / 1000
    x = bench.x[np.linspace(0, len(bench.x) - 1, min(images, len(bench.x))).astype(int)]
    metal = x.astype(np.float32)
    for index, image in enumerate(metal):
        row, column = rng.choice(np.argwhere(image[:-4, :-4] >= 0.3 * image.max()))
        image[row : row + 2 + index % 3, column : column + 2 + index % 3] = 4 * 4095

    def counted(x: np.ndarray, dose: int) -> np.ndarray:
        counts = rng.poisson(dose * np.exp(-unit * np.asarray(bench.scanner(x), float)))
        return (-np.log(np.maximum(counts, 0.5) / dose) / unit).astype(np.float32)

    cases = {
        "1,000 photons": (x, counted(x, 1000)),
        "10,000 photons": (x, counted(x, 10_000)),
        "1% white noise": (x, bench.sinograms(x, 0.01)),
        "an implant, 10% white noise": (metal, bench.sinograms(metal)),
        "an implant, 10,000 photons": (metal, counted(metal, 10_000)),
    }
    yield ["Mask", *cases]
    for name, mask in bench.masks.items():
        tv = tuned_tv(bench.scanner, cases, mask, tuning_images=8)
        errors = {case: rre(pj.lsi(run.model, y, mask).x, x) for case, (x, y) in cases.items()}
        yield [name, *(f"{errors[c] / rre(tv[c][0], cases[c][0]):.2f}" for c in cases)]


def corruption(run: pj.Run) -> Table:
    """The RRE on corrupt entries that nobody marked, over that on sound data."""
    bench, rng = CtBench(run), np.random.default_rng(0)
    model, x, y = run.model, bench.x, bench.sinograms(bench.x)
    wild = np.where(rng.random(y.shape) < 0.02, rng.uniform(-3, 3, y.shape) * y.max(), y)
    rows = np.isin(np.arange(bench.rays), np.array([33, 47, 58]) * bench.rays // 96)[:, None]
    cases = {
        "2% wild entries": wild,
        "3 rows stuck at zero": np.where(rows, 0, y),
        "3 rows stuck at their mean": np.where(rows, y.mean(axis=2, keepdims=True), y),
        "3 rows that record only noise": np.where(rows, y - bench.scanner(x), y),
    }
    yield ["Corruption, mask", "Plain", "Robust", "Corrupt found", "Sound dropped"]
    for name, corrupt in cases.items():
        for mask_name in ("full", "block"):
            mask = bench.masks[mask_name]
            clean = rre(pj.lsi(model, y, mask).x, x)
            plain, robust = (pj.lsi(model, corrupt, mask, robust=flag) for flag in (False, True))
            bad, distrusted = (corrupt != y) & mask, np.asarray(robust.distrusted)
            ratios = (f"{rre(result.x, x) / clean:.2f}" for result in (plain, robust))
            shares = distrusted[bad].mean(), distrusted[~bad & mask].mean()
            yield [f"{name}, {mask_name}", *ratios, *(f"{share:.1%}" for share in shares)]
