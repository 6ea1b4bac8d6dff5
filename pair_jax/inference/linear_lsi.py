"""LSI as a linear solve, for pairs whose data decoder ``D`` is affine.

The normal matrix is ``N = DᵀWD + μQ``, with the entries' weights ``W`` and the prior's precision
``Q``. Weights that a batch shares are factorised once, on the host. Others take preconditioned
conjugate gradients.
"""

import dataclasses
from collections.abc import Callable
from typing import Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from flax import struct
from jaxtyping import Bool, Float, PyTree

from pair_jax.core.pair import Pair
from pair_jax.inference.direct import data_decoder
from pair_jax.inference.memory import remembered
from pair_jax.numerics.arrays import (
    AnyArray,
    Array,
    Data,
    Flags,
    HostWeights,
    Latents,
    Scalar,
    Weights,
    flatten,
    matmul,
)
from pair_jax.numerics.cg import conjugate_gradients
from pair_jax.numerics.linalg import spd_inverse

_Answer = TypeVar("_Answer")
_MOST_ITERATIONS = 500
_TOLERANCE = 8e-4  # of a posterior standard deviation


class Factors(struct.PyTreeNode):
    """What one mask costs to prepare: the ``inverse`` of ``N``."""

    weights: Float[AnyArray, "*data"] | Bool[AnyArray, "*data"]
    inverse: Float[AnyArray, "latent latent"]


class Affine(Protocol):
    """What this module asks of an `AffineFamily`."""

    def preconditioner(self, params: PyTree) -> Float[Array, "latent latent"] | None: ...

    def factorise(
        self, model: Pair, weights: HostWeights, space: str, weight: float
    ) -> Factors: ...


def normal_inverse(
    model: Pair, information: Float[np.ndarray, "latent latent"], space: str, weight: float
) -> Float[np.ndarray, "latent latent"]:
    if not weight:
        return scipy.linalg.pinvh(information)
    return spd_inverse(information + weight * np.asarray(model.prior(space).precision))


def prepare(model: Pair, weights: HostWeights, space: str, weight: float) -> Factors:
    """The family's factors, which the next call with the same weights gets for free."""
    return _prepare(model, weights.tobytes(), weights.dtype, space, weight)


@remembered
def _prepare(model: Pair, content: bytes, dtype: np.dtype, space: str, weight: float) -> Factors:
    weights = np.frombuffer(content, dtype).reshape(model.data_shape)
    return cast(Affine, model.architecture).factorise(model, weights, space, weight)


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
    weight: Scalar
    weights: Weights
    factors: Factors | None
    exact: bool = False
    pull: Latents | float = 0.0

    def minimise(self, y: Data) -> tuple[Latents, Flags]:
        """The minimiser, and which samples reached it."""
        mean = self.centre()
        step, converged = self.solve(self.descent(y, mean))
        return mean + step, converged

    def solve(self, rhs: Latents) -> tuple[Latents, Flags]:
        """``N⁻¹`` times each row, and which of them converged."""
        return self.either(
            lambda factors: (matmul(rhs, factors.inverse), jnp.ones(len(rhs), bool)),
            lambda: self.iterate(rhs),
        )

    def descent(self, y: Data, z: Latents) -> Latents:
        """``DᵀW`` times what ``z`` leaves unexplained."""
        return self._backproject(y - self._decode(z))

    def _decode(self, z: Latents) -> Data:
        return data_decoder(self.model, self.space)(z)

    def centre(self) -> Latents:
        return self.model.prior(self.space).mean[None] + self.pull

    def either(
        self, direct: Callable[[Factors], _Answer], iterative: Callable[[], _Answer]
    ) -> _Answer:
        """``direct`` if the factors fit every mask, and otherwise ``iterative``."""
        factors = self.factors
        if factors is None:
            return iterative()
        if self.exact:
            return direct(factors)
        fits = flatten(self.weights == factors.weights).all(axis=1) | ~flatten(self.weights).any(
            axis=1
        )
        return jax.lax.cond(fits.all(), lambda: direct(factors), iterative)

    def _backproject(self, residual: Data) -> Latents:
        origin = jnp.zeros((len(residual), self.centre().shape[1]), residual.dtype)
        _, transpose = jax.vjp(self._decode, origin)
        return transpose(self.weights * residual)[0]

    def _normal(self, z: Latents) -> Latents:
        _, projected = jax.jvp(self._decode, (z,), (z,))
        pull = matmul(z, self.model.prior(self.space).precision)
        return self._backproject(projected) + self.weight * pull

    def iterate(self, rhs: Latents) -> tuple[Latents, Flags]:
        model = self.model
        own = cast(Affine, model.architecture).preconditioner(model.params)
        inverse = own if self.factors is None else self.factors.inverse

        typical = 1 if self.weights.dtype == bool else jnp.maximum(self.weights.mean(), 1e-12)

        def precondition(residual: Latents) -> Latents:
            if inverse is not None:
                return matmul(residual, inverse)
            # Without a prior, only plain iterations reach the solution of least norm.
            return residual / (typical + self.weight * model.prior(self.space).precision.diagonal())

        def solve(_: object, rhs: Latents) -> tuple[Latents, Flags]:
            scatter = _TOLERANCE**2 * self.weight * rhs.shape[1]
            rounding = (10 * jnp.finfo(rhs.dtype).eps) ** 2
            found, converged = conjugate_gradients(
                lambda z, weights: dataclasses.replace(self, weights=weights)._normal(z),
                rhs,
                precondition=precondition,
                threshold=lambda energy: jnp.clip(scatter, rounding * energy, 1e-5 * energy),
                iterations=_MOST_ITERATIONS,
                own=self.weights,
            )
            return found.x, converged

        return jax.lax.custom_linear_solve(self._normal, rhs, solve, symmetric=True, has_aux=True)
