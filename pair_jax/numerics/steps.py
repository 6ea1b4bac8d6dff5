"""An algorithm for one sample, as small programs with Python between them.

A CPU spends longer on compiling than on calling. So there each `step` is compiled by itself, once
for all its uses and only if it is reached. On an accelerator, and under ``jax.jit``, the same code
is traced into one program, and its branches and loops become XLA's.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar, cast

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
from pair_jax.numerics.devices import core_count

_P = ParamSpec("_P")
_R = TypeVar("_R")

_compiler: contextvars.ContextVar[Callable[[jax.stages.Lowered], None] | None]
_compiler = contextvars.ContextVar("compiler", default=None)


def step(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """As ``jax.jit``. In a `rehearsal` it is only compiled, and gives zeros."""
    program = jax.jit(function)

    @functools.wraps(function)
    def call(*arguments: _P.args, **keywords: _P.kwargs) -> _R:
        if (start := _compiler.get()) is None or is_traced(arguments, keywords):
            return cast(_R, program(*arguments, **keywords))
        start(lowered := program.lower(*arguments, **keywords))
        return cast(_R, jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), lowered.out_info))

    return call


@contextlib.contextmanager
def rehearsal() -> Iterator[None]:
    """Compiles the steps that are called within it, on all cores, while the next are traced."""
    started = set()
    with ThreadPoolExecutor(core_count()) as pool:

        def start(lowered: jax.stages.Lowered) -> None:
            if (text := lowered.as_text()) not in started:
                started.add(text)
                pool.submit(contextvars.copy_context().run, lowered.compile)

        token = _compiler.set(start)
        try:
            yield
        finally:
            _compiler.reset(token)


_rehearsed: set[object] = set()


def rehearse(work: Callable[..., object], *arguments: PyTree) -> None:
    """Compile the steps of ``work``, unless it has had arguments of these shapes before."""
    if is_on_cores(arguments) and (key := (work, shapes_of(arguments))) not in _rehearsed:
        _rehearsed.add(key)
        with rehearsal():
            work(*arguments)


def in_steps(method: Callable[..., _R]) -> Callable[..., _R]:
    """As `each_sample`, for a method that computes in its steps alone."""
    whole, exact = each_sample(method), at_full_precision(method)

    @functools.wraps(method)
    def many(owner: PyTree, *arrays: PyTree) -> _R:
        if not is_on_cores(owner, arrays) or not (count := count_of(arrays)):
            return whole(owner, *arrays)
        arrays = jax.device_get(arrays)

        def one(index: int) -> PyTree:
            return jax.device_get(exact(owner, *jax.tree.map(lambda a: a[index], arrays)))

        with ThreadPoolExecutor(core_count()) as pool:
            run = map if count == 1 or _compiler.get() else pool.map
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
