"""Fitting the plug-and-play pair."""

import dataclasses
import functools
import math

import numpy as np

from pair_jax.core.pair import Pair
from pair_jax.families.plug_and_play.model import PlugAndPlay
from pair_jax.families.plug_and_play.params import PlugAndPlayParams
from pair_jax.families.plug_and_play.training import train_denoiser
from pair_jax.family import Preset
from pair_jax.general import SETTINGS, shipped
from pair_jax.inference.lsi import lsi
from pair_jax.learning.examples import chunks
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import root_mean_square
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.parts import join_if

_EPOCHS = 4
_TRIED_ENTRIES = 2**18  # enough for a steady error, so that large examples need few solves
_FIRST_MASK = 5000  # past the masks of calibration
_HEAVIEST = 8  # times the usual weight, which bounds the search at four trials
_BETTER = 0.99  # of the error: a smaller gain may be chance
GENERAL = PlugAndPlay(**SETTINGS["plug-and-play"])


def fit_plug_and_play(
    task: Task,
    *,
    width: int = GENERAL.width,
    steps: int = 750,
    learning_rate: float = 0.008,
    from_scratch: bool = False,
) -> Pair[PlugAndPlayParams]:
    """The denoiser learns from the unknowns alone. Their data set its weight, and calibrate it.

    Args:
        width: The channels of the network's first level.
        steps: In each epoch.
        from_scratch: Start from random weights and not from the general model's. So does any
            other ``width`` than the default.
    """
    assert task.physics is not None
    physics, family = task.physics.forward, PlugAndPlay(width=width)
    assert isinstance(physics, LinearMap)
    x = task.examples.sample().unknowns()
    if not physics.complexity.unknown and all(part.min() >= 0 for part in chunks(x)):
        physics = physics.replace(nonnegative=True)
    start = None if from_scratch or family != GENERAL else shipped(family.family).params
    network = train_denoiser(
        family.network,
        [np.asarray(join_if(physics.complexity.unknown, one)) for one in x],
        dataclasses.replace(task.training, epochs=task.training.epochs or _EPOCHS),
        steps=steps,
        learning_rate=learning_rate,
        start=start and start.network,
    )
    params = PlugAndPlayParams(network=network)
    weight = _best_weight(Pair.unscaled(family, params).with_physics(physics), task)
    family = dataclasses.replace(family, schedule=family.schedule.weighted(weight))
    return Pair.unscaled(family, params).with_physics(physics)


def _best_weight(pair: Pair, task: Task) -> float:
    """Of the prior, on examples set aside. The best depends on the physics."""
    count = int(np.clip(_TRIED_ENTRIES // math.prod(pair.unknown_shape), 2, 16))
    x, y = task.held.pairs(np.arange(count) % len(task.held))
    masks = np.stack([task.mask(_FIRST_MASK + index) for index in range(count)])

    @functools.cache
    def error(weight: float) -> float:
        found = lsi(pair.in_parts, y, masks, prior_weight=weight)
        return float(np.exp(np.mean(np.log(root_mean_square(np.asarray(found.x) - x) + 1e-30))))

    weight = 1.0
    while weight < _HEAVIEST and error(2 * weight) < _BETTER * error(weight):
        weight *= 2
    return weight


PRESETS = (
    Preset("plug-and-play", fit_plug_and_play, physics="linear map"),
    Preset(
        "quick-plug-and-play",
        fit_plug_and_play,
        {"steps": 300},
        epochs=1,
        brief=True,
        physics="linear map",
    ),
)
