"""Interpolating a grid at scattered points, and the transpose of that."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from flax import struct
from jaxtyping import Array, Float, Inexact, Int

from pair_jax.numerics.devices import is_accelerated
from pair_jax.numerics.sums import Sums

TAPS = 4


class Stencil(struct.PyTreeNode):
    """Each point is read from a square of 4×4 neighbours in a grid of this ``shape``.

    A row of four neighbours is one run of real numbers, which a CPU takes as one vector. An
    accelerator has the ``transposed`` matrix too, since all views meet at a spectrum's origin.
    """

    corners: Int[Array, " points"]
    down: Float[Array, "points taps"]
    across: Float[Array, "points taps"]
    transposed: Sums | None
    shape: tuple[int, int] = struct.field(pytree_node=False)

    @classmethod
    def of(
        cls, corners: np.ndarray, down: np.ndarray, across: np.ndarray, shape: tuple[int, int]
    ) -> Self:
        """``corners`` has the row and the column of each square's first neighbour."""
        first, transposed = (corners[:, 0] * shape[1] + corners[:, 1]).astype(np.int32), None
        if is_accelerated():
            cells = first[:, None, None] + np.add.outer(np.arange(TAPS) * shape[1], range(TAPS))
            entries = (down[:, :, None] * across[:, None]).ravel(), cells.ravel()
            starts, size = np.arange(len(first) + 1) * TAPS**2, (len(first), math.prod(shape))
            transposed = Sums.of(scipy.sparse.csr_array((*entries, starts), shape=size).T.tocsr())
        return cls(first, down, across, transposed, shape)  # type: ignore[arg-type]

    def __call__(self, grid: Inexact[Array, "rows columns"]) -> Inexact[Array, " points"]:
        flat, parts = _real(grid).ravel(), 1 + jnp.iscomplexobj(grid)
        axes = jax.lax.GatherDimensionNumbers((1,), (), (0,))

        def row(k: int) -> Array:
            starts = (self.corners[:, None] + k * self.shape[1]) * parts
            near = jax.lax.gather(flat, starts, axes, (TAPS * parts,), mode="promise_in_bounds")
            return near * self.down[:, k, None]

        runs = jnp.split(sum(map(row, range(1, TAPS)), row(0)), TAPS, axis=1)
        return _joined(sum(run * self.across[:, k, None] for k, run in enumerate(runs)))  # type: ignore[arg-type]

    def adjoint(self, samples: Inexact[Array, " points"]) -> Inexact[Array, "rows columns"]:
        if self.transposed is not None:
            return self.transposed(samples).reshape(self.shape)
        parts = (values := _real(samples)).shape[1]
        runs = (self.across[:, :, None] * values[:, None]).reshape(len(values), 1, -1)
        starts = (self.corners[:, None] + np.arange(TAPS, dtype=np.int32) * self.shape[1]) * parts
        flat = jax.lax.scatter_add(
            jnp.zeros(math.prod(self.shape) * parts, runs.dtype),
            starts[..., None],
            runs * self.down[:, :, None],
            jax.lax.ScatterDimensionNumbers((2,), (), (0,)),
            mode="promise_in_bounds",
        )
        return _joined(flat.reshape(*self.shape, parts))


def _real(values: Array) -> Array:
    return jnp.stack([values.real, values.imag] if jnp.iscomplexobj(values) else [values], axis=-1)


def _joined(parts: Array) -> Array:
    return jax.lax.complex(parts[..., 0], parts[..., 1]) if parts.shape[-1] == 2 else parts[..., 0]
