"""Blocks of a long stack, which pass by one after the other."""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

from pair_jax.numerics.arrays import AnyArray
from pair_jax.numerics.batching import count_of, namespace

_Block = TypeVar("_Block")
_Part = TypeVar("_Part")


def with_margins(
    blocks: Iterable[_Block], part_of: Callable[[_Block], _Part], margin: int
) -> Iterator[tuple[_Block, _Part]]:
    """Each block, and its part with ``margin`` more rows on each side. Past the ends they are 0.

    It reads no further ahead than the margin needs.

    Examples:
        >>> import numpy as np
        >>> [rows.tolist() for _, rows in with_margins(np.array([[1, 2], [3, 4]]), np.negative, 1)]
        [[0, -1, -2, -3], [-2, -3, -4, 0]]
    """
    waiting: collections.deque[tuple[_Block, int]] = collections.deque()
    rows = None
    for block in itertools.chain(blocks, [None]):
        if block is not None:
            part = part_of(block)
            waiting.append((block, count_of(part)))
            rows = joined([_zeros(part, margin) if rows is None else rows, part])
        elif rows is not None:
            rows = joined([rows, _zeros(rows, margin)])
        while waiting and rows is not None and count_of(rows) >= waiting[0][1] + 2 * margin:
            ready, count = waiting.popleft()
            yield ready, rows_of(rows, slice(count + 2 * margin))
            rows = rows_of(rows, slice(count, None))


def alongside(
    blocks: Iterable[_Block], process: Callable[[Iterator[_Block]], Iterable[_Part]]
) -> Iterator[tuple[_Block, _Part]]:
    """Each block with its result, where ``process`` may read ahead before it gives that."""
    waiting: collections.deque[_Block] = collections.deque()  # `tee` would keep dozens more

    def noted() -> Iterator[_Block]:
        for block in blocks:
            waiting.append(block)
            yield block

    for result in process(noted()):
        yield waiting.popleft(), result


def rows_of(tree: _Part, rows: slice | AnyArray) -> _Part:
    return jax.tree.map(lambda array: array[rows], tree)


def _zeros(like: _Part, count: int) -> _Part:
    return jax.tree.map(lambda a: namespace(a).zeros((count, *a.shape[1:]), a.dtype), like)


def joined(blocks: Iterable[_Part]) -> _Part:
    return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *blocks)
