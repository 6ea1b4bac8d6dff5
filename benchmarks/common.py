"""What the tables share: a run's examples, timing in turns, and Markdown."""

import dataclasses
import functools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

import pair_jax as pj
from pair_jax.report.metrics import rre, ssim
from pair_jax.runs.examples import Material

Row = Sequence[object]
Table = Iterator[Row]
"""A header, and then the rows."""
Work = Callable[[], object]

RACE = ["Work", "Ours, ms", "Rival, ms", "Times faster", "Compiling, s"]
pj.runs.keep_freed_memory()  # as the command line does, and for the rivals too


class CtBench:
    """A CT run with its projector, its test images, and five of its report's masks."""

    def __init__(self, run: pj.Run) -> None:
        if not isinstance(run.application, pj.runs.Ct):
            raise SystemExit(f"This table needs a run of `train ct`, and {run.folder} is not one.")
        self.run, self.model, self.x = run, run.model, run.examples["test"]
        self.scanner = run.application.forward()
        self.rays, self.angles = run.model.data_shape
        masks = pj.ct.standard_masks(self.angles)
        self.masks = {name: masks[name] for name in ("full", "random", "block", "half", "sparse")}

    def images(self, count: int) -> np.ndarray:
        """The test images, repeated as needed."""
        return np.resize(self.x, (count, *self.x.shape[1:]))

    def sinograms(self, x: np.ndarray, level: float = 0.1) -> np.ndarray:
        """With the same noise as a run's report."""
        return pj.add_noise(self.scanner(x), level, seed=1001)

    def training(self, data: str | None) -> Material:
        """What the run was trained on. ``data`` is where its images are now, if they have moved."""
        problem = self.run.application
        problem = dataclasses.replace(problem, data=data) if data else problem
        return problem.material(self.run.training, progress=False)[1]

    def varied_masks(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """For each sample, a block of a ninth to a half of the angles, or up to 8/9 scattered."""
        total, masks = self.angles, np.ones((count, 1, self.angles), bool)
        ninth = total // 9
        for index, mask in enumerate(masks):
            block = (rng.integers(total) + np.arange(rng.integers(ninth, total // 2 + 1))) % total
            gaps = (
                block if index % 2 else rng.choice(total, rng.integers(ninth, 8 * ninth + 1), False)
            )
            mask[0, gaps] = False
        return masks


def both_scores(estimates: ArrayLike, truths: np.ndarray) -> str:
    return f"{rre(estimates, truths):.3f} / {ssim(estimates, truths):.3f}"


def seconds(work: Work) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def in_turns(*works: Work, repeats: int = 5) -> tuple[np.ndarray, list[float]]:
    """Seconds for each of ``works`` as ``(works, repeats)``, and for a first call that compiles."""
    first = [seconds(work) for work in works]
    return np.array([[seconds(work) for work in works] for _ in range(repeats)]).T, first


def race(name: str, count: int, ours: Work, rival: Work) -> Row:
    """A row under `RACE`, for work on ``count`` samples."""
    times, first = in_turns(ours, rival)
    return race_row(name, count, times[0], times[1], first[0])


def race_row(name: str, count: int, ours: np.ndarray, rival: np.ndarray, first: float) -> Row:
    """From the seconds of each turn, and of our first call."""
    each = (spread(times * 1000 / count, 2) for times in (ours, rival))
    return [name, *each, spread(rival / ours, 2), f"{max(first - np.median(ours), 0):.1f}"]


def spread(values: Sequence[float] | np.ndarray, digits: int = 1) -> str:
    """The median, and the range in brackets."""
    low, middle, high = min(values), statistics.median(values), max(values)
    return f"{middle:.{digits}f} ({low:.{digits}f}–{high:.{digits}f})"


def print_table(table: Table) -> None:
    """As Markdown, a row at a time."""
    for index, row in enumerate(table):
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)
        if index == 0:
            print(f"|{'---|' * len(row)}")


def descend(error: Callable[[object], float], settings: Sequence[object]) -> object:
    """From the middle of the list to a setting that is better than its neighbours."""
    at, index = functools.cache(lambda i: error(settings[i])), len(settings) // 2
    while True:
        near = [i for i in (index, index + 1, index - 1) if 0 <= i < len(settings)]
        if (best := min(near, key=at)) == index:
            return settings[index]
        index = best
