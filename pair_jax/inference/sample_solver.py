"""The solver of families that take their physics at inference, and solve one sample at a time."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, PyTree

from pair_jax.core.result import Result, Status, conclude
from pair_jax.core.solver import Options, Rows, Solver
from pair_jax.numerics.arrays import (
    AnyArray,
    Entries,
    Mask,
    Masks,
    as_batch_of_one,
    first_of,
    flatten,
)
from pair_jax.numerics.batching import count_of, each_sample, is_traced, namespace, repeated
from pair_jax.numerics.devices import slices_at_once
from pair_jax.numerics.streams import alongside, joined, rows_of

_ROBUST_SOLVES = 3

Rough = Bool[AnyArray, " batch"]


class Estimate(NamedTuple):
    """Unknowns, their data, each entry's noise, and whatever ``more`` a family keeps."""

    x: Float[Array, "*unknown"]
    y: Entries
    deviation: Entries
    more: PyTree = None


class SampleSolver(Solver):
    """With ``robust``, it solves three times, each without what the last solve did not explain."""

    robust: bool = struct.field(pytree_node=False)

    def estimate(self, rows: Rows, trusted: Masks, is_rough: Rough) -> Estimate:
        """From the ``trusted`` entries. A rough one may still meet corrupt entries among them."""
        raise NotImplementedError

    def estimates(self, blocks: Iterable[tuple[Rows, Masks]]) -> Iterator[Estimate]:
        """The final ones, for which the rows of all blocks may help each other."""
        return (self.estimate(*block, np.zeros(count_of(block), bool)) for block in blocks)

    def distrusted(self, rows: Rows) -> Masks:
        return rows.mask & ~self._trusted(rows)

    def suspects(self, rows: Rows) -> Masks:
        """The entries that would ruin even a first solve."""
        return namespace(rows).zeros(rows.mask.shape, bool)

    def corrupt(self, rows: Rows, trusted: Masks, found: Estimate) -> Masks:
        raise NotImplementedError

    def with_intervals(self, result: Result, more: PyTree) -> Result:
        return result

    def run(self, rows: Rows) -> Result:
        count = count_of(rows)
        if is_traced(self, rows) or count <= (step := 4 * slices_at_once(rows.values[0].size)):
            return next(self.stream([rows]))
        blocks = (rows_of(rows, slice(first, first + step)) for first in range(0, count, step))
        return cast(Result, jax.device_put(joined(self.stream(blocks))))

    def stream(self, blocks: Iterable[Rows]) -> Iterator[Result]:
        checked = ((rows, self._trusted(rows)) for rows in blocks)
        for (rows, trusted), found in alongside(checked, self.estimates):
            yield self._concluded(rows, trusted, found)

    def _trusted(self, rows: Rows) -> Masks:
        if not self.robust:
            return rows.mask

        def again(state: tuple[Masks, Rough]) -> tuple[Masks, Rough]:
            trusted, is_rough = state
            wild = self.corrupt(rows, trusted, self.estimate(rows, trusted, is_rough))
            return rows.mask & ~wild, is_rough & False

        first: tuple[Masks, Rough] = rows.mask & ~self.suspects(rows), np.ones(count_of(rows), bool)
        return repeated(_ROBUST_SOLVES - 1, again, first)[0]

    @each_sample
    def _concluded(self, row: Rows, trusted: Masks, found: Estimate) -> Result:
        rows, trusted, found = as_batch_of_one((row, trusted, found))
        values = jnp.where(trusted, rows.values, 0)
        size = jnp.abs(values).max() + jnp.finfo(values.dtype).tiny
        variance = jnp.mean((found.deviation / size) ** 2, where=trusted)
        result = conclude(
            found.x,
            found.y,
            flatten(found.x),
            jnp.array([Status.CONVERGED]),
            values=values,
            mask=trusted,
            infinite=rows.infinite,
            scale=size,
            level=jnp.sqrt(variance / jnp.maximum(jnp.mean((found.y / size) ** 2), 1e-24))[None],
        ).replace(
            deviation=jnp.where(trusted, found.deviation, 0),
            distrusted=rows.mask & ~trusted if self.robust else None,
        )
        return cast(Result, first_of(self.with_intervals(result, found.more)))


def refuse_options(options: Options, **others: bool) -> None:
    refused = {
        "solver='lbfgs'": options.solver == "lbfgs",
        "regulariser_z": options.regulariser_z is not None,
        "regulariser_x": options.regulariser_x is not None,
    } | others
    for name in filter(refused.get, refused):
        raise ValueError(
            f"A size-free pair takes no {name}: its networks are its prior, and the noise "
            "weighs them. For a smoother image, give a larger deviation."
        )


def stated_deviation(row: Rows, trusted: Mask) -> Entries | None:
    """From ``deviation`` or ``noise``, if `lsi` was given either."""
    if row.level is None:
        return row.deviation
    largest = jnp.abs(row.values).max() + jnp.finfo(row.values.dtype).tiny
    size = largest * jnp.sqrt(jnp.mean((row.values / largest) ** 2, where=trusted))
    return jnp.full_like(row.values, row.level * size)
