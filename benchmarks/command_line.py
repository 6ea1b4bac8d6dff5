"""The command line's latency from a cold process, its rate on long stacks, and LSI's on batches."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import MASKS, in_turns, print_table, sinograms, spread
from matplotlib.figure import Figure

import pair_jax as pj


def command(*arguments: Any) -> tuple[float, float]:
    """Seconds, and the peak of resident memory in GiB (on Linux)."""
    start = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([sys.executable, "-m", "pair_jax", *map(str, arguments)], **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"pair-jax {arguments} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 2**20


def reconstruct(run: str, folder: Path, y: np.ndarray, count: int, repeats: int) -> np.ndarray:
    with (folder / "y.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (count, *y.shape[1:])}
        np.lib.format.write_array_header_1_0(file, header)
        for first in range(0, count, len(y)):
            file.write(y[: count - first].tobytes())
    flags = run, folder / "y.npy", "--missing", "60:105", "-o", folder / "x.npy"
    return np.array([command("reconstruct", *flags) for _ in range(repeats)])


def plot_batches(model: pj.Pair, y: np.ndarray, path: str) -> None:
    sizes = 2 ** np.arange(9)
    times = [in_turns(lambda n=n: pj.lsi(model, y[:n], MASKS["block"]))[0] for n in sizes]
    rates = sizes / np.median(times, axis=(1, 2))
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.log2(sizes), rates, "o-")
    axes.set(xlabel="batch size", ylabel="sinograms a second", ylim=(0, None))
    axes.set_xticks(np.log2(sizes), sizes)
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=110)
    print_table(["Batch", *map(str, sizes)], [["a second", *(f"{rate:.0f}" for rate in rates)]])


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("run", help="a CT run of the default preset")
    arguments.add_argument("--counts", type=int, nargs="*", default=[10_000, 100_000])
    arguments.add_argument("--plot", default="throughput.png", help="where the plot goes")
    options = arguments.parse_args()
    y = sinograms(np.resize(np.load(Path(options.run, "examples.npz"))["test"], (256, 52, 52)))
    print(f"--help: {spread([command('--help')[0] for _ in range(5)], 2)} s")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["PAIR_JAX_CACHE"] = scratch
        first, *later = reconstruct(options.run, Path(scratch), y, 1, 4)[:, 0]
        print(f"One sinogram: {first:.1f} s at first, then {spread(later)} s", flush=True)
        reconstruct(options.run, Path(scratch), y, 512, 1)
        for count in options.counts:
            ((taken, memory),) = reconstruct(options.run, Path(scratch), y, count, 1)
            print(
                f"{count:,} sinograms: {count / taken:.0f} a second, {memory:.2f} GiB", flush=True
            )
    plot_batches(pj.load(options.run), y, options.plot)
