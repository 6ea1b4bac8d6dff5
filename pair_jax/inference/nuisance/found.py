"""How a recording differs from the training data."""

from flax import struct
from jaxtyping import Array, Bool, Float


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
