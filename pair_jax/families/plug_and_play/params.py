"""The plug-and-play pair's parameters."""

from jaxtyping import Array, UInt8

from pair_jax.core.observations import NEEDS_PHYSICS
from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.record import Record


class PlugAndPlayParams(Record):
    """``physics`` is never saved as it is. In a run, ``program`` stands for it."""

    network: Variables
    physics: LinearMap | None = None
    program: UInt8[Array, " bytes"] | None = None

    @property
    def operator(self) -> LinearMap:
        if self.physics is None:
            raise ValueError(NEEDS_PHYSICS)
        return self.physics
