"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), for a batch of systems."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact, Shaped

from pair_jax.numerics.arrays import Flags, PerSample, per_sample

_SMALLEST_BATCH = 16  # below it, reading the matrices costs more than multiplying by them

Vectors = Inexact[Array, "batch ..."]


class Iterate(NamedTuple):
    """``energy`` is ``rᴴM⁻¹r``, for the residual ``r`` and the preconditioner ``M``."""

    x: Vectors
    residual: Vectors
    direction: Vectors
    energy: PerSample


def conjugate_gradients(
    apply: Callable[..., Vectors],
    rhs: Vectors,
    *,
    precondition: Callable[[Vectors], Vectors] = lambda residual: residual,
    iterations: ArrayLike,
    threshold: Callable[[PerSample], PerSample] | None = None,
    own: Shaped[Array, "batch ..."] | None = None,
) -> tuple[Iterate, Flags]:
    """Solve ``apply(x) = rhs`` for each sample, and say which of them converged.

    Unlike JAX's own solver, each sample has its own step lengths, so that its answer does not
    depend on the rest of the batch.

    Args:
        threshold: From the first energy to that at which a sample stops. Without it all
            ``iterations`` are taken, and ``jax.grad`` can pass through them.
        own: All that differs among the systems, for ``apply(x, own)``. With it, the batch is halved
            whenever half of its samples have stopped.
    """

    def ratio(a: PerSample, b: PerSample, active: Flags) -> Array:
        return per_sample(jnp.where(active, a / jnp.where(active, b, 1), 0), rhs)

    def moved(now: Iterate, enough: PerSample, own: Array | None) -> Iterate:
        image = apply(now.direction) if own is None else apply(now.direction, own)
        curvature = _dot(now.direction, image)
        length = ratio(now.energy, curvature, (now.energy > enough) & (curvature > 0))
        return now._replace(
            x=now.x + length * now.direction, residual=now.residual - length * image
        )

    def turned(now: Iterate, enough: PerSample) -> Iterate:
        smoothed = precondition(now.residual)
        energy = _dot(now.residual, smoothed)
        direction = smoothed + ratio(energy, now.energy, now.energy > enough) * now.direction
        return now._replace(direction=direction, energy=energy)

    def run(start: Iterate, taken: Array, enough: PerSample, own: Array | None) -> Iterate:
        left = 0 if own is None or len(own) < 2 * _SMALLEST_BATCH else len(own) // 2
        now, taken = jax.lax.while_loop(
            lambda state: (jnp.sum(state[0].energy > enough) > left) & (state[1] < iterations),
            lambda state: (turned(moved(state[0], enough, own), enough), state[1] + 1),
            (start, taken),
        )
        if own is None or not left:
            return now
        chosen = jnp.argsort(now.energy > enough, descending=True)[:left]
        rest = run(jax.tree.map(lambda a: a[chosen], now), taken, enough[chosen], own[chosen])
        return jax.tree.map(lambda old, new: old.at[chosen].set(new), now, rest)

    def fixed_step(index: Array, state: tuple[Iterate, PerSample]) -> tuple[Iterate, PerSample]:
        now = turned(state[0], state[1])
        rounding = jnp.finfo(rhs.dtype).eps ** 2 * jax.lax.stop_gradient(now.energy)
        enough = jnp.where(index == 0, rounding, state[1])
        return moved(now, enough, own), enough

    zeros, none = jnp.zeros_like(rhs), jnp.zeros(len(rhs), rhs.real.dtype)
    start = Iterate(zeros, rhs, zeros, none)
    if threshold is None:  # In this order, the preconditioner is compiled once and never wasted.
        last, enough = jax.lax.fori_loop(0, iterations, fixed_step, (start, none))
    else:
        start = turned(start, none)
        last = run(start, jnp.array(0), enough := threshold(start.energy), own)
    return last, last.energy <= enough


def _dot(a: Vectors, b: Vectors) -> PerSample:
    return jnp.sum((a.conj() * b).real, axis=tuple(range(1, a.ndim)))
