"""The user's own Flax modules, and how each is told whether it is being trained."""

import inspect
from typing import NamedTuple

import flax.linen as nn

from pair_jax.numerics.arrays import Array

# Each name that a module may give its switch, with the value that means "training".
_SWITCHES = {
    "train": True,
    "training": True,
    "is_training": True,
    "deterministic": False,
    "use_running_average": False,
}


class Networks(NamedTuple):
    """Modules of ``flax.linen`` for ``e_x``, ``d_x``, ``e_y`` and ``d_y``, to pass to `fit`."""

    encode_unknown: nn.Module
    decode_unknown: nn.Module
    encode_data: nn.Module
    decode_data: nn.Module


def call(module: nn.Module, values: Array, training: bool) -> Array:
    told = "training" in inspect.signature(module.__call__).parameters
    return module(values, training=training) if told else module(values)
