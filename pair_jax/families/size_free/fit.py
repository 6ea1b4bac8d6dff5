"""Fitting the size-free pair, which is what the presets mean for physics that has no matrix."""

import dataclasses

import jax

from pair_jax.families.size_free.denoising import fit as denoising
from pair_jax.families.size_free.general import GENERAL, general_model
from pair_jax.families.size_free.lessons import Course, Pictures, rehearser
from pair_jax.families.size_free.model import SizeFree
from pair_jax.families.size_free.params import SizeFreeParams
from pair_jax.family import Preset
from pair_jax.learning.task import Task
from pair_jax.pair import Pair

SMALLEST = 32
"""Pixels along the side of a training image."""
_EPOCHS = 4


def fit_size_free(
    task: Task,
    *,
    width: int = GENERAL.width,
    rounds: int = GENERAL.rounds,
    base: int = GENERAL.base,
    steps: int = 500,
    learning_rate: float = 0.008,
    from_scratch: bool = False,
) -> Pair[SizeFreeParams]:
    """It learns from random scans of the unknowns alone, and so needs no data.

    Args:
        width: The channels of the networks' first level.
        rounds: Of solve and network, at the finest resolution.
        base: The coarsest resolution is at most this many pixels along a side.
        steps: About as many as each round takes in an epoch.
        from_scratch: Start from random weights and not from the general model's. So does any
            other ``width``, ``rounds`` or ``base`` than the default.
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
    start = None if from_scratch or family != GENERAL else general_model().params
    training = dataclasses.replace(task.training, epochs=task.training.epochs or _EPOCHS)
    course = Course(family.ladder, images, rehearser(task), training, steps, learning_rate, start)
    coarse = jax.device_put(course.train_coarse())
    params = jax.device_put(SizeFreeParams(coarse=coarse, fine=course.train_fine(coarse)))
    assert task.physics is not None
    return family.paired(params).with_physics(task.physics.forward)


PRESETS = (
    Preset("default", fit_size_free, physics="projector"),
    Preset("quick", fit_size_free, {"steps": 60}, epochs=1, brief=True, physics="projector"),
    *denoising.PRESETS,
)
