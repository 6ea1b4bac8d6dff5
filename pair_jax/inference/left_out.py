"""Letting the data decide: solving without some measurements, and predicting them.

Whole views or lines are left out, since their entries share errors. The misses say how good the
answer is, and together with the residual they give the level of noise and model error.
"""

import dataclasses
from typing import cast

import jax
import numpy as np
from jax.typing import ArrayLike

from pair_jax.core.observations import observe
from pair_jax.core.pair import Pair
from pair_jax.core.result import LeftOut, Result
from pair_jax.core.solver import Request, Rows, Solver
from pair_jax.inference.preparation import posed
from pair_jax.numerics.arrays import (
    AnyArray,
    Array,
    Data,
    Latents,
    Masks,
    PerSample,
    SameArray,
    Unknowns,
    first_of,
    flatten,
    per_sample,
)
from pair_jax.numerics.batching import is_traced, namespace
from pair_jax.numerics.noise import level_between
from pair_jax.numerics.streams import rows_of

_EVERY = 8  # so many measurements hold one that is left out
_THICKEST, _SHARE = 5, 10  # slices that stand for a volume, and at most one in so many
_SHORTEST = 8  # entries along an axis that is more than channels
_FEWEST = 32  # entries left out, below which they decide nothing
# Multiples of √2 − 1 fall evenly and never repeat, so they avoid every grid's period.
_STEP, _FIRST = (np.uint32(2**32 * share) for share in (2**0.5 - 1, 0.2))
_BETTER = 0.95  # of the error, for a lower floor
_DOUBT = 0.2, 0.3  # a log of the factor below the first may be chance, and past the second is not
# An answer that moves by this share of its intervals keeps their width. Both are from a regression
# of the width that generated slabs needed on how far they moved.
_USUAL_MOVE, _MOVE_POWER = 0.1, 0.27

Scored = np.ndarray | bool
"""The entries whose errors are reported. It broadcasts against the data."""


