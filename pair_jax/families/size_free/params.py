"""The size-free pair's parameters."""

from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.record import Record


class SizeFreeParams(Record):
    """The two networks. ``levels`` is the physics at each resolution, and is never saved."""

    coarse: Variables
    fine: Variables
    levels: tuple[Operator, ...] | None = None
