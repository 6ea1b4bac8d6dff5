"""Hard cases for the diagnostics, and what a designed set of angles gains."""

import time

import numpy as np

import pair_jax as pj
from benchmarks.common import CtBench, Table
from pair_jax.report.metrics import rre


def faults(run: pj.Run) -> Table:
    """The share of the test images that is flagged, under each fault."""
    bench, model = CtBench(run), run.model
    x, y, insert = bench.x, bench.sinograms(bench.x), np.zeros(model.unknown_shape, np.float32)
    top, left = np.array([22, 30]) * len(insert) // 52
    insert[top : top + 3, left : left + 3] = np.median(x[x > 0])
    cases = {
        "none": y,
        "units ten times too large": 10 * y,
        "units ten times too small": y / 10,
        "reversed angles": y[..., ::-1],
        "reversed rays": y[:, ::-1],
        "a 3×3 insert at twice the usual density": bench.sinograms(x + insert),
    }
    shares: dict[str, list[float]] = {name: [] for name in (*cases, "its contrast that survives")}
    for mask in bench.masks.values():
        results = [pj.lsi(model, data, mask) for data in cases.values()]
        for (name, data), result in zip(cases.items(), results, strict=True):
            shares[name].append(pj.diagnose(model, data, mask, result=result).flagged.mean())
        kept = np.mean((results[-1].x - results[0].x)[:, insert > 0]) / insert.max()
        shares["its contrast that survives"].append(kept)
    yield ["Flagged, by fault", *bench.masks]
    yield from ([name, *(f"{share:.0%}" for share in row)] for name, row in shares.items())


def designs(run: pj.Run) -> Table:
    """The RRE from designed angles, beside evenly spaced and random ones."""
    bench, rng = CtBench(run), np.random.default_rng(0)
    y, count = bench.sinograms(bench.x), bench.angles

    def error(chosen: np.ndarray) -> float:
        return rre(pj.lsi(run.model, y, np.isin(np.arange(count), chosen)).x, bench.x)

    yield ["Angles", "Designed", "Even", "Median of 7 random", "Seconds"]
    for keep in (8, 18):
        start = time.perf_counter()
        chosen, taken = pj.design(run.model, keep), time.perf_counter() - start
        even = np.round(np.arange(keep) * (count - 1) / keep)
        random = np.median([error(rng.choice(count, keep, replace=False)) for _ in range(7)])
        yield [keep, *(f"{e:.4f}" for e in (error(chosen), error(even), random)), f"{taken:.0f}"]
