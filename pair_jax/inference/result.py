"""What inference returns."""

import enum

import jax.numpy as jnp
from flax import struct

from pair_jax.numerics.arrays import Array, flatten, per_sample, root_mean_square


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
    """The answer of `lsi` or `mlsi`, in the user's units, with a batch axis if the data had one.

    Attributes:
        x: The estimate of the unknown.
        y: The completed data.
        z: The latent that was found.
        misfit: ``‖P y − y_sub‖ / ‖y_sub‖`` over the trusted, measured entries.
        noise: The noise level that was given or estimated, relative to the norm of ``y``.
        status: A `Status` code.
        distrusted: With ``robust=True``, the measured entries that were set aside as corrupt.
        samples: With ``samples=``, the ensemble's estimates, along the axis after the batch's.
        y_samples: Their completed data.
        lower: With ``samples=`` and a calibrated model, the lower end of each 90% interval.
        upper: Their upper end.
        error: With them, the predicted ``‖x̂ − x‖ / ‖x‖``.
        deviation: The noise of each measured entry, where it was given or found to vary.
    """

    x: Array
    y: Array
    z: Array
    misfit: Array
    noise: Array
    status: Array
    distrusted: Array | None = None
    samples: Array | None = None
    y_samples: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    error: Array | None = None
    deviation: Array | None = None

    @property
    def ok(self) -> Array:
        """Which samples have an estimate."""
        return jnp.less(self.status, int(Status.NO_DATA))

    @property
    def mean(self) -> Array | None:
        """Of ``samples``."""
        return None if self.samples is None else self.samples.mean(self.status.ndim)

    @property
    def std(self) -> Array | None:
        """Of ``samples``. It shows where the estimate is unsure; the intervals say by how much."""
        return None if self.samples is None else self.samples.std(self.status.ndim)

    @property
    def y_mean(self) -> Array | None:
        return None if self.y_samples is None else self.y_samples.mean(self.status.ndim)

    @property
    def y_std(self) -> Array | None:
        return None if self.y_samples is None else self.y_samples.std(self.status.ndim)


def conclude(
    x: Array,
    y: Array,
    z: Array,
    status: Array,
    observed: tuple[Array, Array, Array],
    scale: Array,
    level: Array | None = None,
) -> Result:
    """Score a batch against the observed values, mask and infinities, and blank what failed."""
    values, mask, infinite = observed
    residual = root_mean_square(jnp.where(mask, y - values, 0) / scale)
    misfit = residual / jnp.maximum(root_mean_square(values / scale), 1e-12)
    if level is None:
        deviation = residual / jnp.sqrt(flatten(mask).mean(axis=1, dtype=z.dtype))
        level = deviation / jnp.maximum(root_mean_square(y / scale), 1e-12)
    overflow = ~flatten(jnp.isfinite(x)).all(axis=1) | ~jnp.isfinite(residual)
    status = jnp.select(
        [infinite, ~flatten(mask).any(axis=1), overflow],
        [Status.NOT_FINITE, Status.NO_DATA, Status.NOT_FINITE],
        status,
    ).astype(jnp.int32)
    x, y, z, misfit, level = (
        jnp.where(per_sample(status < int(Status.NO_DATA), array), array, jnp.nan)
        for array in (x, y, z, misfit, level)
    )
    return Result(x, y, z, misfit, level, status)
