"""Everything that a preset is given to learn from."""

import dataclasses
from collections.abc import Callable

import numpy as np

from pair_jax.core.observations import as_mask
from pair_jax.learning.examples import Examples
from pair_jax.learning.loop import Training
from pair_jax.learning.physics import Physics

Gaps = Callable[[int, np.random.Generator], np.ndarray]
"""The ``index``-th random mask of the kinds to expect. It broadcasts against the data."""

Symmetry = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From a batch of pairs to other true pairs, such as their mirror images."""

_FEWEST_PAIRS = 32


class Uninformative(ValueError):
    """A family finds no relation between the unknowns and their data."""


@dataclasses.dataclass(frozen=True)
class Task:
    """``held`` examples are never trained on. ``physics`` is there if it is known and affine."""

    examples: Examples
    held: Examples
    physics: Physics | None
    gaps: Gaps
    training: Training

    def mask(self, index: int) -> np.ndarray:
        mask = self.gaps(index, self.training.rng(0, 0, 0, index))
        return as_mask(mask, self.examples.data_shape).copy()

    def require_enough(self) -> None:
        if (count := len(self.examples) + len(self.held)) < _FEWEST_PAIRS:
            raise ValueError(
                f"{count} examples are too few to learn from. Give at least {_FEWEST_PAIRS}, and "
                "better 200 or more."
            )
