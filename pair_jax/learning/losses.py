"""Training losses."""

from collections.abc import Mapping
from typing import NamedTuple

import chex
import jax.numpy as jnp

from pair_jax.numerics.arrays import Array, flatten


class LossWeights(NamedTuple):
    """The weights of the four terms of `pair_loss`."""

    unknown: float = 1.0
    data: float = 1.0
    inverse: float = 1.0
    surrogate: float = 1.0


def squared_errors(estimate: Array, truth: Array) -> Array:
    chex.assert_equal_shape([estimate, truth])
    return jnp.sum(flatten(estimate - truth) ** 2, axis=1)


def pair_loss(
    predictions: Mapping[str, Array], x: Array, y: Array, weights: LossWeights
) -> tuple[Array, dict[str, Array]]:
    """The paper's loss, averaged over a batch, and its unweighted terms.

    ``‖a_x(x) − x‖² + ‖a_y(y) − y‖² + ‖d_x(m←(e_y(y))) − x‖² + ‖d_y(m→(e_x(x))) − y‖²``.
    Only the terms named in ``predictions`` count.
    """
    truths = {"unknown": x, "data": y, "inverse": x, "surrogate": y}
    terms = {name: squared_errors(p, truths[name]).mean() for name, p in predictions.items()}
    return jnp.asarray(sum(getattr(weights, name) * term for name, term in terms.items())), terms


def log_error_loss(estimate: Array, truth: Array) -> Array:
    """The mean log of each sample's squared error, so that easy and hard masks count alike."""
    return jnp.log(squared_errors(estimate, truth) / truth[0].size + 1e-5).mean()
