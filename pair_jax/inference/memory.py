"""Remembering what is costly to derive from a model."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

from pair_jax.core.pair import Pair

_Value = TypeVar("_Value")


def remembered(function: Callable[..., _Value]) -> Callable[..., _Value]:
    """Keep the last four answers, for a concrete model and arguments that compare with ``==``."""
    recent: list[tuple[list[object], object, _Value]] = []

    @functools.wraps(function)
    def recall(model: Pair, *arguments: object) -> _Value:
        leaves = jax.tree.leaves(model)  # kept, so that their identities are never reused
        key = model.architecture, list(map(id, leaves)), arguments
        for _, known, value in list(recent):
            if known == key:
                return value
        with jax.ensure_compile_time_eval():  # the cache must not keep a tracer
            value = function(model, *arguments)
        recent[:] = [(leaves, key, value), *recent[:3]]
        return value

    return recall
