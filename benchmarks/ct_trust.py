"""Hard cases for the diagnostics, and what a designed set of angles gains."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import MASKS, images, parser, print_table, seconds, sinograms

import pair_jax as pj
from pair_jax.report.metrics import rre


def faults(model: pj.Pair, x: np.ndarray) -> Iterator[list[Any]]:
    y, insert = sinograms(x), np.zeros(x.shape[1:], np.float32)
    insert[22:25, 30:33] = np.median(x[x > 0])
    cases = {
        "none": y,
        "units ten times too large": 10 * y,
        "units ten times too small": y / 10,
        "reversed angles": y[..., ::-1],
        "reversed rays": y[:, ::-1],
        "a 3×3 insert at twice the usual density": sinograms(x + insert),
    }
    shares: dict[str, list[str]] = {name: [] for name in (*cases, "its contrast that survives")}
    for mask in MASKS.values():
        results = [pj.lsi(model, data, mask) for data in cases.values()]
        for (name, data), result in zip(cases.items(), results, strict=True):
            shares[name].append(
                f"{pj.diagnose(model, data, mask, result=result).flagged.mean():.0%}"
            )
        kept = np.mean((results[-1].x - results[0].x)[:, insert > 0]) / insert.max()
        shares["its contrast that survives"].append(f"{kept:.0%}")
    return ([name, *row] for name, row in shares.items())


def designs(model: pj.Pair, x: np.ndarray) -> Iterator[list[Any]]:
    y, rng = sinograms(x), np.random.default_rng(0)

    def error(chosen: np.ndarray) -> float:
        return rre(pj.lsi(model, y, np.isin(np.arange(181), chosen)).x, x)

    for keep in (8, 18):
        chosen: list[np.ndarray] = []
        taken = seconds(lambda: chosen.append(pj.design(model, keep)))  # noqa: B023
        even = np.round(np.arange(keep) * 180 / keep)
        random = np.median([error(rng.choice(181, keep, replace=False)) for _ in range(7)])
        yield [keep, *(f"{e:.4f}" for e in (error(chosen[0]), error(even), random)), f"{taken:.0f}"]


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("run", help="a run of the default preset")
    options = arguments.parse_args()
    model, (_, test) = pj.load(options.run), images(options.data)
    print_table(["Flagged, by fault", *MASKS], faults(model, test))
    print_table(
        ["Angles", "Designed", "Even", "Median of 7 random", "Seconds"], designs(model, test)
    )
