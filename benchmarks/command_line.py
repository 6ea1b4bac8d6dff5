"""The command line's latency from a cold process, its rate on long stacks, and LSI's on batches."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pair_jax as pj
from benchmarks.common import CtBench, Table, in_turns, spread


def command(*arguments: object, **environment: str) -> tuple[float, float]:
    """Seconds, and the peak of resident memory in GiB (on Linux)."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    line = [sys.executable, "-m", "pair_jax", *map(str, arguments)]
    process = subprocess.Popen(line, env=os.environ | environment, **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"pair-jax {arguments} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def reconstruct(run: pj.Run, folder: Path, y: np.ndarray, count: int, repeats: int) -> np.ndarray:
    with (folder / "y.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (count, *y.shape[1:])}
        np.lib.format.write_array_header_1_0(file, header)
        for first in range(0, count, len(y)):
            file.write(y[: count - first].tobytes())
    flags = run.folder, folder / "y.npy", "--missing", "60:105", "-o", folder / "x.npy"
    cache = str(folder / "cache")
    return np.array([command("reconstruct", *flags, PAIR_JAX_CACHE=cache) for _ in range(repeats)])


def start_up(run: pj.Run, *, counts: Sequence[int] = (10_000, 100_000)) -> Table:
    """Commands from a cold process, and the rate on long stacks of --counts sinograms."""
    bench = CtBench(run)
    y = bench.sinograms(bench.images(256))
    yield ["Command", "Seconds", "Sinograms a second", "GiB"]
    yield ["--help", spread([command("--help")[0] for _ in range(5)], 2), "", ""]
    with tempfile.TemporaryDirectory() as scratch:
        first, *later = reconstruct(run, Path(scratch), y, 1, 4)[:, 0]
        yield ["one sinogram, at first", f"{first:.1f}", "", ""]
        yield ["one sinogram, from the cache", spread(later), "", ""]
        reconstruct(run, Path(scratch), y, 512, 1)
        for count in counts:
            ((taken, memory),) = reconstruct(run, Path(scratch), y, count, 1)
            yield [f"{count:,} sinograms", f"{taken:.0f}", f"{count / taken:.0f}", f"{memory:.2f}"]


def batches(run: pj.Run, *, picture: str | None = None) -> Table:
    """LSI's rate against the size of the batch. --picture is a .png file in which to plot it."""
    bench, sizes = CtBench(run), 2 ** np.arange(9)
    y, block = bench.sinograms(bench.images(sizes[-1])), bench.masks["block"]
    times = [in_turns(lambda n=n: pj.lsi(run.model, y[:n], block))[0] for n in sizes]
    rates = sizes / np.median(times, axis=(1, 2))
    yield ["Batch", *sizes]
    yield ["a second", *(f"{rate:.0f}" for rate in rates)]
    if picture:
        figure = Figure(figsize=(5, 3), layout="constrained")
        axes = figure.subplots()
        axes.plot(np.log2(sizes), rates, "o-")
        axes.set(xlabel="batch size", ylabel="sinograms a second", ylim=(0, None))
        axes.set_xticks(np.log2(sizes), sizes)
        axes.grid(alpha=0.3)
        figure.savefig(picture, dpi=110)
