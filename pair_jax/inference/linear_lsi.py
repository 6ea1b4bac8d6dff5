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

from pair_jax.family import AffineArchitecture, Evidence, RefiningArchitecture
from pair_jax.inference.direct import data_decoder
from pair_jax.inference.memory import remembered
from pair_jax.numerics.arrays import Array, Params, flatten, matmul
from pair_jax.numerics.linalg import conjugate_gradients, spd_inverse
from pair_jax.pair import Pair

_MOST_ITERATIONS = 500
_TOLERANCE = 8e-4  # of a posterior standard deviation


class Factors(struct.PyTreeNode):
    """What one mask costs to prepare.

    Attributes:
        inverse: ``N⁻¹``.
        resolution: ``DᵀPD N⁻¹``, or empty if the family has no use for it.
        restricted: Parameters that are cheaper, but valid only on the measured entries.
    """

    mask: Array
    inverse: Array
    resolution: Array
    restricted: Params


def factorise(model: Pair, mask: np.ndarray, space: str, weight: float) -> Factors:
    architecture = model.architecture
    assert isinstance(architecture, AffineArchitecture)
    information = architecture.information(model.params, space, mask)
    if weight:
        inverse = spd_inverse(information + weight * np.asarray(model.prior(space).precision))
    else:
        inverse = scipy.linalg.pinvh(information)
    needed = isinstance(architecture, RefiningArchitecture) and architecture.corrects_in_latent
    arrays = jax.device_put((mask, inverse, information @ inverse if needed else inverse[:0]))
    return Factors(arrays[0], arrays[1], arrays[2], architecture.restricted(model.params, mask))


@remembered
def prepare(model: Pair, mask: bytes, space: str, weight: float) -> Factors:
    """`factorise`, for a mask given as its bytes."""
    return factorise(model, np.frombuffer(mask, bool).reshape(model.data_shape), space, weight)


@dataclasses.dataclass(frozen=True)
class LinearLsi:
    """The problem for one batch of masks, in normalised units.

    Attributes:
        factors: Used directly if they fit every mask, and otherwise as the preconditioner.
        exact: The factors are known to fit, so no other path need be compiled.
        pull: How far each sample's prior mean is moved.
    """

    model: Pair
    space: str
    weight: Array
    mask: Array
    factors: Factors | None
    exact: bool = False
    pull: Array | float = 0.0

    @property
    def params(self) -> Params:
        """The model's, as far as the measured entries depend on them."""
        restricted = self.factors.restricted if self.factors and self.exact else {}
        return {**self.model.params, **restricted}

    def minimise(self, y: Array) -> tuple[Array, Array]:
        """The minimiser, and which samples reached it."""
        mean = self._centre()
        step, converged = self.solve(self._backproject(y - self._decode(mean)))
        return mean + step, converged

    def solve(self, rhs: Array) -> tuple[Array, Array]:
        """``N⁻¹`` times each row, and which of them converged."""
        return self._either(
            lambda factors: (matmul(rhs, factors.inverse), jnp.ones(len(rhs), bool)),
            lambda: self._iterate(rhs),
        )

    def evidence(self, y: Array, noise: Array, minimiser: Array, shift: Any = 0.0) -> Evidence:
        mean = self._centre()

        def correct(z: Array) -> Array:
            return self._either(
                lambda factors: minimiser - mean - matmul(z - mean, factors.resolution),
                lambda: self._iterate(self._backproject(y - self._decode(z)))[0],
            )

        return Evidence(y, self.mask, noise, correct, lambda rhs: self.solve(rhs)[0], shift)

    def _decode(self, z: Array) -> Array:
        return data_decoder(self.model.replace(params=self.params), self.space)(z)

    def _centre(self) -> Array:
        return self.model.prior(self.space).mean[None] + self.pull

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
        _, transpose = jax.vjp(self._decode, origin)
        return transpose(jnp.where(self.mask, residual, 0))[0]

    def _normal(self, z: Array) -> Array:
        _, projected = jax.jvp(self._decode, (z,), (z,))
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

        def solve(_: Any, rhs: Array) -> tuple[Array, Array]:
            energy = jnp.sum(rhs * precondition(rhs), axis=1)
            scatter = _TOLERANCE**2 * self.weight * rhs.shape[1]
            rounding = (10 * jnp.finfo(rhs.dtype).eps) ** 2
            return conjugate_gradients(
                lambda z, mask: dataclasses.replace(self, mask=mask)._normal(z),
                rhs,
                precondition=precondition,
                threshold=jnp.clip(scatter, rounding * energy, 1e-5 * energy),
                iterations=_MOST_ITERATIONS,
                own=self.mask,
            )

        return jax.lax.custom_linear_solve(self._normal, rhs, solve, symmetric=True, has_aux=True)
