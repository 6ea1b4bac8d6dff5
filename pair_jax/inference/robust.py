"""Finding corrupt entries that nobody marked, from the residuals of a fit.

The misfit is a skipped mean: an entry counts in full or, past a threshold, not at all. A slice,
such as a detector's row or a view, is dropped whole if it is stuck, one-sided or too noisy.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from pair_jax.layers.grid import SHORTEST_AXIS
from pair_jax.numerics.arrays import Data, Masks, Scalar, flatten, per_sample

_ROUNDS = 16
THRESHOLD = 4.5
"""In deviations of the noise: an entry that lies further off is corrupt."""
_SLICE_SCATTER = 2.5  # times the noise variance
_SLICE_OFFSET = 0.4  # noise deviations: the fit absorbs most of a detector's offset, as a ring

_State = tuple[Data, Masks, Masks]


def find_corrupt(
    predict: Callable[[Data], Data],
    y: Data,
    mask: Masks,
    usual: Data,
    least_noise: Scalar,
    relative: Data | float = 1.0,
) -> Masks:
    """The measured entries to distrust, for a model whose fit is cheap.

    Distrusted entries are replaced by the model's prediction, which needs no new factorisation, and
    the model is fitted again. The threshold starts wide and narrows to the noise, so that a poor
    early fit condemns nothing for good.

    Args:
        predict: Fits the model to a batch of data, and returns the data that the fit predicts.
        y: Normalised data.
        usual: A first guess at them, such as the training mean.
        least_noise: The model's own error, below which no residual is suspicious.
        relative: Each entry's noise over that of a typical one.
    """

    def refit(index: Array, state: _State) -> _State:
        prediction, slices, _ = state
        residual = jnp.where(mask, y - prediction, 0)
        noise = jnp.maximum(relative * _clipped_deviation(residual / relative, mask), least_noise)
        threshold = jnp.maximum(THRESHOLD * noise, 4 * 0.6**index)
        wild = jnp.abs(residual) > threshold
        # A slice is judged only once the fit has settled, and by its bulk and not its outliers.
        scores = jnp.clip(residual / noise, -THRESHOLD, THRESHOLD)
        slices |= _worst_slices(scores, mask & ~slices, reach=None) & (index >= 5)
        slices |= _whole_slices(constant & (jnp.abs(residual) > noise / 2), mask)
        distrusted = mask & (wild | slices)
        # Early on, wild entries still pull a little: the sample may just be unusual.
        pull = jnp.where(index < 4, jnp.clip(residual, -threshold, threshold), 0)
        filled = prediction + jnp.where(slices, 0, jnp.where(wild, pull, residual))
        return predict(filled), slices, distrusted

    constant, nothing = constant_slices(y, mask), jnp.zeros_like(mask)
    start = jnp.broadcast_to(usual, y.shape), nothing, nothing
    return jax.lax.fori_loop(0, _ROUNDS, refit, start)[2]


def unexplained(y: Data, mask: Masks, predicted: Data, deviation: Data, *, slices: bool) -> Masks:
    """The entries that one costly fit does not explain and, if asked, whole ``slices`` too."""
    scores = jnp.where(mask, (y - predicted) / deviation, 0)
    scores /= jnp.maximum(_clipped_deviation(scores, mask), 1)
    found = wild = jnp.abs(scores) > THRESHOLD
    if slices:
        found |= _worst_slices(scores, mask & ~wild, reach=1) | _whole_slices(wild, mask)
        found |= _whole_slices(constant_slices(y, mask) & (jnp.abs(scores) > 1), mask)
    return mask & found


def _clipped_deviation(residual: Data, mask: Masks) -> Array:
    """A standard deviation that ignores outliers, by clipping ever tighter: cheaper than a sort."""
    size, count = flatten(jnp.abs(residual)), jnp.maximum(flatten(mask).sum(axis=1), 1)
    deviation = jnp.ones(len(size), size.dtype)
    for _ in range(5):
        deviation = 1.28 * jnp.minimum(size, 2 * deviation[:, None]).sum(axis=1) / count
    return per_sample(deviation, residual)


def _slice_axes(batch: Data) -> list[tuple[int, ...]]:
    """For each axis whose slices are long enough to judge, the axes that lie within a slice."""
    axes = range(1, batch.ndim)
    long = [axis for axis in axes if batch.shape[axis] >= SHORTEST_AXIS]
    return [tuple(a for a in axes if a != axis) for axis in long if len(long) > 1]


def constant_slices(y: Data, mask: Masks) -> Masks:
    found = jnp.zeros_like(mask)
    for within in _slice_axes(y):
        low = jnp.where(mask, y, jnp.inf).min(within, keepdims=True)
        high = jnp.where(mask, y, -jnp.inf).max(within, keepdims=True)
        found |= (low == high) & (mask.sum(within, keepdims=True) >= SHORTEST_AXIS)
    return found & mask


def _whole_slices(entries: Masks, mask: Masks) -> Masks:
    """The slices in which over a third of the measured entries are among ``entries``."""
    found = jnp.zeros_like(mask)
    for within in _slice_axes(mask):
        found |= 3 * entries.sum(within, keepdims=True) > mask.sum(within, keepdims=True)
    return found


def _worst_slices(scores: Data, mask: Masks, reach: int | None) -> Masks:
    """A bad slice spoils the fit of others, so only the worst counts, within any ``reach``."""
    found = jnp.zeros_like(mask)
    for within in _slice_axes(mask):
        count = jnp.maximum(mask.sum(within, keepdims=True), 1)
        offset, scatter = (
            jnp.where(mask, scores**power, 0).sum(within, keepdims=True) / count for power in (1, 2)
        )
        # Each limit leaves room for chance, which matters in a slice with few entries.
        excess = jnp.maximum(
            offset**2 / (_SLICE_OFFSET**2 + 16 / count),
            scatter / (_SLICE_SCATTER + 6 * jnp.sqrt(2 / count)),
        )
        if reach is None:
            worst = flatten(excess).max(axis=1, keepdims=True)
        else:  # Bad slices often come side by side, and few fits can be afforded.
            window = (1, 2 * reach + 1)
            worst = 0.7 * jax.lax.reduce_window(
                flatten(excess), 0.0, jax.lax.max, window, (1, 1), "SAME"
            )
        found |= (excess > 1) & (flatten(excess) >= worst).reshape(excess.shape)
    return found
