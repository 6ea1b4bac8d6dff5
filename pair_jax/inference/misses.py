"""What a trial's misses say: how good its answer is, and the level of noise and model error."""

import jax
import numpy as np

from pair_jax.core.result import LeftOut
from pair_jax.core.solver import Rows, Solver
from pair_jax.numerics.arrays import AnyArray, Masks, PerSample, Unknowns, measured_mean
from pair_jax.numerics.batching import is_traced, namespace
from pair_jax.numerics.noise import level_between

_FEWEST = 32  # entries left out, below which they decide nothing
_DOUBT = 0.2, 0.3  # a log of the factor below the first may be chance, and past the second is not

Scored = np.ndarray | bool
"""The entries whose errors are reported. It broadcasts against the data."""


def leave_out(
    solver: Solver, rows: Rows, shown: Masks, count: int, scored: Scored
) -> tuple[LeftOut, Unknowns]:
    """Also the answer from the entries ``shown``. The rows make up ``count`` samples."""
    trial, out = solver.trial(rows, shown), rows.mask & ~shown
    xp = namespace(rows, trial)
    y, mask, out, counted, predicted, deviation, classical, untested = (
        xp.asarray(array).reshape(count, -1)
        for array in (rows.values, rows.mask, out, out & scored, *trial[1:])
    )
    mask, out, counted = (some & xp.isfinite(predicted) for some in (mask, out, counted))
    residual = y - predicted
    largest = xp.fmax(xp.abs(y), xp.fmax(xp.abs(residual), deviation))
    unit = largest.max(axis=1, keepdims=True) + np.finfo(y.dtype).tiny
    some = slice(None) if is_traced(counted) else np.flatnonzero(counted.any(axis=0))

    def norm(values: AnyArray) -> PerSample:
        return xp.sqrt(xp.sum(xp.where(counted[:, some], values[:, some] / unit, 0) ** 2, axis=1))

    size, missed, noise = norm(y), norm(residual), norm(deviation)
    misses, fitted = residual / unit / xp.maximum(deviation / unit, 1e-7), mask & ~out
    factor = xp.where(out.sum(axis=1) < _FEWEST, 1, level_between(misses, fitted, out))
    # If the stated shape is wrong, a typical miss can ask for more noise than all misses hold.
    factor = xp.minimum(factor, xp.maximum(missed / (noise + 1e-30), 1))
    if rows.deviation is None:  # A solver's own level allows for wild entries, which this ignores.
        left = measured_mean(xp.where(fitted, misses, 0) ** 2, fitted) ** 0.5
        factor = xp.maximum(factor, xp.minimum(left, 1))
    factor **= xp.clip((xp.abs(xp.log(factor)) - _DOUBT[0]) / (_DOUBT[1] - _DOUBT[0]), 0, 1)
    size = xp.where(size > 0, size, np.nan)
    found = LeftOut(
        error=missed / size,
        classical=norm(y - classical) / size,
        noise=factor * noise / size,
        factor=factor if rows.deviation is not None else solver.heeded(factor),
        widening=xp.ones_like(factor),
        pedestal=xp.zeros_like(factor),
        untested=untested.mean(axis=1),
    )
    # A derivative is that of the answer at the level that was chosen.
    return (found if xp is np else jax.lax.stop_gradient(found)), trial.x
