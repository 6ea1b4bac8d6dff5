"""The solver of families that take their physics at inference, and solve one sample at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, PyTree

from pair_jax.core.result import Result, Status, conclude
from pair_jax.core.solver import Options, Rows, Solver
from pair_jax.numerics.arrays import Entries, Mask, as_batch_of_one, first_of, flatten

_ROBUST_SOLVES = 3


class Estimate(NamedTuple):
    """One sample's unknown, its data, each entry's noise, and whatever ``more`` a family keeps."""

    x: Float[Array, "*unknown"]
    y: Entries
    deviation: Entries
    more: PyTree = None


class SampleSolver(Solver):
    """With ``robust``, it solves three times, each without what the last solve did not explain."""

    robust: bool = struct.field(pytree_node=False)

    def estimate(self, row: Rows, trusted: Mask, is_rough: Array | bool) -> Estimate:
        """From the ``trusted`` entries. A rough one may still meet corrupt entries among them."""
        raise NotImplementedError

    def suspects(self, row: Rows) -> Mask:
        """The entries that would ruin even a first solve."""
        return jnp.zeros_like(row.mask)

    def corrupt(self, row: Rows, trusted: Mask, found: Estimate) -> Mask:
        raise NotImplementedError

    def with_intervals(self, result: Result, more: PyTree) -> Result:
        return result

    @property
    def in_turn(self) -> bool:
        return True

    def solve(self, rows: Rows) -> Result:
        row = first_of(rows)

        def again(index: Array, state: tuple[Mask, Mask, Estimate]) -> tuple[Mask, Mask, Estimate]:
            trusted = row.mask & ~state[0]
            found = self.estimate(row, trusted, index == 0)
            return self.corrupt(row, trusted, found), trusted, found

        if self.robust:
            shapes = jax.eval_shape(lambda: self.estimate(row, row.mask, False))
            first = self.suspects(row), row.mask, jax.tree.map(jnp.zeros_like, shapes)
            _, trusted, found = jax.lax.fori_loop(0, _ROBUST_SOLVES, again, first)
        else:
            trusted, found = row.mask, self.estimate(row, row.mask, False)
        trusted, found = as_batch_of_one((trusted, found))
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
        return self.with_intervals(result, found.more)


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
