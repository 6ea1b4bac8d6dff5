"""Fitting the plug-and-play pair, which is what the presets mean for large linear physics."""

import dataclasses

import numpy as np

from pair_jax.families.size_free.denoising.lessons import train_denoiser
from pair_jax.families.size_free.denoising.model import Denoising
from pair_jax.families.size_free.denoising.params import DenoisingParams
from pair_jax.families.size_free.general import GENERAL_DENOISING, general_denoising
from pair_jax.family import Preset
from pair_jax.learning.examples import chunks
from pair_jax.learning.task import Task
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.parts import join_if
from pair_jax.pair import Pair

_EPOCHS = 4


def fit_denoising(
    task: Task,
    *,
    width: int = GENERAL_DENOISING.width,
    steps: int = 750,
    learning_rate: float = 0.008,
    from_scratch: bool = False,
) -> Pair[DenoisingParams]:
    """It learns from the unknowns alone. Their data only calibrate it.

    Args:
        width: The channels of the network's first level.
        steps: In each epoch.
        from_scratch: Start from random weights and not from the general model's. So does any
            other ``width`` than the default.
    """
    assert task.physics is not None
    physics, family = task.physics.forward, Denoising(width=width)
    assert isinstance(physics, LinearMap)
    x = task.examples.sample().unknowns()
    if not physics.complexity.unknown and all(part.min() >= 0 for part in chunks(x)):
        physics = physics.replace(nonnegative=True)
    start = None if from_scratch or family != GENERAL_DENOISING else general_denoising().params
    network = train_denoiser(
        family.network,
        [np.asarray(join_if(physics.complexity.unknown, one)) for one in x],
        dataclasses.replace(task.training, epochs=task.training.epochs or _EPOCHS),
        steps,
        learning_rate,
        start and start.network,
    )
    return family.paired(DenoisingParams(network=network)).with_physics(physics)


PRESETS = (
    Preset("default", fit_denoising, physics="linear map"),
    Preset("quick", fit_denoising, {"steps": 300}, epochs=1, brief=True, physics="linear map"),
)
