"""Dense factorisations on the host, and conjugate gradients over a batch on the device."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import Float, Shaped

from pair_jax.numerics.arrays import Array, Flags, HostWeights, PerSample
from pair_jax.numerics.devices import core_count

Matrix: TypeAlias = Float[np.ndarray, "rows columns"] | scipy.sparse.csr_array
_Square = Float[np.ndarray, "size size"]
_Axes = tuple[Float[np.ndarray, " kept"], Float[np.ndarray, "kept size"]]
_Rows = Float[Array, "batch size"]
_State = tuple[tuple[Array, ...], Array | int]  # solution, residual, direction, energy; steps taken
_SMALLEST_BATCH = 16  # below it, reading the matrices costs more than multiplying by them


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


def conjugate_gradients(
    apply: Callable[..., _Rows],
    rhs: _Rows,
    *,
    precondition: Callable[[_Rows], _Rows] = lambda residual: residual,
    threshold: PerSample | float = 0.0,
    iterations: int,
    own: Shaped[Array, "batch ..."] | None = None,
) -> tuple[_Rows, Flags]:
    """Solve one system for each row of ``rhs``, and say which of them converged.

    A row stops once ``rᵀM⁻¹r`` is at most its ``threshold``. Unlike JAX's own solver, each row has
    its own step lengths, so that its answer does not depend on the rest of the batch.

    Args:
        own: All that differs among the systems, for ``apply(rows, own)``. With it, the batch is
            halved whenever half of its rows have stopped.
    """

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=1)

    def run(state: _State, threshold: Array, own: Array | None) -> tuple[Array, Array]:
        def step(carry: _State) -> _State:
            (solution, residual, direction, energy), count = carry
            image = apply(direction) if own is None else apply(direction, own)
            curvature = dot(direction, image)
            active = (energy > threshold) & (curvature > 0)
            length = jnp.where(active, energy / curvature, 0)[:, None]
            solution, residual = solution + length * direction, residual - length * image
            smoothed = precondition(residual)
            new_energy = dot(residual, smoothed)
            direction = smoothed + jnp.where(active, new_energy / energy, 0)[:, None] * direction
            return (solution, residual, direction, new_energy), count + 1

        def unfinished(carry: _State) -> Array:
            return (jnp.sum(carry[0][3] > threshold) > left) & (carry[1] < iterations)

        left = 0 if own is None or len(own) < 2 * _SMALLEST_BATCH else len(own) // 2
        rows, count = jax.lax.while_loop(unfinished, step, state)
        solution, energy = rows[0], rows[3]
        if own is None or not left:
            return solution, energy
        chosen = jnp.argsort(energy > threshold, descending=True)[:left]
        rest = tuple(array[chosen] for array in rows), count
        better, lower = run(rest, threshold[chosen], own[chosen])
        return solution.at[chosen].set(better), energy.at[chosen].set(lower)

    smoothed, threshold = precondition(rhs), jnp.broadcast_to(threshold, len(rhs))
    start = jnp.zeros_like(rhs), rhs, smoothed, dot(rhs, smoothed)
    solution, energy = run((start, 0), threshold, own)
    return solution, energy <= threshold
