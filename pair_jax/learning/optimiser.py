"""The optimiser of the default models."""

import functools
import math

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from pair_jax.numerics.arrays import Array


def muon_with_adam(rate: float, steps: int, *, decay: float = 0.0) -> optax.GradientTransformation:
    """Muon for the kernels and Adam for the rest: in few steps, far ahead of Adam alone."""
    warm_up = min(30, math.ceil(steps / 10))

    def schedule(step: ArrayLike) -> Array:
        return jnp.minimum((step + 1) / warm_up, jnp.clip((1 - step / steps) / 0.7, 0, 1))

    def label(path: jax.tree_util.KeyPath, leaf: Array) -> str:
        return "muon" if leaf.ndim == 2 and "context" not in jax.tree_util.keystr(path) else "adam"

    rules = {
        "muon": optax.contrib.muon(rate, beta=0.9, weight_decay=decay),
        "adam": optax.adam(rate / 5, b2=0.99),
    }
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.partition(rules, functools.partial(jax.tree.map_with_path, label)),
        optax.scale_by_schedule(schedule),
    )
