"""Estimating noise from the data that it lies on.

Differences of a high order keep the noise and little of a smooth signal. Noise that varies is a
polyline of its log-variance in the signal, which is level for white noise and straight for the logs
of photon counts.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact

from pair_jax.numerics.arrays import AnyArray, Entries, Mask, Scalar, matmul
from pair_jax.numerics.batching import namespace

_MAD = 1.4826  # a normal distribution's deviation over its median absolute value
_KNOTS = 10
_EDGE_ORDER = 6  # of the differences that tell edges from noise
_SPAN = 5  # entries in a fourth difference
_LOG_BIAS = 1.2704  # −E[log n²], for a standard normal n
_STIFFNESS = 300.0  # as many entries as it takes to bend the line
_FEWEST = 64  # differences along an axis, for it to count
_LEAST, _UNKNOWN = 1e-4, 0.02  # of the signal's size
_RUN, _QUIET = 32, 0.25  # entries; the share of the runs
_MOST_MISS = 2.5  # times the residual: a larger miss is the prior's, and not noise
_QUIET_BIAS = 0.86  # that quantile of a run's root mean square, for noise alone


def mad(values: ArrayLike, order: int = 0, axis: int = -1) -> float:
    """The deviation of white noise, from the median size of its differences of this ``order``.

    Outliers and edges hardly move it. NaN is left out, and with nothing left it is NaN.

    >>> round(mad(np.random.default_rng(0).normal(np.arange(9000), 0.1), 2), 2)
    0.1
    """
    sizes = np.abs(np.diff(np.asarray(values), order, axis))
    sizes = sizes[~np.isnan(sizes)]
    return _MAD * float(np.median(sizes)) / _gain(order) if sizes.size else math.nan


def roughness(y: Entries, order: int, axis: int) -> Scalar:
    """The deviation of white noise that is as rough as ``y``, edges included. NaN is left out."""
    return jnp.sqrt(jnp.nanmean(jnp.diff(y, order, axis) ** 2)) / _gain(order)


def edge_error(y: Entries, deviation: Float[Array, "*data"]) -> Scalar:
    """The white noise that would be as rough across the detector as the signal's edges are."""
    known = jnp.where(jnp.isfinite(deviation), y, jnp.nan)
    axes = [axis for axis, side in enumerate(y.shape[:-1]) if side > _EDGE_ORDER]
    squares = jnp.array([roughness(known, _EDGE_ORDER, axis) ** 2 for axis in axes])
    noise = jnp.mean(deviation**2, where=jnp.isfinite(deviation))
    excess = jnp.nanmean(squares) - noise
    return jnp.sqrt(jnp.maximum(jnp.nan_to_num(excess), 1e-20))


def _gain(order: int) -> float:
    """By how much differences of this order magnify white noise."""
    return math.sqrt(math.comb(2 * order, order))


