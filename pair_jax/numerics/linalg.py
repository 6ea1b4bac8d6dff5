"""Dense factorisations, on the host."""

from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float

from pair_jax.numerics.arrays import HostWeights
from pair_jax.numerics.devices import core_count

Matrix: TypeAlias = Float[np.ndarray, "rows columns"] | scipy.sparse.csr_array
_Square = Float[np.ndarray, "size size"]
_Axes = tuple[Float[np.ndarray, " kept"], Float[np.ndarray, "kept size"]]


def weighted_rows(matrix: Matrix, weights: HostWeights) -> Matrix:
    """``√W A``, without the rows that have no weight."""
    kept = np.flatnonzero(weights)
    if weights.dtype == bool:
        return matrix[kept]
    roots = np.sqrt(weights.ravel()[kept]).astype(matrix.dtype)
    return scipy.sparse.diags_array(roots) @ matrix[kept]


def gram(matrix: Matrix, weights: HostWeights) -> Float[np.ndarray, "columns columns"]:
    """``AᵀWA`` for a dense or sparse matrix and a weight for each of its rows."""
    rows = weighted_rows(matrix, weights)
    if isinstance(rows, np.ndarray):
        return rows.T @ rows
    # SciPy's sparse product uses one core, but lets other threads run.
    columns, workers = rows.T.tocsr(), min(core_count(), 8)
    parts = np.array_split(np.arange(columns.shape[0]), workers)
    with ThreadPoolExecutor(workers) as pool:
        return np.concatenate(list(pool.map(lambda part: (columns[part] @ rows).toarray(), parts)))


def spd_inverse(matrix: _Square) -> _Square:
    """The inverse of a symmetric positive definite matrix; failing that, its pseudoinverse."""
    factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "potri"), (matrix,))
    factor, failed = factorise(matrix.T, clean=True)
    if failed:
        return scipy.linalg.pinvh(matrix)
    triangle, _ = invert(factor, overwrite_c=True)
    inverse = triangle + triangle.T
    np.fill_diagonal(inverse, triangle.diagonal())
    return np.ascontiguousarray(inverse)


def principal_axes(centred: Float[np.ndarray, "rows size"], most: int) -> _Axes:
    """The largest variances of the rows of ``centred``, and their directions as rows.

    Directions that are lost in rounding are left out, so there may be fewer than ``most``.
    """
    count, size = centred.shape
    moments = centred @ centred.T if count < size else centred.T @ centred
    values, vectors = leading_eigenpairs(moments, most)
    if count < size:
        vectors = vectors @ centred
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return values / count, vectors


def leading_eigenpairs(matrix: _Square, most: int) -> _Axes:
    """Up to ``most`` eigenvalues of a symmetric matrix, largest first, and eigenvectors as rows."""
    values, vectors = scipy.linalg.eigh(matrix, driver="evd")
    kept = min(most, int(np.sum(values > 10 * np.finfo(matrix.dtype).eps * values[-1])))
    return values[::-1][:kept].copy(), np.ascontiguousarray(vectors.T[::-1][:kept])
