"""How a recording differs from the training data."""

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float

from pair_jax.numerics.arrays import flatten


class Nuisance(struct.PyTreeNode):
    """What was estimated along with the unknown. What the data gave no sign of stays neutral.

    A measured trace is the model's, convolved with ``filter``, delayed by its source's shift, and
    multiplied by ``scale``, by its two gains and, if it is ``reversed``, by −1.

    Attributes:
        scale: The data's unit over that of training. It is negative for the opposite polarity.
        source_gains: Their geometric mean is 1.
        receiver_gains: For each spread: a group of sources with receivers of its own, such as a
            well's. A receiver that measured nothing has a gain of 1.
        shifts: In samples. A positive one is late.
        filter: From the training wavelet to the recorded one. Its middle tap has no delay.
        reversed: The traces whose polarity was turned back.
        dead: The traces that hold no signal, and were left out.
        wild: The traces that nothing explains, and were left out.
    """

    scale: Float[Array, "*batch"]
    source_gains: Float[Array, "*batch sources"]
    receiver_gains: Float[Array, "*batch spreads receivers"]
    shifts: Float[Array, "*batch sources"]
    filter: Float[Array, "*batch taps"]
    reversed: Bool[Array, "*batch sources receivers"]
    dead: Bool[Array, "*batch sources receivers"]
    wild: Bool[Array, "*batch sources receivers"]


def harm_left(found: Nuisance, noise: Float[Array, " batch"]) -> Float[Array, " batch"]:
    """As a level of noise. A pair that trained on noise errs by this, and hardly by the noise."""
    changes = found.source_gains - 1, found.receiver_gains - 1, found.shifts
    has_gains = jnp.concatenate([flatten(change) != 0 for change in changes], 1).any(axis=1)
    has_wavelet = jnp.count_nonzero(found.filter, axis=1) > 1
    return 0.02 + 0.15 * has_gains + 0.03 * has_wavelet + 0.03 * noise
