"""How much each entry counts in LSI, and how much the prior does."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Float

from pair_jax.core.pair import Pair
from pair_jax.numerics.arrays import AnyArray, Data, Masks, Scalar
from pair_jax.numerics.batching import is_traced


@jax.jit
def entry_weights(model: Pair, mask: Masks, deviation: Data) -> Data:
    """How much each entry counts, where 1 is for noise like that of training."""
    variance = model.architecture.entry_variance(model, deviation / model.data_scaling.scale)
    return jnp.where(mask, model.noise_variance / variance, 0)


def prior_strength(
    model: Pair, prior_weight: float | None, levels: Float[AnyArray, " batch"] | None = None
) -> Scalar:
    """``μ``, in normalised units."""
    family = model.architecture
    if prior_weight is None:
        prior_weight = family.prior_weight
    elif not is_traced(prior_weight) and not 0 <= prior_weight < math.inf:
        raise ValueError(f"prior_weight must be 0 or more, got {prior_weight}.")
    with jax.ensure_compile_time_eval():  # so that a mask can be prepared under jax.jit too
        variance = model.noise_variance if levels is None else family.misfit_variance(model, levels)
        return jnp.asarray(prior_weight * variance, model.dtype)
