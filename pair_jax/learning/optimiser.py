"""Muon with Adam, on a schedule that ends at zero."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from pair_jax.layers.blocks import AdamDense
from pair_jax.numerics.arrays import Array

_LARGEST_KERNEL = 2**17
LayerPath = tuple[str, ...]


def adam_layers(network: nn.Module, inputs: Sequence[PyTree]) -> frozenset[LayerPath]:
    """Where the network has an `AdamDense`."""
    found = set()

    def note(call: Callable[..., Any], args: Any, kwargs: Any, at: Any) -> Any:
        if isinstance(at.module, AdamDense):
            found.add(at.module.path)
        return call(*args, **kwargs)

    with nn.intercept_methods(note):
        jax.eval_shape(lambda: network.init(jax.random.key(0), *inputs))
    return frozenset(found)


def muon_with_adam(
    rate: float, steps: int, *, adam: Collection[LayerPath], decay: float = 0.0
) -> optax.GradientTransformation:
    """Muon for the kernels and Adam for the rest: in few steps, far ahead of Adam alone.

    Args:
        adam: The layers whose kernels Adam takes too, as `adam_layers` finds them.
    """

    def label(path: jax.tree_util.KeyPath, leaf: Array) -> str:
        layer = tuple(entry.key for entry in path[:-1])
        return "muon" if leaf.ndim == 2 and layer not in adam else "adam"

    rules = {
        "muon": optax.contrib.muon(rate, beta=0.9, weight_decay=decay),
        "adam": optax.adam(rate / 5, b2=0.99),
    }
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.partition(rules, functools.partial(jax.tree.map_with_path, label)),
        _rise_and_fall(steps),
    )


def muon_for_convolutions(rate: float, steps: int) -> optax.GradientTransformation:
    """For Flax's own layers. Adam, at ``rate``, takes the large dense ones, which Muon slows."""

    def label(leaf: Array) -> str:
        is_kernel = leaf.ndim > 1 and 1 < leaf.shape[-1] < leaf.size
        return "muon" if is_kernel and leaf.size < _LARGEST_KERNEL else "adam"

    def axes(leaf: Array) -> optax.contrib.MuonDimensionNumbers:
        return optax.contrib.MuonDimensionNumbers(tuple(range(leaf.ndim - 1)), leaf.ndim - 1)

    muon = optax.contrib.scale_by_muon(
        beta=0.9, weight_dimension_numbers=functools.partial(jax.tree.map, axes)
    )
    rules = {
        "muon": optax.chain(muon, optax.add_decayed_weights(0.02), optax.scale(-20 * rate)),
        "adam": optax.adamw(rate, b2=0.99, weight_decay=0.05),
    }
    return optax.chain(
        optax.partition(rules, functools.partial(jax.tree.map, label)), _rise_and_fall(steps)
    )


def _rise_and_fall(steps: int) -> optax.GradientTransformation:
    warm_up = min(30, math.ceil(steps / 10))

    def schedule(step: ArrayLike) -> Array:
        return jnp.minimum((step + 1) / warm_up, jnp.clip((1 - step / steps) / 0.7, 0, 1))

    return optax.scale_by_schedule(schedule)
