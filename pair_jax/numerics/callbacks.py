"""Calling NumPy code from a compiled program."""

import threading
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array

from pair_jax.numerics.devices import is_accelerated

one_at_a_time = threading.Lock()
"""Users' code keeps plans and buffers, which threads cannot share."""


def on_host(
    function: Callable[..., Sequence[np.ndarray]],
    results: Sequence[jax.ShapeDtypeStruct],
    *arguments: Array,
    vmap_method: str,
) -> list[Array]:
    """As ``jax.pure_callback``, which deadlocks on few cores as it copies large arguments."""

    def in_place(_: object, outputs: Sequence[object], *buffers: object) -> None:
        for output, values in zip(outputs, function(*buffers), strict=True):
            np.asarray(output)[...] = values

    if is_accelerated():
        return list(jax.pure_callback(function, list(results), *arguments, vmap_method=vmap_method))
    return list(buffer_callback(in_place, list(results), vmap_method=vmap_method)(*arguments))
