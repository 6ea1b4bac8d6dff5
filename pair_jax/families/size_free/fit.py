"""Fitting the size-free pair, which is what the presets mean for physics that has no matrix."""

import jax
import jax.numpy as jnp

from pair_jax.families.size_free.lessons import Course, Pictures, rehearser
from pair_jax.families.size_free.model import SizeFree
from pair_jax.families.size_free.params import SizeFreeParams
from pair_jax.family import Preset
from pair_jax.learning.task import Task
from pair_jax.pair import Pair, Scaling

SMALLEST = 32
"""Pixels along the side of a training image."""


def fit_size_free(
    task: Task,
    *,
    width: int = 32,
    rounds: int = 3,
    base: int = 96,
    steps: int = 500,
    learning_rate: float = 0.008,
) -> Pair[SizeFreeParams]:
    """It learns from random scans of the unknowns alone, and so needs no data.

    Args:
        width: The channels of the networks' first level.
        rounds: Of solve and network, at the finest resolution.
        base: The coarsest resolution is at most this many pixels along a side.
        steps: About as many as each round takes in an epoch.
    """
    images = Pictures(task.examples)
    if min(task.examples.unknown_shape) < SMALLEST or not images:
        raise ValueError(
            f"A size-free pair learns from images of {SMALLEST}×{SMALLEST} pixels or more, in "
            "which air is 0 and the object is positive."
        )
    if base < SMALLEST // 2:
        raise ValueError(f"base must be {SMALLEST // 2} or more, got {base}.")
    family = SizeFree(width=width, rounds=rounds, base=base)
    course = Course(family.ladder, images, rehearser(task), task.training, steps, learning_rate)
    coarse = jax.device_put(course.train_coarse())
    params = jax.device_put(SizeFreeParams(coarse=coarse, fine=course.train_fine(coarse)))
    same = Scaling(jnp.float32(0), jnp.float32(1))
    assert task.physics is not None
    return Pair(family, params, same, same, jnp.float32(0), {}).with_physics(task.physics.forward)


PRESETS = (
    Preset("default", fit_size_free, epochs=4, matrix_free=True),
    Preset(
        "quick", fit_size_free, {"width": 16, "steps": 100}, epochs=1, brief=True, matrix_free=True
    ),
)
