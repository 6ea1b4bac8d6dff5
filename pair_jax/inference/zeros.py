"""Exact zeros in noisy data, which stand for what was never measured.

MRI files hold them where k-space was skipped, and the paper marks its gaps so. Noise leaves no
entry at exactly 0, unless the data are counts, are clipped, or have no noise.
"""

import logging

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Inexact

from pair_jax.numerics.arrays import Shape
from pair_jax.numerics.batching import is_traced

_FEWEST = 8  # zeros, and entries in a slice


def zeros_as_gaps(
    y: ArrayLike, shape: Shape, mask: ArrayLike | None = None, deviation: ArrayLike | None = None
) -> ArrayLike:
    """One sample or a batch, with NaN for such zeros.

    A mask says what is missing by itself, and so does a deviation for each entry.
    """
    is_stated = mask is not None or getattr(deviation, "shape", ())[-len(shape) :] == shape
    if is_stated or is_traced(y) or isinstance(y, np.ma.MaskedArray):
        return y
    values = np.asarray(y)
    if values.dtype.kind not in "iufc" or shape not in (values.shape, values.shape[1:]):
        return y
    if not values.size or not (gaps := filled_in(values.reshape(-1, *shape))).any():
        return y
    logging.getLogger("pair_jax").warning(
        "%s of the entries are exactly zero among noisy ones, and count as missing. A mask says "
        "otherwise.",
        f"{gaps.mean():.1%}",
    )
    return np.where(gaps.reshape(values.shape), np.nan, values)


def filled_in(batch: Inexact[np.ndarray, "batch ..."]) -> Bool[np.ndarray, "batch ..."]:
    """The zeros that are gaps. Each sample is judged by itself.

    >>> y = np.random.default_rng(0).normal(size=(1, 100)) * (np.arange(100) < 60)
    >>> int(filled_in(y).sum()), int(filled_in(np.maximum(y, 0)).sum())
    (40, 0)
    """
    zeros = batch == 0
    for index in np.flatnonzero(zeros.reshape(len(batch), -1).any(axis=1)):
        zeros[index] &= zeros[index].sum() >= _FEWEST and _are_gaps(batch[index], zeros[index])
    return zeros


def _are_gaps(y: np.ndarray, zeros: np.ndarray) -> bool:
    rest = y[~zeros & np.isfinite(y)]
    if rest.size < _FEWEST:
        return False
    sizes = np.abs(rest)
    # Counts and other quantised data repeat some other value about as often.
    repeats = max(np.unique(rest, return_counts=True)[1].max(), np.sum(sizes < 1.001 * sizes.min()))
    if zeros.sum() < 5 * repeats:
        return False
    if np.iscomplexobj(y) and rest.imag.any():
        return True
    # Whole views or lines: an object's own shadow would have a ragged edge.
    slices = (zeros | np.isnan(y)).reshape(-1, y.shape[-1])
    if len(slices) >= _FEWEST and not (zeros & ~slices.all(axis=0)).any():
        return True
    # A clean signal fades into its zeros.
    beside = np.zeros_like(zeros)
    for axis in range(y.ndim):
        beside |= np.roll(zeros, 1, axis) | np.roll(zeros, -1, axis)
    edge = np.abs(y[beside & ~zeros & np.isfinite(y)])
    is_abrupt = edge.size > 0 and np.quantile(edge, 0.25) > 1e-4 * sizes.max()
    # The slopes of a clean, even object change their sign too, but most of them are 0.
    return bool(is_abrupt and rest.size > 0.2 * y.size and _flickers(y.real))


def _flickers(y: np.ndarray) -> bool:
    """Whether some entries differ in sign from both neighbours, as only those of noise do."""
    shares = []
    for axis in range(y.ndim):
        signs = np.sign(np.nan_to_num(np.moveaxis(y, axis, 0)))
        sides = signs[:-2] * signs[1:-1], signs[2:] * signs[1:-1]
        if (triples := np.count_nonzero(sides[0] * sides[1])) >= _FEWEST:
            shares.append(np.sum((sides[0] < 0) & (sides[1] < 0)) / triples)
    return bool(min(shares, default=np.mean(y < 0)) > 0.005)
