"""Corrupt entries of one sample: first by their neighbours, and then by a reconstruction."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Entries = Float[Array, "rays views"]
Mask = Bool[Array, "rays views"]

_ENTRY_THRESHOLD = 5.0  # noise deviations
_LINE_SCATTER = 2.5  # times the noise variance
_LINE_OFFSET = 0.4  # noise deviations: the fit absorbs most of a detector's offset, as a ring
_EDGE_ERROR = 0.2  # of the step between two rays: what a grid of pixels cannot model
_SHORTEST_LINE = 8
_NEIGHBOURS = [(i, j) for i in (-2, -1, 0, 1, 2) for j in (-1, 0, 1) if 0 < abs(i) + abs(j) <= 2]


def stray(y: Entries, mask: Mask, noise_at: Callable[[Entries], Entries]) -> Mask:
    """Entries that lie far from their neighbours, and stuck lines. Both would ruin a first fit."""
    padded = jnp.pad(jnp.where(mask, y, jnp.nan), 2, constant_values=jnp.nan)
    around = jnp.stack([jnp.roll(padded, shift, (0, 1))[2:-2, 2:-2] for shift in _NEIGHBOURS], -1)
    low, middle, high = jnp.nanquantile(around, jnp.array([0.3, 0.5, 0.7]), axis=-1)
    wild = jnp.abs(y - middle) > _ENTRY_THRESHOLD * noise_at(middle) + 3 * (high - low)
    return mask & (wild | _stuck(y, mask))


def corrupt(y: Entries, mask: Mask, predicted: Entries, deviation: Entries) -> Mask:
    """Entries, and whole rays or views, that a reconstruction does not explain."""
    edges = _EDGE_ERROR * jnp.abs(jnp.gradient(predicted, axis=0))  # type: ignore[arg-type]
    allowed = jnp.hypot(deviation, edges) + 1e-4 * jnp.abs(predicted).max()
    scores = jnp.where(mask, (y - predicted) / allowed, 0)
    spread = jnp.ones((), y.dtype)
    for _ in range(4):  # clipping ever tighter ignores outliers, and is cheaper than a sort
        spread = jnp.maximum(1.28 * jnp.mean(jnp.minimum(abs(scores), 2 * spread), where=mask), 1)
    scores /= spread
    wild = jnp.abs(scores) > _ENTRY_THRESHOLD
    bulk = jnp.where(wild, 0, scores)
    lines = [_bad_lines(bulk, wild, mask, axis) for axis in (0, 1)]
    return mask & (wild | lines[0] | lines[1] | _stuck(y, mask) & _mostly(abs(scores) > 1, mask))


def _stuck(y: Entries, mask: Mask) -> Mask:
    """Rays or views that never change."""
    found = jnp.zeros_like(mask)
    for axis in (0, 1):
        low = jnp.min(y, axis, keepdims=True, where=mask, initial=jnp.inf)
        high = jnp.max(y, axis, keepdims=True, where=mask, initial=-jnp.inf)
        found |= (low == high) & (mask.sum(axis, keepdims=True) >= _SHORTEST_LINE)
    return found


def _mostly(entries: Mask, mask: Mask) -> Mask:
    rays, views = (jnp.mean(entries, axis, keepdims=True, where=mask) > 0.5 for axis in (1, 0))
    return rays | views


def _bad_lines(bulk: Entries, wild: Mask, mask: Mask, axis: int) -> Mask:
    """Only the worst of any three, as a bad line spoils the fit of its neighbours."""
    count = jnp.maximum((mask & ~wild).sum(axis), 1)
    offset, scatter = ((bulk**power).sum(axis) / count for power in (1, 2))
    # Each limit leaves room for chance, which matters in a line with few entries.
    excess = jnp.maximum(
        offset**2 / (_LINE_OFFSET**2 + 16 / count),
        scatter / (_LINE_SCATTER + 6 * jnp.sqrt(2 / count)),
    )
    worst = jax.lax.reduce_window(excess, 0.0, jax.lax.max, (3,), (1,), "SAME")
    bad = (excess > 1) & (excess >= 0.7 * worst) | (3 * wild.sum(axis) > mask.sum(axis))
    return jnp.expand_dims(bad, axis)