def estimate_deviation(
    y: Float[Array, "*data"], mask: Bool[Array, "*data"], at: Float[Array, "*data"] | None = None
) -> Float[Array, "*data"]:
    """For one sample, along whichever axis its signal is smoother.

    ``at`` is the signal whose noise is wanted, if the data themselves are in doubt.

    Examples:
        >>> signal = np.linspace(0, 4, 200)[:, None] * np.ones(200)
        >>> y = np.random.default_rng(0).normal(signal, 0.01 * np.exp(signal / 2))
        >>> found = estimate_deviation(y, np.ones(y.shape, bool))
        >>> [round(float(found[row].mean()), 2) for row in (0, 199)]
        [0.01, 0.07]
    """
    y = jnp.where(mask, y, 0)
    largest = jnp.abs(y).max() + jnp.finfo(y.dtype).tiny
    size = largest * jnp.sqrt(jnp.sum((y / largest) ** 2) / jnp.maximum(mask.sum(), 1))
    y, at = (values / jnp.where(size > 0, size, 1) for values in (y, y if at is None else at))
    # Wild entries must not stretch the knots.
    low = jnp.maximum(jnp.min(y, where=mask, initial=jnp.inf), -5)
    high = jnp.minimum(jnp.max(y, where=mask, initial=-jnp.inf), 5)

    def place(signal: Array) -> Array:
        return jnp.clip((signal - low) / jnp.maximum(high - low, 1e-6), 0, 1) * (_KNOTS - 1)

    knots = jnp.full(_KNOTS, jnp.inf, y.dtype)
    for axis in range(y.ndim):
        if y.shape[axis] >= _SPAN:
            values, measured = (_neighbours(array, axis) for array in (y, mask))
            signal = (values[0] + values[4] + 4 * (values[1] + values[3]) + 6 * values[2]) / 16
            rough = jnp.diff(y, 4, axis) / _gain(4)
            # A run of equal values is saturated, or was filled in, and says nothing of noise.
            usable = jnp.all(jnp.stack(measured), axis=0) & (jnp.abs(rough) > 1e-7)
            knots = jnp.minimum(knots, _log_variances(place(signal), rough, usable))
    knots = jnp.where(jnp.isfinite(knots), knots, 2 * np.log(_UNKNOWN))
    # Where counts run out they vary less, and yet are worth no more.
    knots = knots.at[_KNOTS // 2 :].set(jax.lax.cummax(knots[_KNOTS // 2 :]))
    log_variance = sum(knots[k] * _hat(place(at), k) for k in range(_KNOTS))
    return size * jnp.clip(jnp.exp(log_variance / 2), _LEAST, 10)


def white_deviation(y: Inexact[Array, "*data"], mask: Bool[Array, "*data"]) -> Float[Array, ""]:
    """An upper estimate of white noise in each part, from the quietest runs of measured entries.

    Examples:
        >>> y = np.random.default_rng(0).normal(np.linspace(0, 9, 9000), 0.1)
        >>> round(float(white_deviation(y, np.arange(9000) % 3 == 0)), 2)
        0.1
    """
    y = jnp.asarray(y)
    largest, length = jnp.abs(y).max() + 1e-30, min(_RUN, y.size)
    places = jnp.where(mask.ravel(), jnp.cumsum(mask.ravel()) - 1, y.size)
    packed = jnp.full(y.size, jnp.nan, y.dtype).at[places].set(y.ravel() / largest, mode="drop")
    runs = packed[: y.size // length * length].reshape(-1, length)
    squares = jnp.mean(jnp.abs(jnp.diff(runs, 2)) ** 2, axis=1) / (6 + 6 * jnp.iscomplexobj(y))
    # A run of equal values was filled in, and says nothing of noise.
    quiet = jnp.nanquantile(jnp.where(squares > 1e-14, squares, jnp.nan), _QUIET) ** 0.5
    return largest * jnp.nan_to_num(quiet / _QUIET_BIAS, nan=_LEAST)


def typical_size(misses: AnyArray, chosen: AnyArray) -> AnyArray:
    """The deviation of the ``chosen`` along the last axis, which a few wild ones hardly move.

    They are to be near 1, as the result is never much below 0.02.
    """
    xp = namespace(misses, chosen)
    logs = xp.log(xp.where(chosen, xp.minimum(xp.abs(misses), 1e18) ** 2 + 1e-4, 1))
    count = xp.maximum(xp.count_nonzero(chosen, axis=-1).astype(logs.dtype), 1)
    return xp.exp((logs.sum(axis=-1) / count + _LOG_BIAS) / 2)


def level_between(misses: AnyArray, fitted: AnyArray, left_out: AnyArray) -> AnyArray:
    """The noise in ``misses``, of which only some entries were ``fitted``.

    A fit of leverage h leaves 1 − h of the noise's variance in its residuals, and misses what it
    did not see by 1 / (1 − h) of it. So the noise is their geometric mean (Wahba, Spline Models for
    Observational Data, 1990). Far larger misses only show that the prior cannot fill a gap.
    """
    inside, outside = (typical_size(misses, some) for some in (fitted, left_out))
    return (inside * namespace(inside, outside).minimum(outside, _MOST_MISS * inside)) ** 0.5


def residual_deviation(signal: Entries, residual: Entries, freedom: Entries, mask: Mask) -> Entries:
    """The noise of one flat sample, from what a fitted ``signal`` leaves of it.

    Args:
        freedom: The share of each entry's variance that the fit leaves in its ``residual``.
    """
    low = jnp.min(signal, where=mask, initial=jnp.inf)
    span = jnp.max(signal, where=mask, initial=-jnp.inf) - low
    places = jnp.where(mask.any(), jnp.clip((signal - low) / (span + 1e-6), 0, 1), 0) * (_KNOTS - 1)
    hats = _hat(places, jnp.arange(_KNOTS)[:, None])
    counts = jnp.maximum(matmul(hats, mask * freedom), 0.02 * matmul(hats, 1.0 * mask)) + 1e-3
    squares = mask * (residual**2 + 1e-8)

    def improve(_: Array, knots: Array) -> Array:
        found = matmul(hats, squares * jnp.exp(-matmul(knots, hats))) + 1e-3
        return _polyline(jnp.diag(counts), counts * (knots + jnp.log(found / counts)))

    knots = jax.lax.fori_loop(0, 4, improve, jnp.zeros(_KNOTS, signal.dtype))
    return jnp.exp(matmul(knots, hats) / 2)


def _neighbours(array: Array, axis: int) -> list[Array]:
    count = array.shape[axis] - _SPAN + 1
    return [jax.lax.slice_in_dim(array, k, k + count, axis=axis) for k in range(_SPAN)]


def _hat(places: Array, knot: Array | int) -> Array:
    return jnp.maximum(1 - jnp.abs(places - knot), 0)


def _log_variances(places: Array, rough: Array, usable: Array) -> Float[Array, " knots"]:
    """Edges and wild entries move the mean of a log little. Infinite if too few are usable."""
    hats = _hat(places.ravel(), jnp.arange(_KNOTS)[:, None]) * usable.ravel()
    logs = jnp.log(jnp.where(usable, rough**2, 1).ravel()) + _LOG_BIAS
    knots = _polyline(matmul(hats, hats.T), matmul(hats, logs))
    return jnp.where(usable.sum() >= _FEWEST, knots, jnp.inf)


def _polyline(
    normal: Float[Array, "knots knots"], rhs: Float[Array, " knots"]
) -> Float[Array, " knots"]:
    """The solution of these normal equations, with a penalty on its bends."""
    bends, slopes = (np.diff(np.eye(_KNOTS), order, axis=0) for order in (2, 1))
    penalty = (_STIFFNESS * bends.T @ bends + slopes.T @ slopes).astype(rhs.dtype)
    return jnp.linalg.solve(normal + penalty, rhs)
