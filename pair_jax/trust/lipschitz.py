"""Lipschitz constants of a function over batches."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.numerics.arrays import AnyArray, Array, flatten, per_sample
from pair_jax.numerics.batching import as_pytree, in_batches

_Batch = Float[AnyArray, "batch ..."]
_POINTS, _ITERATIONS = 4, 15


def norms(batch: _Batch) -> np.ndarray:
    return np.linalg.norm(flatten(np.asarray(batch, float)), axis=1)


def secants(inputs: _Batch, outputs: _Batch) -> np.ndarray:
    """How much a function stretches the distance from each of some points to the next."""
    before, after = (norms(np.diff(np.asarray(values), axis=0)) for values in (inputs, outputs))
    return after[before > 0] / before[before > 0]


def sampled_constant(function: Callable[[Array], Array], points: _Batch) -> float:
    """A lower estimate: the most stretching found between ``points``, or by a Jacobian at some."""
    start = np.random.default_rng(0).normal(size=points[:_POINTS].shape).astype(points.dtype)
    slopes = _power_iteration(as_pytree(function), points[:_POINTS], start)
    return float(max([*secants(points, in_batches(function, points)), np.nanmax(slopes)]))


@jax.jit
def _power_iteration(function: Callable[[Array], Array], points: Array, start: Array) -> Array:
    _, linear = jax.linearize(lambda batch: function(batch), points)
    transpose = jax.linear_transpose(linear, points)

    def unit(batch: Array) -> tuple[Array, Array]:
        peaks = flatten(jnp.abs(batch)).max(axis=1)  # first, as squares of tiny units underflow
        lengths = peaks * jnp.linalg.norm(flatten(batch) / peaks[:, None], axis=1)
        return batch / per_sample(lengths, batch), lengths

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return unit(transpose(unit(linear(state[0]))[0])[0])

    return jax.lax.fori_loop(0, _ITERATIONS, step, unit(start))[1]


def operator_norm(function: Callable[[Array], Array], example: AnyArray) -> float:
    """The largest singular value of an affine function, to rounding."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    normal = functools.partial(_normal, as_pytree(function))

    def apply(vector: np.ndarray) -> np.ndarray:
        return np.asarray(normal(vector.reshape(1, *example.shape).astype(example.dtype))).ravel()

    size = example.size
    if size <= 32:
        return float(np.sqrt(np.linalg.eigvalsh([apply(row) for row in np.eye(size)])[-1]))
    start = np.random.default_rng(0).normal(size=size)
    tolerance = 10 * float(np.finfo(example.dtype).eps)
    largest = eigsh(LinearOperator((size, size), apply, dtype=float), 1, v0=start, tol=tolerance)[0]
    return float(np.sqrt(largest[0]))


@jax.jit
def _normal(function: Callable[[Array], Array], vector: Array) -> Array:
    _, linear = jax.linearize(lambda batch: function(batch), vector)
    return jax.linear_transpose(linear, vector)(linear(vector))[0]
