"""A sparse product by gathers alone, for devices on which scattered sums would collide.

Each row's terms are added in groups, those sums in groups again, and so on until one is left. So a
row of thousands of terms costs no more for each than a row of three.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import struct
from jaxtyping import Array, Float, Inexact, Int

_FIRST, _LATER = 4, 16  # terms in a group


class Sums(struct.PyTreeNode):
    """``groups`` and ``rows`` index the list of all sums so far, which begins with a zero."""

    columns: Int[Array, "sums terms"]
    values: Float[Array, "sums terms"]
    groups: tuple[Int[Array, "_ _"], ...]
    rows: Int[Array, " rows"]

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> "Sums":
        terms, counts = _grouped(matrix.indptr[:-1] + 1, np.diff(matrix.indptr), _FIRST)
        columns, values = (np.pad(a, (1, 0))[terms] for a in (matrix.indices, matrix.data))
        starts, total, groups = np.cumsum(counts) - counts + 1, len(terms) + 1, []
        while (is_long := counts > 1).any():
            terms, fewer = _grouped(starts[is_long], counts[is_long], _LATER)
            starts[is_long], counts[is_long] = total + np.cumsum(fewer) - fewer, fewer
            total += len(terms)
            groups.append(terms)
        rows = (starts * counts).astype(np.int32)
        return cls(columns.astype(np.int32), values, tuple(groups), rows)  # type: ignore[arg-type]

    def __call__(self, vector: Inexact[Array, " columns"]) -> Inexact[Array, " rows"]:
        sums = jnp.pad(jnp.sum(vector[self.columns] * self.values, axis=1), (1, 0))
        for group in self.groups:
            sums = jnp.concatenate([sums, sums[group].sum(axis=1)])
        return sums[self.rows]


def _grouped(starts: np.ndarray, counts: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Runs of indices as rows of this ``width``, filled up with 0, and how many rows each takes."""
    taken = -(-counts // width)
    run = np.repeat(np.arange(len(counts)), taken)
    places = (np.arange(len(run)) - (np.cumsum(taken) - taken)[run])[:, None] * width
    places = places + np.arange(width)
    terms = np.where(places < counts[run, None], starts[run, None] + places, 0)
    # A round number of rows, so that like matrices share a program.
    unit = 1 << max(len(terms).bit_length() - 3, 4)
    return np.pad(terms, [(0, -len(terms) % unit), (0, 0)]).astype(np.int32), taken
