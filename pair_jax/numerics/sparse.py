"""A sparse matrix as a linear JAX function whose transpose is exact and as fast as itself.

JAX's CSR product has a quick CPU kernel, but leaves it under ``vmap`` and ``grad``. The primitive
here folds every batch axis into one product, and transposes by switching to a stored transpose.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.core import ShapedArray
from jax.experimental.sparse import BCSR
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Bool, Float, Int

from pair_jax.numerics.arrays import AnyArray, Array
from pair_jax.numerics.devices import is_accelerated
from pair_jax.numerics.record import Record

_MOST_DENSE = 2**28  # entries
_TERMS = 16  # of each row in one pass, which bounds the memory


class Compressed(Record):
    """A matrix in compressed sparse rows."""

    values_: Float[Array, " room"]
    columns: Int[Array, " room"]
    starts: Int[Array, " rows+1"]

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        return self.values_, self.columns, self.starts


class Packed(Record):
    direct: Compressed
    transposed: Compressed


def pack(matrix: scipy.sparse.sparray, room: int | None = None) -> Packed:
    """A SciPy matrix and its transpose as a tree of arrays, padded to ``room`` non-zeros."""

    def compressed(csr: scipy.sparse.csr_array) -> Compressed:
        padding = (0, 0 if room is None else room - csr.nnz)
        return Compressed(
            values_=jnp.asarray(np.pad(csr.data, padding)),
            columns=jnp.asarray(np.pad(csr.indices.astype(np.int32), padding)),
            starts=jnp.asarray(csr.indptr.astype(np.int32)),
        )

    return Packed(direct=compressed(matrix.tocsr()), transposed=compressed(matrix.T.tocsr()))


def unpack(matrix: Packed) -> scipy.sparse.csr_array:
    shape = len(matrix.direct.starts) - 1, len(matrix.transposed.starts) - 1
    return scipy.sparse.csr_array(tuple(map(np.asarray, matrix.direct.parts)), shape=shape)


def only_rows(
    matrix: scipy.sparse.csr_array, kept: Bool[AnyArray, "..."]
) -> scipy.sparse.csr_array:
    """A matrix of the same shape, whose other rows are empty and so cost nothing."""
    rows = matrix[np.flatnonzero(kept)]
    starts = np.concatenate([[0], np.cumsum(np.diff(matrix.indptr) * np.ravel(kept))])
    return scipy.sparse.csr_array((rows.data, rows.indices, starts), shape=matrix.shape)


def transpose(matrix: Packed) -> Packed:
    return Packed(direct=matrix.transposed, transposed=matrix.direct)


def multiply(
    matrix: Packed, vectors: Float[Array, "*batch columns"]
) -> Float[Array, "*batch rows"]:
    """Apply a packed matrix along the last axis of ``vectors``."""
    return _product.bind(vectors, *matrix.direct.parts, *matrix.transposed.parts)


@jax.jit
def _evaluate(vectors: Array, values: Array, columns: Array, starts: Array, *_: Array) -> Array:
    shape = (len(starts) - 1, vectors.shape[-1])
    flat = vectors.reshape(-1, shape[1])
    count = len(flat)
    if is_accelerated():  # The sparse kernel is a CPU's.
        if math.prod(shape) > _MOST_DENSE:
            return _gathered(flat, values, columns, starts).reshape(*vectors.shape[:-1], shape[0])
        matrix = BCSR((values.astype(vectors.dtype), columns, starts), shape=shape).todense()
        return jnp.matmul(vectors, matrix.T, precision="highest")
    # The CPU kernel is ten times slower for one vector than for two.
    flat = jnp.pad(flat, ((0, int(count == 1)), (0, 0)))
    product = BCSR((values.astype(vectors.dtype), columns, starts), shape=shape) @ flat.T
    return product.T[:count].reshape(*vectors.shape[:-1], shape[0])


def _gathered(vectors: Array, values: Array, columns: Array, starts: Array) -> Array:
    """All rows at once, a few of their terms at a time."""

    def add(index: Array, total: Array) -> Array:
        terms = starts[:-1, None] + index * _TERMS + jnp.arange(_TERMS, dtype=starts.dtype)
        products = vectors.T[columns[terms]] * values[terms, None].astype(vectors.dtype)
        return total + products.sum(axis=1, where=(terms < starts[1:, None])[..., None])

    blank = jnp.zeros((len(starts) - 1, len(vectors)), vectors.dtype)
    return jax.lax.fori_loop(0, -(-jnp.diff(starts).max() // _TERMS), add, blank).T


def _output_type(vectors: ShapedArray, *parts: ShapedArray) -> ShapedArray:
    return ShapedArray((*vectors.shape[:-1], parts[2].shape[0] - 1), vectors.dtype)


def _transpose_rule(cotangent: Array, _: object, *parts: Array) -> list[Array | None]:
    cotangent = ad.instantiate_zeros(cotangent)
    return [_product.bind(cotangent, *parts[3:], *parts[:3]), *[None] * len(parts)]


def _batch_rule(arguments: Sequence[Array], axes: Sequence[int]) -> tuple[Array, int]:
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(_evaluate, in_axes=tuple(axes))(*arguments), 0
    return _product.bind(jnp.moveaxis(arguments[0], axes[0], 0), *arguments[1:]), 0


_product = Primitive("sparse_product")
_product.def_impl(_evaluate)
_product.def_abstract_eval(_output_type)
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
# The matrix is a constant: only the vectors carry a tangent.
ad.defjvp(_product, lambda tangent, _, *parts: _product.bind(tangent, *parts), *[None] * 6)
ad.primitive_transposes[_product] = _transpose_rule
batching.primitive_batchers[_product] = _batch_rule
