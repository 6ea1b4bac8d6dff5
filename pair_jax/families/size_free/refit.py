"""A last fit to the data, for a scan with a wedge, or with few views and more than noise left.

The networks leave what they cannot explain, and some of that is the object. So a share of their
answer stays as it is, which keeps its texture, and total variation fits the rest.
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
from pair_jax.numerics.arrays import Scalar
from pair_jax.numerics.least_squares import Image, LeastSquares
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.total_variation import total_variation


class _Settings(NamedTuple):
    """Of a refit.

    Attributes:
        kept: The share of the answer that stays.
        edge: As `sparing_edges` takes it.
        step: The share of the change that is taken.
        capping: How far the weights are `capped`. Sound rays through air show an object's outline.
    """

    kept: ArrayLike
    weight: ArrayLike
    iterations: ArrayLike
    edge: ArrayLike = 0.1
    step: ArrayLike = 1.0
    capping: ArrayLike = 1.0


# For sound data, and for flawed ones.
_FEW_VIEWS = _Settings(0.75, 3.0, 10, step=0.0), _Settings(0.75, 3.0, 10, step=0.75)
_WEDGE = _Settings(0.8, 1.5, 40, edge=2.0, capping=0.0), _Settings(0.5, 12.0, 30)
_SMALL_WEDGE = _Settings(0.75, 2.0, 30), _WEDGE[1]
_SMALL = 192  # pixels along a side, up to which it pays to spare edges in sound data too
_FLAWED = 0.3  # from this `excess` on
_INNER_ITERATIONS = 2


def refit(
    operator: Operator,
    y: Entries,
    weights: Entries,
    x: Image,
    is_wedge: Bool[Array, ""],
    excess: Scalar,
) -> Image:
    """All is in units of the object's typical value.

    Args:
        weights: Inverse variances, and 0 in gaps.
        excess: From 0 to 1, how much more is left in the residual than the noise explains.
    """
    wedge = _SMALL_WEDGE if max(x.shape) <= _SMALL else _WEDGE
    ends = jax.tree.map(lambda *both: jnp.where(is_wedge, *both), wedge, _FEW_VIEWS)
    share = jnp.minimum(excess / _FLAWED, 1)
    chosen = jax.tree.map(lambda sound, flawed: flawed + (1 - share) * (sound - flawed), *ends)
    usual = capped(y, weights)
    weights = usual + (1 - chosen.capping) * (weights - usual)
    problem = LeastSquares.of(operator, floored(operator, weights, FINEST_ERROR))
    kept = chosen.kept * x
    rest, _ = total_variation(
        problem,
        y - operator(kept),
        chosen.weight * problem.information**0.5 * sparing_edges(x, chosen.edge),
        x - kept,
        iterations=chosen.iterations,
        support=operator.support(y, usual) | ~is_wedge,
        inner=_INNER_ITERATIONS,
    )
    return x + chosen.step * (kept + rest - x)
