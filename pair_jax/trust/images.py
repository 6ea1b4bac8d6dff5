"""The calibration of families that take images of any size: intervals, and what is familiar."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pair_jax.core.pair import Calibration, Pair, Verdict
from pair_jax.core.result import Result
from pair_jax.numerics.arrays import (
    Data,
    HostUnknowns,
    Masks,
    PerSample,
    Scalar,
    Unknowns,
    flatten,
    per_sample,
    root_mean_square,
)
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.differences import differences
from pair_jax.numerics.least_squares import Image, typical_value
from pair_jax.trust.intervals import COVERAGE, LEVELS
from pair_jax.trust.scores import CAUSES, Conditions, Reference, Scores, p_values

AIR = 0.1
"""Of the typical value: a pixel at or below it is background."""
_SIDE = 128  # pixels along a side, at which objects are compared
_BINS = 12
_NEIGHBOURS = 3
_PATCH = 4  # entries along each axis, over which white noise averages out


class ImageCalibration(Calibration):
    """Learned from simulated measurements of the images set aside.

    Attributes:
        slopes: From a pixel's features to the log of its 90% interval's half width.
        widths: The intervals' width at each of `intervals.LEVELS`, over their width at 90%.
        error_factor: From the norm of the half widths to that of the error.
        descriptors: The `descriptor` of some training images.
    """

    slopes: Float[Array, " features"]
    widths: Float[Array, " levels"]
    error_factor: Scalar
    descriptors: Float[Array, "examples bins"]
    reference: Reference

    @property
    def gap_axis(self) -> int:
        return 1

    def inside(self, x: HostUnknowns) -> Bool[np.ndarray, "batch ..."]:
        return np.stack([image > AIR * float(scale_of(image)) for image in x])

    def relative_widths(self) -> Float[np.ndarray, " levels"]:
        return np.asarray(self.widths / self.widths[LEVELS.index(COVERAGE)])

    def around(
        self, result: Result, unit: PerSample, features: Float[Array, "batch ..."]
    ) -> Result:
        """A batch with its intervals and its predicted error, from features of ``x / unit``.

        In a volume, each slice may have a ``unit`` of its own.
        """
        unit = unit.reshape(unit.shape + (1,) * (result.x.ndim - unit.ndim))
        half = unit * jnp.exp(jnp.sum(features * self.slopes, axis=-1))
        size = per_sample(flatten(unit).max(axis=1), half)  # whose squares cannot overflow
        error = (
            self.error_factor * root_mean_square(half / size) / root_mean_square(result.x / size)
        )
        return result.replace(lower=result.x - half, upper=result.x + half, error=error)

    def judge(self, model: Pair, result: Result, y: Data, mask: Masks) -> Verdict:
        judge = functools.partial(_judge, self)
        return in_batches(judge, result.x, result.y, y, mask, result.deviation, size=1)


@jax.jit
def scale_of(x: Image) -> Scalar:
    """The typical value of an image in any units."""
    small = jax.image.resize(jnp.maximum(x, 0), (64, 64), "linear")
    largest = small.max() + jnp.finfo(small.dtype).tiny
    return largest * typical_value(small / largest)


@jax.jit
def descriptor(x: Image) -> Float[Array, " features"]:
    """The roots of an object's histograms of values and of slopes, whatever its size and pose."""
    small = jax.image.resize(x / scale_of(x), (_SIDE, _SIDE), "linear")
    blurred = jax.image.resize(jax.image.resize(small, (12, 12), "linear"), small.shape, "linear")
    near = jnp.clip(5 * blurred - 0.5, 0, 1) + 1e-6
    places = small / 2.2, jnp.log1p(jnp.hypot(*differences(small)) / 0.04) / 3
    bins = jnp.linspace(0, 1, _BINS)[:, None, None]
    hats = [jnp.maximum(1 - (_BINS - 1) * jnp.abs(jnp.clip(p, 0, 1) - bins), 0) for p in places]
    return jnp.sqrt(jnp.sum(jnp.concatenate(hats) * near, axis=(1, 2)) / near.sum())


@jax.jit
def image_scores(
    descriptors: Float[Array, "examples features"],
    x: Unknowns,
    completed: Data,
    y: Data,
    mask: Masks,
    deviation: Data,
) -> tuple[Scores, Conditions]:
    """As in `trust.scores`. No size is strange, as the pair finds the scale of its data."""
    squares = jnp.sum((jax.vmap(descriptor)(x)[:, None] - descriptors) ** 2, axis=-1)
    nearest = -jax.lax.top_k(-squares, min(_NEIGHBOURS, len(descriptors)))[0].mean(axis=1)

    size = flatten(jnp.abs(completed)).max(axis=1)[:, None, None] + jnp.finfo(y.dtype).tiny
    noise = jnp.hypot(deviation / size, 0.005)
    residual = jnp.where(mask, (y - completed) / size / noise, 0)
    window = (1, _PATCH, _PATCH)
    sums, counts = (
        jax.lax.reduce_window(values, 0.0, jax.lax.add, window, window, "SAME")
        for values in (residual, mask.astype(y.dtype))
    )
    smooth = flatten(sums**2).sum(axis=1) / jnp.maximum(flatten(counts).sum(axis=1), 1)
    inconsistency = jnp.log(smooth + 0.5) / 2

    share = flatten(mask).mean(axis=1, dtype=y.dtype)
    level = jnp.log(noise).mean(axis=(1, 2), where=mask)
    values = jnp.log(nearest + 1e-4) / 2, inconsistency, jnp.zeros_like(share)
    return jnp.stack(values, 1), jnp.stack([jnp.ones_like(share), jnp.log(share + 0.01), level], 1)


@jax.jit
def _judge(
    known: ImageCalibration, x: Unknowns, completed: Data, y: Data, mask: Masks, deviation: Data
) -> Verdict:
    if x.ndim == 4:  # A cone beam is judged by its fullest slice and its fullest row.
        row = jnp.abs(y[0]).sum(axis=(1, 2)).argmax()
        x = x[:, jnp.abs(x[0]).sum(axis=(1, 2)).argmax()]  # type: ignore[index]
        completed, y, mask, deviation = (
            jnp.asarray(a)[:, row] for a in (completed, y, mask, deviation)
        )
    values, conditions = image_scores(known.descriptors, x, completed, y, mask, deviation)
    named = dict(zip(CAUSES, values.T, strict=True))
    return Verdict(named, *p_values(known.reference, values, conditions))
