"""Training one network by Muon. A family with several networks or rounds trains each in turn."""

import math
from collections.abc import Callable, Sequence

import flax.linen as nn
import jax
from jaxtyping import PyTree

from pair_jax.learning.loop import Loss, Training, initial_variables, train
from pair_jax.learning.optimiser import adam_layers, muon_with_adam
from pair_jax.numerics.arrays import Variables

LATER_RATE = 0.6
"""Of the learning rate, for weights that start from those of the round before."""
_ADAPTING_RATE, _ADAPTING_STEPS = 0.35, 1000  # fewer steps could not repair what that rate disturbs


def train_stage(
    network: nn.Module,
    inputs: Sequence[PyTree],
    loss: Loss,
    batch_at: Callable[[int, int], PyTree],
    training: Training,
    *,
    steps: int,
    learning_rate: float,
    decay: float = 0.05,
    start: Variables | None = None,
) -> Variables:
    """The network's variables after so many ``steps`` in each epoch.

    Args:
        inputs: Any that the network takes, from which it gets its shapes.
        batch_at: As in `train`.
        decay: Of the kernels.
        start: In place of random weights.
    """
    start = initial_variables(network, training.seed, *inputs) if start is None else start
    adam = adam_layers(network, inputs)
    optimiser = muon_with_adam(learning_rate, steps * training.epochs, adam=adam, decay=decay)
    # A copy on the host, since training uses up the arrays that it is given.
    return train(loss, jax.device_get(start), optimiser, batch_at, steps, training)


def adapting_rate(steps: int) -> float:
    """The factor on the learning rate, to adapt trained weights in so many steps in all."""
    return _ADAPTING_RATE * math.sqrt(min(steps / _ADAPTING_STEPS, 1))
