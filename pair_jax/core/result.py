"""What inference returns."""

import enum

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Bool, Float, Int, PyTree

from pair_jax.numerics.arrays import (
    Array,
    Codes,
    Data,
    Flags,
    Latents,
    Masks,
    PerSample,
    Scalar,
    Unknowns,
    flatten,
    measured_mean,
    per_sample,
    root_mean_square,
)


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


class LeftOut(struct.PyTreeNode):
    """How well each sample was predicted where an eighth of its measurements were left out.

    The first three are relative to the norm of those measurements, and NaN if none could be spared.

    Attributes:
        error: The norm of the misses.
        classical: The same for FBP, for FDK or, under other physics, for smooth least squares. For
            a model of one geometry it is least squares under its examples' Gaussian. It is NaN for
            the paper's networks, and for FBP under ``jax.jit``.
        noise: The error that their noise alone would give, at the level that was chosen.
        factor: That level over the one that was stated, first estimated, or learned in training.
            A pair that can make no use of it keeps 1.
        widening: The factor on a size-free CT model's intervals, which is large if the answer moved
            far without those measurements. Elsewhere it is 1.
        pedestal: How far below 0 that model may go. It is 0 unless the classical method, which
            has no floor, predicted better, and a lower floor did too.
        untested: The share of the unknown that nothing measured comes near, so that no figure here
            speaks for it: the directions in a missing wedge, the detail under a blur, or the pixels
            deep in a hole. It is NaN for a model of one geometry.

    Examples:
        >>> import numpy as np, pair_jax as pj
        >>> model = pj.linear_pair(np.ones((40, 1)), np.eye(1), 1e-4 * np.eye(40))
        >>> bool(pj.lsi(model, np.linspace(0.99, 1.01, 40)).left_out.error < 0.01)
        True
    """

    error: Float[Array, "*batch"]
    classical: Float[Array, "*batch"]
    noise: Float[Array, "*batch"]
    factor: Float[Array, "*batch"]
    widening: Float[Array, "*batch"]
    pedestal: Float[Array, "*batch"]
    untested: Float[Array, "*batch"]


class Result(struct.PyTreeNode):
    """The answer of `lsi` or `mlsi`, in the user's units, with a batch axis if the data had one.

    Attributes:
        x: The estimate of the unknown.
        y: The completed data.
        z: The latent that was found.
        misfit: ``‖P y − y_sub‖ / ‖y_sub‖`` over the trusted, measured entries.
        noise: The noise level that was given or estimated, relative to the norm of ``y``.
        status: A `Status` code.
        distrusted: With ``robust=True`` or a nuisance, the measured entries that were set aside.
        samples: With ``samples=``, the ensemble's estimates, along the axis after the batch's.
        y_samples: Their completed data.
        lower: With ``samples=`` and a calibrated model, the lower end of each 90% interval.
        upper: Their upper end. For a complex unknown, each part has its own interval.
        error: With them, the predicted ``‖x̂ − x‖ / ‖x‖``.
        deviation: The noise of each measured entry, where it was given or estimated entry by entry.
        nuisance: For time traces, the `Nuisance` that was estimated. ``y`` includes it.
        left_out: Unless the noise was stated, how well it predicts what is `LeftOut`.
        probabilities: For an unknown of a few classes, that of each in ``model.support.classes``,
            along a last axis. ``x`` is then their mean.
        most_likely: With them, each entry's most probable class.

    Examples:
        >>> import numpy as np, pair_jax as pj
        >>> model = pj.linear_pair(np.eye(2), np.eye(2), np.eye(2))
        >>> result = pj.lsi(model, [[1, 2], [np.nan, np.nan]])
        >>> result.ok.tolist(), Status(int(result.status[1])).name
        ([True, False], 'NO_DATA')
    """

    x: Float[Array, "*unknown"]
    y: Float[Array, "*data"]
    z: Float[Array, "*batch latent"]
    misfit: Float[Array, "*batch"]
    noise: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    distrusted: Bool[Array, "*data"] | None = None
    samples: Float[Array, "*unknowns"] | None = None
    y_samples: Float[Array, "*completions"] | None = None
    lower: Float[Array, "*unknown"] | None = None
    upper: Float[Array, "*unknown"] | None = None
    error: Float[Array, "*batch"] | None = None
    deviation: Float[Array, "*data"] | None = None
    nuisance: PyTree = None
    left_out: LeftOut | None = None
    probabilities: Float[Array, "*chances"] | None = None
    most_likely: Float[Array, "*unknown"] | None = None

    @property
    def ok(self) -> Bool[Array, "*batch"]:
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
    x: Unknowns,
    y: Data,
    z: Latents,
    status: Codes,
    *,
    values: Data,
    mask: Masks,
    infinite: Flags,
    scale: Scalar,
    level: PerSample | None = None,
) -> Result:
    """Score a batch against the observed values, mask and infinities, and blank what failed."""
    misfit = misfit_of(y, values, mask, scale)
    level = noise_left(y, values, mask, scale) if level is None else level
    overflow = ~flatten(jnp.isfinite(x)).all(axis=1) | ~jnp.isfinite(misfit)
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


def misfit_of(y: Data, values: Data, mask: Masks, scale: Scalar) -> PerSample:
    residual = root_mean_square(jnp.where(mask, y - values, 0) / scale)
    return residual / jnp.maximum(root_mean_square(values / scale), 1e-12)


@jax.jit
def noise_left(y: Data, values: Data, mask: Masks, scale: Scalar) -> PerSample:
    """The noise level, if all that the completed data ``y`` leave of the ``values`` is noise."""
    residual = root_mean_square(jnp.where(mask, y - values, 0) / scale)
    deviation = residual / jnp.sqrt(flatten(mask).mean(axis=1, dtype=y.dtype))
    return deviation / jnp.maximum(root_mean_square(y / scale), 1e-12)


def with_deviation(result: Result, deviation: Data | None, mask: Masks, scale: Scalar) -> Result:
    """A batch with each entry's noise, if that is known, and the level that it amounts to."""
    if deviation is None:
        return result
    variance = measured_mean(jnp.minimum(deviation / scale, 1e15) ** 2, mask)
    level = jnp.sqrt(variance) / jnp.maximum(root_mean_square(result.y / scale), 1e-12)
    return result.replace(noise=level, deviation=deviation)
