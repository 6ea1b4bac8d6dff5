"""An algorithm for one sample, as small programs with Python between them.

A CPU spends longer on compiling than on calling. So there each `step` is compiled by itself, once
for all its uses and only if it is reached. On an accelerator, and under ``jax.jit``, the same code
is traced into one program, and its branches and loops become XLA's.
"""

import contextvars
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from pair_jax.numerics.arrays import at_full_precision
from pair_jax.numerics.batching import (
    any_of,
    count_of,
    each_sample,
    is_on_cores,
    is_traced,
    shapes_of,
)
from pair_jax.numerics.devices import core_count, quick_options

_P = ParamSpec("_P")
_R = TypeVar("_R")


class _Rehearsal(NamedTuple):
    compile: Callable[[jax.stages.Lowered], None]
    facts: dict[str, bool]


_rehearsal: contextvars.ContextVar[_Rehearsal | None] = contextvars.ContextVar("", default=None)
_is_stepping = contextvars.ContextVar("", default=False)
_rehearsed: set[object] = set()


def step(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """As ``jax.jit``. Under `rehearse` it is only compiled, and gives zeros."""
    inner, program = (
        jax.jit(function),
        functools.cache(lambda: jax.jit(function, compiler_options=quick_options())),
    )
    outputs: dict[object, PyTree] = {}

    @functools.wraps(function)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        if not _is_stepping.get() or is_traced(arguments, keywords):
            return cast(_R, inner(*arguments, **keywords))
        if (now := _rehearsal.get()) is None:
            return cast(_R, program()(*arguments, **keywords))
        if (key := shapes_of((arguments, keywords))) not in outputs:
            now.compile(lowered := program().lower(*arguments, **keywords))
            outputs[key] = lowered.out_info
        return cast(_R, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), outputs[key]))

    return call


def rehearse(work: Callable[..., object], *arguments: PyTree, **facts: bool) -> None:
    """Compile the steps of ``work`` on all cores, unless it has had such arguments before.

    Args:
        facts: What `expected` is to answer, since zeros would take other branches than the data.
    """
    if not is_on_cores(arguments):
        return
    if (key := (work, shapes_of(arguments), *facts.items())) in _rehearsed:
        return
    _rehearsed.add(key)
    with ThreadPoolExecutor(core_count()) as pool:

        def start(lowered: jax.stages.Lowered) -> None:
            pool.submit(at_full_precision(lowered.compile))

        token = _rehearsal.set(_Rehearsal(start, facts))
        try:
            with np.errstate(all="ignore"):  # The zeros stand for no data.
                work(*arguments)
        finally:
            _rehearsal.reset(token)


def expected(fact: str, value: _R) -> _R:
    """``value``, except in a rehearsal."""
    return value if (now := _rehearsal.get()) is None else cast(_R, np.bool_(now.facts[fact]))


def in_steps(method: Callable[..., _R]) -> Callable[..., _R]:
    """As `each_sample`, for a method that computes in its steps alone."""
    whole, exact = each_sample(method), at_full_precision(method)

    @functools.wraps(method)
    def many(owner: PyTree, *arrays: PyTree) -> _R:
        if not is_on_cores(owner, arrays) or not (count := count_of(arrays)):
            return whole(owner, *arrays)
        arrays = jax.device_get(arrays)

        def one(index: int) -> PyTree:
            token = _is_stepping.set(True)
            try:
                return jax.device_get(exact(owner, *jax.tree.map(lambda a: a[index], arrays)))
            finally:
                _is_stepping.reset(token)

        with ThreadPoolExecutor(core_count()) as pool:
            run = map if count == 1 or _rehearsal.get() else pool.map
            results = list(run(one, range(count)))
        return cast(_R, jax.tree.map(lambda *parts: np.stack(parts), *results))

    return many


def when(condition: ArrayLike, function: Callable[[], _R], otherwise: _R) -> _R:
    """``function()`` if the condition holds. In a batch it is run only if some sample needs it."""
    if not is_traced(condition):
        return function() if condition else otherwise

    def chosen() -> _R:
        return cast(
            _R, jax.tree.map(functools.partial(jnp.where, condition), function(), otherwise)
        )

    return cast(_R, jax.lax.cond(any_of(condition), chosen, lambda: otherwise))
