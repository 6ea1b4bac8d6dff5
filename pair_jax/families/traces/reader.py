"""The network inside ``e_y``: from a trace and its neighbours to what is linear in the medium."""

import flax.linen as nn
from jaxtyping import Float

from pair_jax.layers.blocks import Convolution
from pair_jax.numerics.arrays import Array, Variables
from pair_jax.numerics.record import Record

FEATURES = 8
"""Of each trace."""
_BLOCKS = 3


class Reader(nn.Module):
    """All traces share its few weights, so that a few thousand examples do not overfit it."""

    width: int

    @nn.compact
    def __call__(self, attributes: Float[Array, "batch sources receivers attributes"]) -> Array:
        shape = (*attributes.shape[1:3], self.width)
        state = nn.Dense(self.width)(attributes)
        state += self.param("position", nn.initializers.zeros, shape)
        state += nn.Dense(self.width)(nn.relu(nn.Dense(2 * self.width)(state))) / 2
        for _ in range(_BLOCKS):
            state += nn.Dense(self.width)(nn.relu(Convolution(self.width, 1.4)(state))) / 2
        return nn.Dense(FEATURES)(state)


class Reading(Record):
    """The `Reader`'s weights, and the mean and deviation by which its input is standardised."""

    mean: Float[Array, "sources receivers attributes"]
    deviation: Float[Array, " attributes"]
    network: Variables | None = None
