"""Blocks of a long stack, which pass by one after the other."""

import collections
import contextvars
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar, cast

import jax

from pair_jax.numerics.arrays import AnyArray
from pair_jax.numerics.batching import count_of, resident
from pair_jax.numerics.devices import core_count

_MOST_THREADS = 16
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


def in_threads(
    function: Callable[[_Block], _Part], blocks: Iterable[_Block], workers: int | None = None
) -> Iterator[_Part]:
    """As ``map``, on all cores. It takes only as many blocks ahead as it has ``workers``.

    Examples:
        >>> list(in_threads(abs, [-1, -2, -3]))
        [1, 2, 3]
    """
    workers = workers or min(core_count(), _MOST_THREADS)
    with ThreadPoolExecutor(workers) as pool:
        begun: collections.deque[Future[_Part]] = collections.deque()
        for block in blocks:
            # A failure is raised before the next block begins, which one worker must not pass.
            done = [begun.popleft().result()] if len(begun) == workers else []
            begun.append(pool.submit(contextvars.copy_context().run, function, block))
            yield from done
        while begun:
            yield begun.popleft().result()


def ahead(blocks: Iterable[_Block]) -> Iterator[_Block]:
    """The same blocks, each of which is made in another thread while the one before is in use."""
    source, end = iter(blocks), object()
    for block in in_threads(lambda _: next(source, end), itertools.count(), workers=1):
        if block is end:
            return
        yield cast(_Block, block)


def rows_of(tree: _Part, rows: slice | AnyArray) -> _Part:
    return jax.tree.map(lambda array: array[rows], tree)


def _zeros(like: _Part, count: int) -> _Part:
    return jax.tree.map(lambda a: resident(a).zeros((count, *a.shape[1:]), a.dtype), like)


def joined(blocks: Iterable[_Part]) -> _Part:
    return jax.tree.map(lambda *parts: resident(parts).concatenate(parts), *blocks)
