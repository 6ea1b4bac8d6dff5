"""The plug-and-play pair's parameters."""

from jaxtyping import Array, UInt8

from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.record import Record


class DenoisingParams(Record):
    """``physics`` is never saved as it is. In a run, ``program`` stands for it.

    Only the general model has a ``finisher``, which ends the solve of a volume from line integrals.
    """

    network: Variables
    finisher: Variables | None = None
    physics: LinearMap | None = None
    program: UInt8[Array, " bytes"] | None = None
