"""What the benchmarks share: their arguments, their test data and their tables."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

import pair_jax as pj
from pair_jax.files import read_dataset

MASKS = {
    name: mask
    for name, mask in pj.ct.standard_masks().items()
    if name in ("full", "random", "block", "half", "sparse")
}


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--data", help="a folder with train.* and test.* (default: phantoms)")
    return arguments


def images(data: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The training and the test images."""
    if data is None:
        return pj.ct.phantoms(4900), pj.ct.phantoms(100, seed=1)
    dataset = read_dataset(data, size=52)
    if dataset.test is None:
        raise SystemExit(f"{data} has no test set.")
    return dataset.train, dataset.test


def sinograms(x: np.ndarray, level: float = 0.1) -> np.ndarray:
    """With the same noise as a run's report."""
    return pj.add_noise(pj.ct.projector()(x), level, seed=1001)


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def spread(values: Sequence[float], digits: int = 1) -> str:
    """The median, and the range in brackets."""
    low, middle, high = min(values), statistics.median(values), max(values)
    return f"{middle:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
