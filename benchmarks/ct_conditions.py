"""The default model against tuned TV at other noise levels, masks, and on corrupt data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import MASKS, images, parser, print_table, sinograms

import pair_jax as pj
from pair_jax.ct.tuning import tuned_tv
from pair_jax.report.metrics import rre, ssim


def varied_masks(count: int, rng: np.random.Generator) -> np.ndarray:
    """For each sample, a block of 20 to 90 missing angles, or 20 to 160 scattered ones."""
    masks = np.ones((count, 1, 181), bool)
    for index, mask in enumerate(masks):
        block = (rng.integers(181) + np.arange(rng.integers(20, 91))) % 181
        mask[0, block if index % 2 else rng.choice(181, rng.integers(20, 161), False)] = False
    return masks


def against_tv(model: pj.Pair, x: np.ndarray) -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    dead_rows = ~np.isin(np.arange(96), rng.choice(96, 10, replace=False))[:, None]
    cases = [
        *((f"{n}, {level:.0%} noise", m, level) for level in (0.02, 0.2) for n, m in MASKS.items()),
        ("block, 1% noise", MASKS["block"], 0.01),
        ("10 dead detector rows", dead_rows, 0.1),
        ("half of the entries, scattered", rng.random((96, 181)) < 0.5, 0.1),
        ("a mask for each sample", varied_masks(len(x), rng), 0.1),
    ]
    for name, mask, level in cases:
        y = sinograms(x, level)
        result = pj.lsi(model, y, mask)
        tv, _ = tuned_tv(pj.ct.projector(), {"test": (x, y)}, mask, tuning_images=25)["test"]
        scores = (f"{rre(e, x):.3f} / {ssim(e, x):.3f}" for e in (result.x, tv))
        yield [name, *scores, f"{rre(result.x, x) / rre(tv, x):.2f}", f"{result.noise.mean():.1%}"]


def corruption(model: pj.Pair, x: np.ndarray) -> Iterator[list[Any]]:
    rng, y = np.random.default_rng(0), sinograms(x)
    wild = np.where(rng.random(y.shape) < 0.02, rng.uniform(-3, 3, y.shape) * y.max(), y)
    rows = np.isin(np.arange(96), (33, 47, 58))[:, None]
    cases = {
        "2% wild entries": wild,
        "3 rows stuck at zero": np.where(rows, 0, y),
        "3 rows stuck at their mean": np.where(rows, y.mean(axis=2, keepdims=True), y),
        "3 rows that record only noise": np.where(rows, y - pj.ct.projector()(x), y),
    }
    for name, corrupt in cases.items():
        for mask_name in ("full", "block"):
            mask = MASKS[mask_name]
            clean = rre(pj.lsi(model, y, mask).x, x)
            plain, robust = (pj.lsi(model, corrupt, mask, robust=flag) for flag in (False, True))
            bad, distrusted = (corrupt != y) & mask, np.asarray(robust.distrusted)
            ratios = (f"{rre(result.x, x) / clean:.2f}" for result in (plain, robust))
            shares = distrusted[bad].mean(), distrusted[~bad & mask].mean()
            yield [f"{name}, {mask_name}", *ratios, *(f"{share:.1%}" for share in shares)]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("run", help="a run of the default preset")
    options = arguments.parse_args()
    model, (_, x) = pj.load(options.run), images(options.data)
    print_table(["Case", "PAIR + LSI", "TV", "Ratio", "Noise found"], against_tv(model, x))
    header = ["Corruption, mask", "Plain", "Robust", "Corrupt found", "Sound dropped"]
    print_table(header, corruption(model, x))
