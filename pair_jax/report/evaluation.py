"""Scoring every method on every mask and set."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from pair_jax.progress import progress_bar
from pair_jax.report.metrics import plain, rre, ssim

Sets = dict[str, tuple[np.ndarray, np.ndarray]]
"""The unknowns and the complete, noisy data of each set."""
Estimates = dict[str, tuple[ArrayLike, dict[str, float]]]
"""Of each set, with any settings to record beside their scores."""
Contender = Callable[[Sets, np.ndarray], Estimates]
"""A row of the report: a method, from the sets and a mask to its estimates."""
Score = dict[str, float | None]


class Section(Protocol):
    """A further part of the report. It sees each mask in turn, while that is still prepared."""

    name: str

    def inspect(self, sets: Sets, masks: Mapping[str, np.ndarray], name: str, shown: int) -> None:
        """``shown`` is the test example for pictures."""

    def figures(self) -> Mapping[str, object]:
        """For ``metrics.json``."""

    def pictures(self) -> Mapping[str, object]:
        """For the template of its name."""


@dataclasses.dataclass(frozen=True)
class Example:
    """One sample of a set, with its estimates by mask and method."""

    x: np.ndarray
    y: np.ndarray
    estimates: dict[str, dict[str, np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """``scores[set][mask][method]`` holds ``rre`` and ``ssim``."""

    masks: Mapping[str, np.ndarray]
    counts: dict[str, int]
    scores: dict[str, dict[str, dict[str, Score]]]
    examples: dict[str, Example]


def blind(reconstruct: Callable[[np.ndarray, np.ndarray], ArrayLike]) -> Contender:
    """A `Contender` from a function of data and mask, which never sees the truth."""
    return lambda sets, mask: {name: (reconstruct(y, mask), {}) for name, (_, y) in sets.items()}


def evaluate(
    methods: Mapping[str, Contender],
    sets: Sets,
    masks: Mapping[str, np.ndarray],
    sections: Sequence[Section],
    *,
    progress: bool = False,
) -> Evaluation:
    # The sample on show is picked before any estimate is seen: the one of median norm.
    shown = {
        name: int(np.argsort([np.linalg.norm(sample) for sample in x])[len(x) // 2])
        for name, (x, _) in sets.items()
    }
    examples = {name: Example(x[shown[name]], y[shown[name]], {}) for name, (x, y) in sets.items()}
    scores: dict[str, dict[str, dict[str, Score]]] = {
        name: {mask: {} for mask in masks} for name in sets
    }
    steps = len(masks) * (len(methods) + len(sections))
    with progress_bar("Evaluating", steps, show=progress) as advance:
        for mask_name, mask in masks.items():
            for method_name, method in methods.items():
                for name, (estimates, settings) in method(sets, mask).items():
                    estimates, truths = np.asarray(estimates), sets[name][0]
                    score = {"rre": rre(estimates, truths), "ssim": ssim(estimates, truths)}
                    scores[name][mask_name][method_name] = plain(score) | settings
                    row = examples[name].estimates.setdefault(mask_name, {})
                    row[method_name] = estimates[shown[name]]
                advance(note=f"({mask_name} mask)")
            for section in sections:
                section.inspect(sets, masks, mask_name, shown["test"])
                advance()
    return Evaluation(masks, {name: len(x) for name, (x, _) in sets.items()}, scores, examples)
