"""The size-free pair's parameters."""

from pair_jax.core.observations import NEEDS_PHYSICS
from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.record import Record


class SizeFreeParams(Record):
    """The two networks, each stacked by round.

    ``levels`` is the physics at each resolution, finest first. It is never saved.
    """

    coarse: Variables
    fine: Variables
    levels: tuple[Operator, ...] | None = None

    @property
    def operators(self) -> tuple[Operator, ...]:
        if self.levels is None:
            raise ValueError(NEEDS_PHYSICS)
        return self.levels
