"""A forward function that the user supplies: running it, and reading off its matrix."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import scipy.sparse

from pair_jax.numerics.arrays import (
    Array,
    Forward,
    HostData,
    HostUnknowns,
    Shape,
    at_full_precision,
    flatten,
)
from pair_jax.numerics.batching import as_pytree, in_batches
from pair_jax.numerics.linalg import Matrix

Simulate = Callable[[HostUnknowns], HostData]

_MOST_SPARSE_SHARE = 0.1


@dataclasses.dataclass(frozen=True)
class Physics:
    """An affine forward function, with its sparse matrix if it offers one through ``to_scipy``.

    Attributes:
        batched: `simulate` for use inside a program, which takes it as an argument.
    """

    simulate: Simulate
    batched: Callable[[Array], Array]
    matrix: scipy.sparse.csr_array | None
    forward: Forward | None = None


def simulator(forward: Forward, example: np.ndarray) -> Simulate:
    """``forward``, which takes one unknown, as a function of a NumPy batch."""
    batched = batched_forward(forward)
    return lambda x: np.asarray(in_batches(batched, x.astype(example.dtype)), example.dtype)


def batched_forward(forward: Forward) -> Callable[[Array], Array]:
    return jax.tree_util.Partial(_each, as_pytree(forward))


@jax.jit
@at_full_precision
def _each(forward: Forward, x: Array) -> Array:
    return jax.vmap(lambda sample: forward(sample))(x)


def is_affine(simulate: Simulate, x: np.ndarray) -> bool:
    """Whether mixing unknowns, even far outside their range, mixes their data in the same way."""
    mixes = np.array([[-2.0, 0.5, 2.5], [0.3, 0.3, 0.4]], x.dtype)
    expected = mixes @ flatten(simulate(x[:3]))
    mixed = flatten(simulate(np.tensordot(mixes, x[:3], 1)))
    return bool(np.linalg.norm(mixed - expected) <= 1e-4 * np.linalg.norm(expected))


def matrix_of(simulate: Simulate, shape: Shape, basis: np.ndarray | None, step: float) -> Matrix:
    """The change in the data for a ``step`` along each row of ``basis``, or along each entry.

    It has one column for each direction, and is sparse if most of it is zero.
    """
    size = int(np.prod(shape))
    origin = flatten(simulate(np.zeros((1, *shape))))
    blocks = []
    for first in range(0, size if basis is None else len(basis), 256):
        rows = np.eye(min(256, size - first), size, first) if basis is None else basis[first:][:256]
        block = flatten(simulate(step * rows.reshape(-1, *shape))) - origin
        blocks.append(scipy.sparse.csr_array(block) if basis is None else block)
    if basis is not None:
        return np.concatenate(blocks).T
    matrix = scipy.sparse.vstack(blocks).T.tocsr()
    return matrix if matrix.nnz < _MOST_SPARSE_SHARE * np.prod(matrix.shape) else matrix.toarray()