def withheld(mask: SameArray, axis: int | None = None) -> SameArray:
    """An eighth of each sample's measurements, evenly spread.

    They are whole slices across ``axis``. Without one, they are shaped as the mask's own gaps are,
    and single entries if it has none.

    Examples:
        >>> np.flatnonzero(withheld(np.ones((1, 1, 40), bool), axis=-1)).tolist()
        [2, 7, 19, 31, 36]
    """
    xp, axes = namespace(mask), range(1, mask.ndim)
    if axis is None:
        is_whole = mask.all(axis=tuple(axes), keepdims=True)
        varies = [
            (mask.any(axis=a, keepdims=True) & ~mask).any(axis=tuple(axes), keepdims=True)
            | is_whole & (mask.shape[a] >= _SHORTEST)
            for a in axes
        ]
    else:
        varies = [xp.asarray(a == axes[axis]) for a in axes]
    units = mask
    for a, is_own in zip(axes, varies, strict=True):  # each stands at its first entry
        is_first = (np.arange(mask.shape[a]) == 0).reshape(-1, *[1] * (mask.ndim - a - 1))
        units = xp.where(is_own, units, units.any(axis=a, keepdims=True) & is_first)
    ranks = xp.cumsum(flatten(units), axis=1, dtype=np.uint32).reshape(mask.shape) - np.uint32(1)
    chosen = units & (ranks * _STEP + _FIRST < np.uint32(2**32 // _EVERY))
    for a, is_own in zip(axes, varies, strict=True):
        chosen = xp.where(is_own, chosen, chosen.any(axis=a, keepdims=True))
    return mask & chosen


def slab_around(middle: int | AnyArray, count: int) -> AnyArray:
    """Those of a volume's ``count`` slices that stand for it."""
    thickness = int(np.clip(count // _SHARE, 1, _THICKEST))
    first = namespace(middle).clip(middle - thickness // 2, 0, count - thickness)
    return first + np.arange(thickness)


def checked(model: Pair, request: Request, start: Latents | None) -> tuple[Solver, Rows, Result]:
    """The result at the level that the data choose, and the solver and rows that gave it.

    A volume is checked on its fullest few slices, whose figures then stand for each.
    """

    def stating(rows: Rows, mask: Masks, deviation: Data | None) -> Request:
        xp = namespace(rows, mask, deviation)
        noise = None if deviation is None else xp.nan_to_num(xp.asarray(deviation))
        rows = rows._replace(deviation=noise).only(xp.asarray(mask))
        return dataclasses.replace(
            request,
            options=dataclasses.replace(request.options, robust=False),
            observed=dataclasses.replace(
                request.observed, values=rows.values, mask=rows.mask, deviation=rows.deviation
            ),
            mask=rows.mask,
            levels=request.levels if deviation is None else None,
        )

    solver, rows = posed(model, request, start)
    distrusted = solver.distrusted(rows) if request.options.robust else None
    if distrusted is not None:
        solver, rows = posed(model, stating(rows, rows.mask & ~distrusted, rows.deviation), start)
    solver, rows = posed(model, stating(rows, rows.mask, solver.deviation(rows)), start)
    axis, count = model.architecture.unit_axis(model), len(rows.values)
    is_volume = request.options.volume and len(model.unknown_shape) == 2
    if is_volume:
        slab = rows_of(rows, slab_around(flatten(abs(rows.values)).mean(axis=1).argmax(), count))
        found = rows_of(_for_a_volume(solver, slab, axis), np.zeros(count, int))
    else:
        found, rough = _with_best_floor(solver, rows, axis, count)
    solver, rows = posed(model, stating(rows, rows.mask, _chosen(rows, found)), start)
    rows = lowered(rows, found) if solver.has_floor else rows
    result = solver.run(rows)
    found = found if is_volume else _with_widening(found, rough, result)
    left_out, distrusted = jax.device_put((found, distrusted))
    return solver, rows, widened(result, found).replace(left_out=left_out, distrusted=distrusted)


def lowered(rows: Rows, found: LeftOut) -> Rows:
    """With the floor that the check has chosen, for each or for all."""
    pedestal = namespace(found, rows).broadcast_to(found.pedestal, len(rows.values))
    return rows._replace(pedestal=pedestal.astype(rows.values.dtype))


def widened(result: Result, found: LeftOut) -> Result:
    """A batch whose intervals, if it has any, are as wide as the check has found."""
    if result.upper is None or result.error is None:
        return result
    widening = namespace(found, result).broadcast_to(found.widening, len(result.x))
    half = per_sample(widening, result.x) * (result.upper - result.x)
    error = found.widening * result.error
    return result.replace(lower=result.x - half, upper=result.x + half, error=error)


def check_slab(
    model: Pair,
    y: ArrayLike,
    deviation: ArrayLike,
    scored: Scored,
    *,
    robust: bool,
    classical: float | None,
) -> LeftOut:
    """For a volume that is not in memory, from its `slab_around` the fullest slice.

    Args:
        classical: The error of a better classical method than the solver's own, if there is one.
    """
    observed = observe(y, None, model.data_shape, model.dtype, strict=False, deviation=deviation)
    family, rows = model.architecture, model.rows(observed)
    if robust:
        rows = rows.only(rows.mask & ~family.volume_solver(model, robust=True).distrusted(rows))
    solver = family.volume_solver(model, robust=False)
    return first_of(_for_a_volume(solver, rows, family.unit_axis(model), scored, classical))


def _for_a_volume(
    solver: Solver,
    slab: Rows,
    axis: int | None,
    scored: Scored = True,
    classical: float | None = None,
) -> LeftOut:
    found, rough = _with_best_floor(solver, slab, axis, 1, scored, classical)
    slab = lowered(slab._replace(deviation=_chosen(slab, found)), found)
    return _with_widening(found, rough, solver.run(slab))


def _with_best_floor(
    solver: Solver,
    rows: Rows,
    axis: int | None,
    count: int,
    scored: Scored = True,
    classical: float | None = None,
) -> tuple[LeftOut, Unknowns]:
    """`_leave_out`. If the classical method wins, the likely cause is that it has no floor."""
    found, rough = _leave_out(solver, rows, axis, count, scored)
    found = found if classical is None else found.replace(classical=0 * found.error + classical)
    loses = found.error > found.classical
    if not solver.has_floor or is_traced(found) or not loses.any():
        return found, rough
    x = np.nan_to_num(rough).reshape(count, -1).astype(float).clip(0)
    typical = (np.sum(x**2, axis=1) / (x.sum(axis=1) + 1e-300)).astype(found.error.dtype)
    lower = lowered(rows, found.replace(pedestal=loses * typical))
    other, other_rough = _leave_out(solver, lower, axis, count, scored)
    other = other.replace(classical=found.classical, pedestal=typical)
    is_better = loses & (other.error < _BETTER * found.error)

    def better(new: Array, old: Array) -> Array:
        return cast(Array, np.where(per_sample(is_better, old), new, old))

    return jax.tree.map(better, other, found), better(other_rough, rough)


def _chosen(rows: Rows, found: LeftOut) -> Data:
    assert rows.deviation is not None
    return per_sample(found.factor, rows.deviation) * rows.deviation


def _with_widening(found: LeftOut, rough: Unknowns, result: Result) -> LeftOut:
    """An answer that hangs on an eighth of the data also depends on what was never measured."""
    if result.upper is None:
        return found
    xp = namespace(found, rough, result)
    x, rough, upper = (
        xp.asarray(a).reshape(len(found.factor), -1) for a in (result.x, rough, result.upper)
    )
    move, half = (xp.nansum(xp.abs(other - x), axis=1) for other in (rough, upper))
    least = xp.where(found.untested == 0, 0.3, 1)  # A steady answer says nothing of a wedge.
    share = xp.clip(move / (half + np.finfo(x.dtype).tiny) / _USUAL_MOVE, least, 30)
    widening = xp.where(xp.isnan(found.error), 1, share**_MOVE_POWER)
    return found.replace(widening=widening.astype(x.dtype))


def _leave_out(
    solver: Solver, rows: Rows, axis: int | None, count: int, scored: Scored = True
) -> tuple[LeftOut, Unknowns]:
    """Also the answer without them. The rows state their noise, and make up ``count`` samples."""
    out = withheld(rows.mask, axis)
    trial = solver.trial(rows, rows.mask & ~out)
    xp = namespace(rows, trial)
    y, deviation, mask, out, scored, predicted, classical, untested = (
        xp.asarray(array).reshape(count, -1)
        for array in (rows.values, rows.deviation, rows.mask, out, out & scored, *trial[1:])
    )
    unit = xp.abs(y).max(axis=1, keepdims=True) + np.finfo(y.dtype).tiny
    mask, out = (some & xp.isfinite(predicted) for some in (mask, out))

    def norm(values: AnyArray) -> PerSample:
        return xp.sqrt(xp.sum(xp.where(out & scored, values / unit, 0) ** 2, axis=1))

    misses = (y - predicted) / unit / xp.maximum(deviation / unit, 1e-7)
    factor = xp.where(out.sum(axis=1) < _FEWEST, 1, level_between(misses, mask & ~out, out))
    # If the stated shape is wrong, a typical miss can ask for more noise than all misses hold.
    factor = xp.minimum(factor, xp.maximum(norm(y - predicted) / (norm(deviation) + 1e-30), 1))
    factor **= xp.clip((xp.abs(xp.log(factor)) - _DOUBT[0]) / (_DOUBT[1] - _DOUBT[0]), 0, 1)
    size = xp.where(norm(y) > 0, norm(y), np.nan)
    found = LeftOut(
        error=norm(y - predicted) / size,
        classical=norm(y - classical) / size,
        noise=factor * norm(deviation) / size,
        factor=factor,
        widening=xp.ones_like(factor),
        pedestal=xp.zeros_like(factor),
        untested=untested.mean(axis=1),
    )
    return found, trial.x
