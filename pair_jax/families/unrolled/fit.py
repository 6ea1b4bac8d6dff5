"""Fitting the size-free pair."""

import dataclasses

from pair_jax.core.pair import Pair
from pair_jax.families.unrolled.model import SizeFree
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.subjects import Pictures, Subjects
from pair_jax.families.unrolled.training import Trainer
from pair_jax.family import Preset
from pair_jax.general import SETTINGS, shipped
from pair_jax.learning.task import Task

SMALLEST = 32
"""Pixels along the side of a training image."""
_EPOCHS = 4
GENERAL = SizeFree(**SETTINGS["size-free"])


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

    They are images or volumes, and images that follow on from each other are a volume too. With
    no volume among them, the rounds that see across slices stay as they start.

    Args:
        width: The channels of the networks' first level.
        rounds: Of solve and network, at the finest resolution.
        base: The coarsest resolution is at most this many pixels along a side.
        steps: About as many as each round takes in an epoch.
        from_scratch: Start from random weights and not from the general model's. So does any
            other ``width``, ``rounds`` or ``base`` than the default.
    """
    images = Pictures(task.examples)
    if min(task.examples.unknown_shape[-2:]) < SMALLEST or not images:
        raise ValueError(
            f"A size-free pair learns from images of {SMALLEST}×{SMALLEST} pixels or more, in "
            "which air is 0 and the object is positive."
        )
    if base < SMALLEST // 2:
        raise ValueError(f"base must be {SMALLEST // 2} or more, got {base}.")
    family = SizeFree(width=width, rounds=rounds, base=base)
    start = None if from_scratch or family != GENERAL else shipped(family.family).params
    trainer = Trainer(
        multigrid=family.multigrid,
        subjects=Subjects.of(images),
        training=dataclasses.replace(task.training, epochs=task.training.epochs or _EPOCHS),
        steps=steps,
        learning_rate=learning_rate,
        start=start,
    )
    assert task.physics is not None
    return Pair.unscaled(family, trainer.train()).with_physics(task.physics.forward)


PRESETS = (
    Preset("size-free", fit_size_free, physics="projector"),
    Preset(
        "quick-size-free", fit_size_free, {"steps": 60}, epochs=1, brief=True, physics="projector"
    ),
)
