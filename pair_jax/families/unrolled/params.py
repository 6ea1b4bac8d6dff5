"""The size-free pair's parameters."""

from pair_jax.core.observations import NEEDS_PHYSICS
from pair_jax.ct.cone import ConeProjector
from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.operators import Linear, Operator
from pair_jax.numerics.record import Record


class SizeFreeParams(Record):
    """The three networks, each stacked by round.

    ``levels`` is the physics at each resolution, finest first. For a ``cone`` it is that of the
    orbit's plane. Neither is ever saved.
    """

    coarse: Variables
    fine: Variables
    volume: Variables
    levels: tuple[Operator, ...] | None = None
    cone: ConeProjector | None = None

    @property
    def physics(self) -> Linear:
        return self.cone or self.operators[0]

    @property
    def operators(self) -> tuple[Operator, ...]:
        if self.levels is None:
            raise ValueError(NEEDS_PHYSICS)
        return self.levels
