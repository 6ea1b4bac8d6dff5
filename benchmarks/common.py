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
from pair_jax.process import keep_freed_memory

MASKS = {
    name: mask
    for name, mask in pj.ct.standard_masks().items()
    if name in ("full", "random", "block", "half", "sparse")
}


RACE = ["Work", "Ours, ms", "Rival, ms", "Times faster", "Compiling, s"]
keep_freed_memory()  # as the command line does, and for the rivals too


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--data", help="a folder with train.* and test.* (default: phantoms)")
    return arguments


def images(data: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The training and the test images."""
    return images_and_subjects(data)[:2]


def images_and_subjects(data: str | None) -> tuple[np.ndarray, np.ndarray, Any]:
    if data is None:
        return pj.ct.phantoms(4900), pj.ct.phantoms(100, seed=1), None
    dataset = read_dataset(data, size=52)
    if dataset.test is None:
        raise SystemExit(f"{data} has no test set.")
    return dataset.train, dataset.test, dataset.subjects


def sinograms(x: np.ndarray, level: float = 0.1) -> np.ndarray:
    """With the same noise as a run's report."""
    return pj.add_noise(pj.ct.projector()(x), level, seed=1001)


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def in_turns(*works: Callable[[], Any], repeats: int = 5) -> tuple[np.ndarray, list[float]]:
    """Seconds for each of ``works`` as ``(works, repeats)``, and for a first call that compiles."""
    first = [seconds(work) for work in works]
    return np.array([[seconds(work) for work in works] for _ in range(repeats)]).T, first


def race(
    name: str, count: int, ours: Callable[[], Any], rival: Callable[[], Any], **options: int
) -> list[Any]:
    """A row under `RACE`, for work on ``count`` samples."""
    times, first = in_turns(ours, rival, **options)
    return race_row(name, count, times[0], times[1], first[0])


def race_row(name: str, count: int, ours: np.ndarray, rival: np.ndarray, first: float) -> list[Any]:
    """From the seconds of each turn, and of our first call."""
    each = (spread(times * 1000 / count, 2) for times in (ours, rival))
    return [name, *each, spread(rival / ours, 2), f"{max(first - np.median(ours), 0):.1f}"]


def spread(values: Any, digits: int = 1) -> str:
    """The median, and the range in brackets."""
    low, middle, high = min(values), statistics.median(values), max(values)
    return f"{middle:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
