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
from pair_jax.trust.harm import harm_in_entries, harm_in_views
from pair_jax.trust.intervals import COVERAGE, LEVELS
from pair_jax.trust.scores import CAUSES, THRESHOLD, Conditions, Reference, Scores, strangeness

AIR = 0.1
"""Of the typical value: a pixel at or below it is background."""
_SIDE = 128  # pixels along a side, at which objects are compared
_BINS = 12
_NEIGHBOURS = 3


class ImageCalibration(Calibration):
    """Learned from simulated measurements of the images set aside.

    Attributes:
        slopes: From a pixel's features to the log of its 90% interval's half width.
        widths: The intervals' width at each of `intervals.LEVELS`, over their width at 90%.
        error_factor: From the norm of the half widths to that of the error.
        descriptors: The `descriptor` of some training images. A model for any object has none, and
            no ``reference``, so that it finds nothing novel.
    """

    slopes: Float[Array, " features"]
    widths: Float[Array, " levels"]
    error_factor: Scalar
    descriptors: Float[Array, "examples bins"] | None = None
    reference: Reference | None = None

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

    @staticmethod
    def picture(x: Unknowns) -> Float[Array, "batch height width"]:
        """What is compared with the examples. Of a cone beam's volume, the fullest slice."""
        if x.ndim == 3:
            return x
        return jax.vmap(lambda volume: volume[jnp.abs(volume).sum(axis=(1, 2)).argmax()])(x)

    def judge(self, model: Pair, result: Result, y: Data, mask: Masks) -> Verdict:
        has_views = model.architecture.unit_axis(model) is not None
        judge = jax.tree_util.Partial(_JUDGES[has_views], self)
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
    descriptors: Float[Array, "examples features"] | None,
    x: Unknowns,
    completed: Data,
    mask: Masks,
    deviation: Data,
) -> tuple[Scores, Conditions]:
    """As in `trust.scores`, but only novelty is judged by examples. The others are 0."""
    nearest = jnp.ones(len(x), x.dtype)
    if descriptors is not None:
        squares = jnp.sum((jax.vmap(descriptor)(x)[:, None] - descriptors) ** 2, axis=-1)
        nearest = -jax.lax.top_k(-squares, min(_NEIGHBOURS, len(descriptors)))[0].mean(axis=1)
    completed, mask, deviation = map(flatten, (completed, mask, deviation))
    size = jnp.abs(completed).max(axis=1, keepdims=True) + jnp.finfo(completed.dtype).tiny
    level = jnp.log(jnp.hypot(deviation / size, 0.005)).mean(axis=1, where=mask)
    share = mask.mean(axis=1, dtype=level.dtype)
    values = jnp.pad(jnp.log(nearest + 1e-4)[:, None] / 2, [(0, 0), (0, len(CAUSES) - 1)])
    return values, jnp.stack([jnp.ones_like(share), jnp.log(share + 0.01), level], 1)


@functools.partial(jax.jit, static_argnames="has_views")
def _judge(
    known: ImageCalibration,
    x: Unknowns,
    completed: Data,
    y: Data,
    mask: Masks,
    deviation: Data,
    *,
    has_views: bool,
) -> Verdict:
    harm = jax.vmap(harm_in_views if has_views else harm_in_entries)(y, completed, mask, deviation)
    zero = jnp.zeros_like(harm.erasure)
    novelty, familiar = zero, zero + 1
    if known.reference is not None:
        values, conditions = image_scores(
            known.descriptors, known.picture(x), completed, mask, deviation
        )
        novelty, familiar = values[:, 0], strangeness(known.reference, values, conditions)[1][:, 0]
    inconsistent, misaligned, erased = (THRESHOLD**score**2 for score in harm)
    each = jnp.stack([familiar, inconsistent, zero + 1, misaligned, erased], axis=1)
    p_value = jnp.where(jnp.isfinite(flatten(x)).all(axis=1), each.min(axis=1), jnp.nan)
    # A later cause brings the earlier ones with it, and says more.
    named = jnp.max(jnp.arange(each.shape[1]) * (each < THRESHOLD), axis=1)
    cause = jnp.where(p_value < THRESHOLD, named, each.argmin(axis=1))
    return Verdict({"novelty": novelty, "size": zero, **harm._asdict()}, p_value, cause)


_JUDGES = [functools.partial(_judge, has_views=has_views) for has_views in (False, True)]
