"""The one reconstruction of a size-free pair, which training, calibration and `lsi` all call.

Each slice starts alone. Every round on its own grid then sees `REACH` slices on each side. So the
rounds can follow each other through a volume, a few slices apart, and no slice is solved twice.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pair_jax.ct.neighbours import follows
from pair_jax.families.unrolled.network import REACH, Neighbours
from pair_jax.families.unrolled.slices import Reconstruction, Slice, Unrolled
from pair_jax.numerics.arrays import AnyArray, PerSample
from pair_jax.numerics.batching import resident
from pair_jax.numerics.steps import expected, rehearse
from pair_jax.numerics.streams import with_margins

Sinograms = Float[AnyArray, "slices rays angles"]

OFFSETS = np.delete(np.arange(-REACH, REACH + 1), REACH)
"""From a slice to its neighbours."""


class Block(NamedTuple):
    """The ``deviation`` is infinite in the gaps. Values may go down to minus the ``pedestal``."""

    y: Sinograms
    deviation: Sinograms
    pedestal: Float[AnyArray, " slices"]

    @classmethod
    def of(cls, y: Sinograms, deviation: Sinograms, pedestal: PerSample | None = None) -> "Block":
        return cls(y, deviation, np.zeros(len(y), y.dtype) if pedestal is None else pedestal)


class Shown(NamedTuple):
    """What slices show their neighbours, in the data's units."""

    x: Float[AnyArray, "slices height width"]
    step: Float[AnyArray, "slices height width"]
    present: Bool[AnyArray, " slices"]
    follows: Bool[AnyArray, " slices"]

    @classmethod
    def of(cls, block: Slice) -> "Shown":
        xp = resident(block)
        x, step, scale, pedestal = map(
            xp.asarray, (block.x, block.step, block.scale, block.pedestal)
        )
        present = (scale > 0) & xp.isfinite(x + step).all(axis=(1, 2))
        scale, pedestal = scale[:, None, None], pedestal[:, None, None]
        return cls(scale * (x - pedestal), scale * step, present, block.follows)

    def around(self, middle: np.ndarray, scale: Float[AnyArray, " batch"]) -> Neighbours:
        """For the slices at ``middle``, whose typical values are ``scale``."""
        xp, near = resident(self, scale), middle[:, None] + OFFSETS
        unit = xp.where(scale > 0, scale, 1)[:, None, None, None]
        change = (self.x[near] - self.x[middle, None]) / unit
        # Nothing is seen beyond the first slice that does not follow on.
        before = xp.cumprod(self.follows[middle[:, None] - np.arange(REACH)], axis=1)[:, ::-1]
        after = xp.cumprod(self.follows[near[:, REACH:]], axis=1)
        is_joined = xp.concatenate([before, after], axis=1) > 0
        return Neighbours(change, self.step[near] / unit, self.present[near] & is_joined)


def reconstruct(
    unrolled: Unrolled, blocks: Iterable[Block], *, volume: bool
) -> Iterator[Reconstruction]:
    """For each block of sinograms.

    Args:
        volume: The blocks hold the slices of one volume, in order. Otherwise each slice is alone.
    """
    stream = _started(unrolled, blocks) if volume else itertools.starmap(unrolled.start, blocks)
    for index in range(unrolled.multigrid.rounds):
        stream = cleaned(unrolled, solved(unrolled, stream, index), index, volume=volume)
    return map(unrolled.finished, stream)


def compile_for(unrolled: Unrolled, block: Block, *, volume: bool, wedge: bool) -> None:
    """Rehearse the steps that such slices usually take. Others are compiled if they are reached."""
    rehearse(_one_block, unrolled, block, volume=volume, wedge=wedge)


def _one_block(unrolled: Unrolled, block: Block) -> None:
    next(reconstruct(unrolled, [block], volume=expected("volume", False)))


def _started(unrolled: Unrolled, blocks: Iterable[Block]) -> Iterator[Slice]:
    last = None
    for y, deviation, pedestal in blocks:
        xp = resident(y, deviation)
        rows = xp.where(xp.isinf(deviation), xp.nan, y)
        before = xp.concatenate([rows[:1] if last is None else last, rows[:-1]])
        last = rows[-1:]
        yield unrolled.start(y, deviation, pedestal)._replace(follows=follows(before, rows))


def solved(unrolled: Unrolled, blocks: Iterable[Slice], index: int) -> Iterator[Slice]:
    """The first half of the round at ``index``."""
    for block in blocks:
        step = unrolled.step(block.level, block.x, _for_each(block, index), block.rounds)
        yield with_step(block, step, index)


def with_step(block: Slice, step: AnyArray, index: int) -> Slice:
    first = block.first_solve if index else resident(block, step).add(block.x, step)
    return block._replace(step=step, first_solve=first)  # type: ignore[arg-type]


def cleaned(
    unrolled: Unrolled, blocks: Iterable[Slice], index: int, *, volume: bool
) -> Iterator[Slice]:
    """Its second half."""
    for block, shown in with_margins(blocks, Shown.of, REACH if volume else 0):
        scale = resident(block).asarray(block.scale)
        neighbours = shown.around(REACH + np.arange(len(scale)), scale) if volume else None
        x, log_bound = unrolled.cleaned(block, _for_each(block, index), neighbours)
        beside = neighbours.present.mean(axis=1, dtype=x.dtype) if neighbours else block.beside
        # Only neighbours can take the place of rounds.
        rounds = resident(block, beside).where(beside > 0, block.rounds, unrolled.multigrid.rounds)
        yield block._replace(x=x, log_bound=log_bound, beside=beside, rounds=rounds)


def _for_each(block: Slice, index: int) -> np.ndarray:
    return np.full(len(block.x), index, np.int32)
