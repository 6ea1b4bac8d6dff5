"""Checking examples, and dividing them between training and the report."""

import dataclasses

import numpy as np

from pair_jax.learning.examples import chunks, set_aside
from pair_jax.numerics.arrays import flatten
from pair_jax.numerics.parts import split_if

Arrays = dict[str, np.ndarray]
Part = slice | np.ndarray

_MOST_TESTED = 100


@dataclasses.dataclass(frozen=True)
class Material:
    """What to train on, and the examples that the run keeps for its report."""

    x: np.ndarray
    y: np.ndarray | None
    kept: Arrays
    subjects: np.ndarray | None = None


def require_finite(source: object, batch: np.ndarray) -> None:
    batch = np.asarray(split_if(np.iscomplexobj(batch), batch))
    finite = np.concatenate([np.isfinite(flatten(part)).all(axis=1) for part in chunks(batch)])
    if not finite.all():
        raise ValueError(
            f"{source}: sample {finite.argmin()} holds NaN or infinities. It must be complete."
        )


def split_off_test(count: int, subjects: np.ndarray | None, seed: int) -> tuple[Part, Part]:
    """Indices for training and for testing: a tenth, by whole subjects where there are several."""
    if count < 3:
        raise ValueError(f"There are only {count} examples. Training needs many: 200 or more.")
    wanted = int(np.clip(count // 10, 1, _MOST_TESTED))
    if subjects is None:  # slices, so that a memory map stays on disk
        return slice(count - wanted), slice(count - wanted, count)
    aside = set_aside(count, wanted, subjects, seed + 1)
    return ~aside, aside


def spread(x: np.ndarray, most: int) -> np.ndarray:
    chosen = x if len(x) <= most else x[np.linspace(0, len(x) - 1, most).astype(int)]
    return np.asarray(chosen, np.float32)
