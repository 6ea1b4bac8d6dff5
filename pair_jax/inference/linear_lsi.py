"""LSI as a linear solve, for pairs whose data decoder ``D`` is affine.

The normal matrix is ``N = DᵀPD + μQ``, with the prior's precision ``Q``. A mask that a batch shares
is factorised once, on the host. Other masks take preconditioned conjugate gradients.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from flax import struct

from pair_jax.inference.direct import data_decoder
from pair_jax.linalg import conjugate_gradients, gram, spd_inverse
from pair_jax.pair import AffineArchitecture, Array, Pair, flatten, matmul

_MOST_ITERATIONS = 500
_TOLERANCE = 3e-4  # of a posterior standard deviation


class Factors(struct.PyTreeNode):
    """What one mask costs to prepare: ``N⁻¹``, and the resolution matrix ``DᵀPD N⁻¹``."""

    mask: Array
    inverse: Array
    resolution: Array


def factorise(model: Pair, mask: np.ndarray, space: str, weight: float) -> Factors:
    assert isinstance(model.architecture, AffineArchitecture)
    information = gram(model.architecture.data_matrix(model.params, space), mask)
    if weight:
        inverse = spd_inverse(information + weight * np.asarray(model.prior(space).precision))
    else:
        inverse = scipy.linalg.pinvh(information)
    return jax.device_put(Factors(mask, inverse, information @ inverse))  # type: ignore[arg-type]


_recent: list[tuple[list[Any], tuple[Any, ...], Factors]] = []


def prepare(model: Pair, mask: np.ndarray, space: str, weight: float) -> Factors:
    """`factorise`, remembering the last two answers."""
    leaves, key = jax.tree.leaves(model), (model.architecture, mask.tobytes(), space, weight)
    for known_leaves, known_key, factors in list(_recent):
        if known_key == key and list(map(id, known_leaves)) == list(map(id, leaves)):
            return factors
    with jax.ensure_compile_time_eval():  # the cache must not keep a tracer
        factors = factorise(model, mask, space, weight)
    _recent[:] = [(leaves, key, factors), *_recent[:1]]
    return factors


@dataclasses.dataclass(frozen=True)
class LinearLsi:
    """The problem for one batch of masks, in normalised units.

    Attributes:
        factors: Used directly if they fit every mask, and otherwise as the preconditioner.
        exact: The factors are known to fit, so no other path need be compiled.
    """

    model: Pair
    space: str
    weight: Array
    mask: Array
    factors: Factors | None
    exact: bool = False

    def minimise(self, y: Array) -> tuple[Array, Array]:
        """The minimiser, and which samples reached it."""
        mean = self._centre()
        rhs = self._backproject(y - data_decoder(self.model, self.space)(mean))
        step, converged = self._either(
            lambda factors: (matmul(rhs, factors.inverse), jnp.ones(len(y), bool)),
            lambda: self._iterate(rhs),
        )
        return mean + step, converged

    def corrector(self, y: Array, minimiser: Array) -> Callable[[Array], Array]:
        """From a latent to the step that solves the problem again for its residual."""
        mean, decode = self._centre(), data_decoder(self.model, self.space)
        return lambda z: self._either(
            lambda factors: minimiser - mean - matmul(z - mean, factors.resolution),
            lambda: self._iterate(self._backproject(y - decode(z)))[0],
        )

    def _centre(self) -> Array:
        return self.model.prior(self.space).mean[None]

    def _either(self, direct: Callable[[Factors], Any], iterative: Callable[[], Any]) -> Any:
        factors = self.factors
        if factors is None:
            return iterative()
        if self.exact:
            return direct(factors)
        fits = flatten(self.mask == factors.mask).all(axis=1) | ~flatten(self.mask).any(axis=1)
        return jax.lax.cond(fits.all(), lambda: direct(factors), iterative)

    def _backproject(self, residual: Array) -> Array:
        origin = jnp.zeros((len(residual), self._centre().shape[1]), residual.dtype)
        _, transpose = jax.vjp(data_decoder(self.model, self.space), origin)
        return transpose(jnp.where(self.mask, residual, 0))[0]

    def _normal(self, z: Array) -> Array:
        _, projected = jax.jvp(data_decoder(self.model, self.space), (z,), (z,))
        pull = matmul(z, self.model.prior(self.space).precision)
        return self._backproject(projected) + self.weight * pull

    def _iterate(self, rhs: Array) -> tuple[Array, Array]:
        model = self.model
        assert isinstance(model.architecture, AffineArchitecture)
        inverse = model.architecture.preconditioner(model.params)
        if self.factors is not None:
            inverse = self.factors.inverse

        def precondition(residual: Array) -> Array:
            if inverse is not None:
                return matmul(residual, inverse)
            # Without a prior, only plain iterations reach the solution of least norm.
            return residual / (1 + self.weight * model.prior(self.space).precision.diagonal())

        def solve(normal: Callable[[Array], Array], rhs: Array) -> tuple[Array, Array]:
            energy = jnp.sum(rhs * precondition(rhs), axis=1)
            scatter = _TOLERANCE**2 * self.weight * rhs.shape[1]
            rounding = (10 * jnp.finfo(rhs.dtype).eps) ** 2
            return conjugate_gradients(
                normal,
                rhs,
                precondition=precondition,
                threshold=jnp.clip(scatter, rounding * energy, 1e-5 * energy),
                iterations=_MOST_ITERATIONS,
            )

        return jax.lax.custom_linear_solve(self._normal, rhs, solve, symmetric=True, has_aux=True)
