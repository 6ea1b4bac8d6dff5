"""What inference returns."""

import enum

import jax.numpy as jnp
from flax import struct

from pair_jax.pair import Array


class Status(enum.IntEnum):
    """What happened to one sample. From `NO_DATA` on, its estimates are NaN."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    """The solver used all its iterations. For the paper's LSI this is the ordinary end."""
    STALLED = 2
    """The line search found no better point; the best one so far is returned."""
    NO_DATA = 3
    """Every entry was missing."""
    NOT_FINITE = 4
    """A measured entry was infinite, or the solution overflowed."""


class Result(struct.PyTreeNode):
    """The answer of LSI, in the user's units, with a batch axis if the data had one.

    Attributes:
        x: The estimate of the unknown.
        y: The completed data.
        z: The latent that ``y`` is decoded from.
        misfit: ``‖P y − y_sub‖ / ‖y_sub‖`` over the trusted, measured entries.
        noise: The noise level that was given or estimated, relative to the norm of ``y``.
        status: A `Status` code.
        distrusted: With ``robust=True``, the measured entries that were set aside as corrupt.
    """

    x: Array
    y: Array
    z: Array
    misfit: Array
    noise: Array
    status: Array
    distrusted: Array | None = None

    @property
    def ok(self) -> Array:
        """Which samples have an estimate."""
        return jnp.less(self.status, int(Status.NO_DATA))
