"""A quick test of whether data depend on their unknowns linearly."""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import flatten
from pair_jax.numerics.linalg import principal_axes

_Rows = Float[np.ndarray, "rows size"]
_MOST_EXAMPLES, _MOST_AXES = 2048, 512
_NEAR_AXES = 24  # in which examples count as near each other
_NEGLIGIBLE = 1e-4  # of the data's variance


def bend(task: Task) -> float:
    """The share of a linear fit's residual that kernel regression predicts, on pairs set aside."""
    known, held = task.examples.sample(_MOST_EXAMPLES).pairs(), task.held.sample(256).pairs()
    (x, held_x), (y, held_y) = (
        _components(flatten(a).astype(float), flatten(b).astype(float))
        for a, b in zip(known, held, strict=True)
    )
    x, held_x = (values[:, : max(len(x) // 4, 1)] for values in (x, held_x))
    slopes = np.linalg.lstsq(x, y)[0]
    left, held_left = y - x @ slopes, held_y - held_x @ slopes
    whole = np.sum(held_left**2) + _NEGLIGIBLE * np.sum(held_y**2) + 1e-300
    both = np.concatenate([x, held_x])[:, :_NEAR_AXES]
    norms = np.sum(both**2, axis=1)
    squares = (norms[:, None] + norms[: len(x)] - 2 * both @ both[: len(x)].T) / norms.mean()

    def gain(reach: float) -> float:
        kernel = np.exp(-squares / reach)
        own = kernel[: len(x)] + 0.1 * np.eye(len(x))
        guess = kernel[len(x) :] @ scipy.linalg.solve(own, left, assume_a="pos")
        return float(np.sum(held_left**2 - (held_left - guess) ** 2) / whole)

    return max(map(gain, (0.25, 1, 4)))


def _components(known: _Rows, held: _Rows) -> tuple[_Rows, _Rows]:
    """A few entries may each have a unit of their own, so they are scaled alike."""
    mean, scale = known.mean(axis=0), known.std(axis=0)
    scale = scale + 1e-6 * scale.max() if len(mean) <= _NEAR_AXES else scale.max()
    axes = principal_axes((known - mean) / scale, _MOST_AXES)[1]
    return (known - mean) / scale @ axes.T, (held - mean) / scale @ axes.T
