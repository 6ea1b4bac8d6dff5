"""A last fit to the data, for a scan with gaps whose residual is more than noise.

The networks leave what they cannot explain, and in a measured scan some of that is the object. So a
share of their answer stays as it is, which keeps its texture, and total variation fits the rest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from pair_jax.families.size_free.weighing import (
    FINEST_ERROR,
    Entries,
    capped,
    floored,
    sparing_edges,
)
from pair_jax.numerics.least_squares import Image, LeastSquares
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.total_variation import total_variation


class _Settings(NamedTuple):
    """The share of the answer that stays; TV's weight and iterations; the share of its change."""

    kept: ArrayLike
    weight: ArrayLike
    iterations: ArrayLike
    step: ArrayLike


_FEW_VIEWS, _WEDGE = _Settings(0.75, 3.0, 10, 0.75), _Settings(0.5, 12.0, 30, 1.0)
_EDGE = 0.1  # of the typical value
_INNER_ITERATIONS = 2


def refit(
    operator: Operator, y: Entries, weights: Entries, x: Image, is_wedge: Bool[Array, ""]
) -> Image:
    """All is in units of the object's typical value. ``weights`` are inverse variances."""
    chosen = jax.tree.map(lambda *both: jnp.where(is_wedge, *both), _WEDGE, _FEW_VIEWS)
    weights = capped(y, weights)
    problem = LeastSquares.of(operator, floored(operator, weights, FINEST_ERROR))
    kept = chosen.kept * x
    rest, _ = total_variation(
        problem,
        y - operator(kept),
        chosen.weight * problem.information**0.5 * sparing_edges(x, _EDGE),
        x - kept,
        iterations=chosen.iterations,
        support=operator.support(y, weights) | ~is_wedge,
        inner=_INNER_ITERATIONS,
    )
    return x + chosen.step * (kept + rest - x)
