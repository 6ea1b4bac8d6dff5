"""Negative values, for a prior that knows none.

A bubble is negative if the flats were taken through its bath. Where the data ask for such values,
the solve is made again for the object plus a constant, whose data are known, and that is taken off.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from pair_jax.numerics.arrays import Scalar
from pair_jax.numerics.batching import is_traced

_MOST_LIFTS = 3
_SPOILT = 1.2  # times the squared misfit before a lift
_DEEP = 0.1  # of the typical value: fringes, and what pixels cannot model, reach less far
_BEYOND_NOISE = 0.7  # of a lone pixel's noise, which the blur lowers about threefold
_FITTED, _SOUND = 0.8, 0.95  # of the noise's variance: what a sound fit leaves, and at the most
_CHANCE = 50.0  # of χ²
_ROOM = 2.0  # One solve finds only a part of the depth, and the prior flattens what is near 0.


class Attempt(NamedTuple):
    """An ``answer`` on some pedestal, its squared misfit, and how much more the data ask for."""

    answer: PyTree
    misfit: Scalar
    lift: Scalar


def on_a_pedestal(
    solve: Callable[[Scalar], Attempt], least: ArrayLike = 0.0
) -> tuple[PyTree, Scalar]:
    """The answer for the object plus a constant, and that constant, which is mostly the ``least``.

    A lift that spoils the fit is undone: under a wide wedge, it is the floor that holds the answer.
    """

    def again(state: tuple[Attempt, Scalar, Array]) -> tuple[Attempt, Scalar, Array]:
        last, pedestal, count = state
        new = solve(pedestal + last.lift)
        is_spoilt = (count > 0) & ~(new.misfit <= _SPOILT * last.misfit)
        undone = last._replace(lift=jnp.zeros_like(last.lift)), pedestal, count
        taken = new, pedestal + last.lift, count + 1
        return cast(tuple, jax.tree.map(functools.partial(jnp.where, is_spoilt), undone, taken))

    if not is_traced(least):
        return _in_python(solve, np.float32(least))  # type: ignore[arg-type]
    solve, zero = jax.jit(solve), jnp.float32(0)  # so that it is traced once
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, zero))
    last, pedestal, _ = jax.lax.while_loop(
        lambda state: (state[2] == 0) | ((state[0].lift > 0) & (state[2] <= _MOST_LIFTS)),
        again,
        (blank, jnp.zeros_like(blank.lift) + least, jnp.array(0)),
    )
    return last.answer, pedestal


def _in_python(solve: Callable[..., Attempt], pedestal: np.float32) -> tuple[PyTree, Scalar]:
    last = solve(pedestal)
    for _ in range(_MOST_LIFTS):
        if not (lift := np.float32(last.lift)) > 0:
            break
        new = solve(pedestal + lift)
        if not float(new.misfit) <= _SPOILT * float(last.misfit):
            break
        last, pedestal = new, pedestal + lift
    return last.answer, cast(Scalar, pedestal)


def lift_needed(
    forward: Callable[[Array], Array],
    weights: Float[Array, "*data"],
    residual: Float[Array, "*data"],
    solve: Float[Array, "*unknown"],
    noise: ArrayLike,
) -> Scalar:
    """What to add to an object, or 0. All is in units of its typical value.

    Args:
        weights: Inverse variances, and 0 in gaps.
        residual: The data less those of the answer, which has no negative values.
        solve: An estimate that may have some.
        noise: Of one of its pixels.
    """
    window = (3,) * solve.ndim
    near = jax.lax.reduce_window(solve, 0.0, jax.lax.add, window, (1,) * solve.ndim, "SAME")
    near /= 3**solve.ndim
    hollow = jnp.where(near < -jnp.maximum(_DEEP / 2, _BEYOND_NOISE * noise), near, 0)
    shadow = forward(hollow)
    pull = jnp.sum(weights * shadow * residual)
    # A streak is negative too, but the answer fits the data without it.
    share = pull / jnp.maximum(jnp.sum(weights * shadow**2), 1e-30)
    depth = -share * hollow.min()
    # Fringes and beam hardening dip below 0 too, but leave much else that no image explains.
    misfit, count = jnp.sum(weights * residual**2), jnp.sum(weights > 0)
    gain, excess = share * pull, misfit - _FITTED * count
    is_explained = (misfit < _SOUND * count) | (gain > excess / 2)
    is_needed = (depth > _DEEP) & (gain > _CHANCE) & is_explained
    return jnp.where(is_needed, _ROOM * depth, 0)
