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
from pair_jax.inference.misses import Scored, leave_out
from pair_jax.inference.preparation import posed
from pair_jax.numerics.arrays import (
    AnyArray,
    Array,
    Data,
    Latents,
    Masks,
    SameArray,
    Unknowns,
    first_of,
    flatten,
    per_sample,
)
from pair_jax.numerics.batching import is_traced, namespace
from pair_jax.numerics.streams import rows_of

_EVERY = 8  # so many measurements hold one that is left out
_THICKEST, _SHARE = 5, 10  # slices that stand for a volume, and at most one in so many
_SHORTEST = 8  # entries along an axis that is more than channels
# Multiples of √2 − 1 fall evenly and never repeat, so they avoid every grid's period.
_STEP, _FIRST = (np.uint32(2**32 * share) for share in (2**0.5 - 1, 0.2))
_BETTER = 0.95  # of the error, for a lower floor
# An answer that moves by this share of its intervals keeps their width. Both are from a regression
# of the width that generated slabs needed on how far they moved.
_USUAL_MOVE, _MOVE_POWER = 0.1, 0.27


def withheld(mask: SameArray, axis: int | None = None) -> SameArray:
    """An eighth of each sample's measurements, evenly spread.

    They are whole slices across ``axis``. Without one, they are shaped as the mask's own gaps are,
    and single entries if it has none.

    Examples:
        >>> np.flatnonzero(withheld(np.ones((1, 1, 40), bool), axis=-1)).tolist()
        [2, 7, 19, 31, 36]
    """
    xp, axes = namespace(mask, axis), range(1, mask.ndim)
    if axis is None:
        is_whole = mask.all(axis=tuple(axes), keepdims=True)
        varies = [
            (mask.any(axis=a, keepdims=True) & ~mask).any(axis=tuple(axes), keepdims=True)
            | is_whole & (mask.shape[a] >= _SHORTEST)
            for a in axes
        ]
    else:
        varies = [xp.asarray(a - 1 == axis % len(axes)) for a in axes]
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
    solver, rows = posed(model, request, start)
    distrusted = solver.distrusted(rows) if request.options.robust else None
    if distrusted is not None:
        trusted = rows.mask & ~namespace(distrusted).asarray(distrusted)
        request = _trusting(request, rows.only(trusted))
        solver, rows = posed(model, request, start)
    if (deviation := solver.deviation(rows)) is not None:
        request = _stating(request, deviation)
        solver, rows = posed(model, request, start)
    axis, count = model.architecture.unit_axis(model), len(rows.values)
    is_volume = request.options.volume and len(model.unknown_shape) == 2
    if is_volume:
        slab = rows_of(rows, slab_around(flatten(abs(rows.values)).mean(axis=1).argmax(), count))
        found = rows_of(_for_a_volume(solver, slab, axis), np.zeros(count, int))
    else:
        rest = _without_an_eighth(request, axis)
        blind = model.architecture.solver(model, rest)
        found, rough = _with_best_floor(blind, rows, rest.observed.mask, count)
    if is_traced(found) or (found.factor != 1).any():  # or else the trial's program serves again
        if deviation is None:
            rows = rows._replace(factor=found.factor)
        else:
            solver, rows = posed(model, _stating(request, _chosen(rows, found)), start)
    rows = lowered(rows, found) if solver.has_floor else rows
    result = solver.run(rows)
    found = found if is_volume else _with_widening(found, rough, result)
    left_out, distrusted = jax.device_put((found, distrusted))
    return solver, rows, widened(result, found).replace(left_out=left_out, distrusted=distrusted)


def _trusting(request: Request, rows: Rows) -> Request:
    observed = dataclasses.replace(
        request.observed, values=rows.values, mask=rows.mask, deviation=rows.deviation
    )
    options = dataclasses.replace(request.options, robust=False)
    return dataclasses.replace(request, options=options, observed=observed, mask=rows.mask)


def _stating(request: Request, deviation: Data) -> Request:
    xp = namespace(request.observed.mask, deviation)
    deviation = xp.where(request.observed.mask, xp.nan_to_num(xp.asarray(deviation)), 0)
    observed = dataclasses.replace(request.observed, deviation=deviation)
    return dataclasses.replace(request, observed=observed, levels=None)


def _without_an_eighth(request: Request, axis: int | None) -> Request:
    """A mask that all samples share stays shared, so that it is prepared once."""
    mask, (shared, is_certain) = request.observed.mask, request.shared_mask()
    kept = None if shared is None else shared & ~withheld(shared[None], axis)[0]
    shown = mask & (~withheld(mask, axis) if kept is None or not is_certain else kept)
    observed = dataclasses.replace(request.observed, mask=shown)
    return dataclasses.replace(request, observed=observed, mask=shown if kept is None else kept)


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
    shown = slab.mask & ~withheld(slab.mask, axis)
    found, rough = _with_best_floor(solver, slab, shown, 1, scored, classical)
    slab = lowered(slab._replace(deviation=_chosen(slab, found)), found)
    return _with_widening(found, rough, solver.run(slab))


def _with_best_floor(
    solver: Solver,
    rows: Rows,
    shown: Masks,
    count: int,
    scored: Scored = True,
    classical: float | None = None,
) -> tuple[LeftOut, Unknowns]:
    """`leave_out`. If the classical method wins, the likely cause is that it has no floor."""
    found, rough = leave_out(solver, rows, shown, count, scored)
    found = found if classical is None else found.replace(classical=0 * found.error + classical)
    loses = found.error > found.classical
    if not solver.has_floor or is_traced(found) or not loses.any():
        return found, rough
    x = np.nan_to_num(rough).reshape(count, -1).astype(float).clip(0)
    typical = (np.sum(x**2, axis=1) / (x.sum(axis=1) + 1e-300)).astype(found.error.dtype)
    lower = lowered(rows, found.replace(pedestal=loses * typical))
    other, other_rough = leave_out(solver, lower, shown, count, scored)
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
