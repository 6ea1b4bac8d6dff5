"""A sparse matrix as a linear JAX function whose transpose is exact and as fast as itself.

JAX's CSR product has a quick CPU kernel, but leaves it under ``vmap`` and ``grad``. The primitive
here folds every batch axis into one product, and transposes by switching to a stored transpose.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCSR
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from pair_jax.numerics.arrays import Array, Params

_PARTS = ("values", "columns", "starts")


def pack(matrix: scipy.sparse.sparray, room: int | None = None) -> Params:
    """A SciPy matrix and its transpose as a tree of arrays, padded to ``room`` non-zeros."""

    def parts(csr: scipy.sparse.csr_array) -> Params:
        padding = (0, 0 if room is None else room - csr.nnz)
        values, columns = np.pad(csr.data, padding), np.pad(csr.indices.astype(np.int32), padding)
        arrays = values, columns, csr.indptr.astype(np.int32)
        return dict(zip(_PARTS, map(jnp.asarray, arrays), strict=True))

    return {"direct": parts(matrix.tocsr()), "transposed": parts(matrix.T.tocsr())}


def unpack(matrix: Params) -> scipy.sparse.csr_array:
    shape = tuple(len(matrix[side]["starts"]) - 1 for side in ("direct", "transposed"))
    parts = tuple(np.asarray(matrix["direct"][part]) for part in _PARTS)
    return scipy.sparse.csr_array(parts, shape=shape)


def only_rows(matrix: scipy.sparse.csr_array, kept: np.ndarray) -> scipy.sparse.csr_array:
    """A matrix of the same shape, whose other rows are empty and so cost nothing."""
    rows = matrix[np.flatnonzero(kept)]
    starts = np.concatenate([[0], np.cumsum(np.diff(matrix.indptr) * kept.ravel())])
    return scipy.sparse.csr_array((rows.data, rows.indices, starts), shape=matrix.shape)


def transpose(matrix: Params) -> Params:
    return {"direct": matrix["transposed"], "transposed": matrix["direct"]}


def multiply(matrix: Params, vectors: Array) -> Array:
    """Apply a packed matrix along the last axis of ``vectors``."""
    parts = [matrix[side][part] for side in ("direct", "transposed") for part in _PARTS]
    return _product.bind(vectors, *parts)


@jax.jit
def _evaluate(vectors: Array, values: Array, columns: Array, starts: Array, *_: Array) -> Array:
    shape = (len(starts) - 1, vectors.shape[-1])
    flat = vectors.reshape(-1, shape[1])
    count = len(flat)
    # The CPU kernel is ten times slower for one vector than for two.
    flat = jnp.pad(flat, ((0, int(count == 1)), (0, 0)))
    product = BCSR((values.astype(vectors.dtype), columns, starts), shape=shape) @ flat.T
    return product.T[:count].reshape(*vectors.shape[:-1], shape[0])


def _output_type(vectors: Any, values: Any, columns: Any, starts: Any, *_: Any) -> Any:
    return jax.core.ShapedArray((*vectors.shape[:-1], starts.shape[0] - 1), vectors.dtype)


def _transpose_rule(cotangent: Any, _: Any, *parts: Array) -> list[Any]:
    cotangent = ad.instantiate_zeros(cotangent)
    return [_product.bind(cotangent, *parts[3:], *parts[:3]), *[None] * len(parts)]


def _batch_rule(arguments: Any, axes: Any) -> tuple[Array, int]:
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
