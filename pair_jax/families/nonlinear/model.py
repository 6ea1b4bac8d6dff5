"""The nonlinear pair's six functions.

Z_X holds the unknown's whitened principal components. Z_Y adds the few directions in which ``d_y``
errs most, so that LSI does not mistake those errors for evidence.
"""

import dataclasses
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from pair_jax.families.nonlinear.mixture import Mixture
from pair_jax.family import Family
from pair_jax.inference.solve import Request, Solver
from pair_jax.numerics.arrays import (
    AnyArray,
    Data,
    Latents,
    Masks,
    Scalar,
    Unknowns,
    Variables,
    flatten,
    matmul,
)
from pair_jax.numerics.record import Record
from pair_jax.pair import Pair

GUESSES = 4
"""How many answers ``e_y`` proposes."""


class Perceptron(nn.Module):
    """Three hidden layers beside a linear map."""

    width: int
    outputs: int

    @nn.compact
    def __call__(self, x: Float[Array, "batch inputs"]) -> Float[Array, "batch outputs"]:
        hidden = x
        for _ in range(3):
            hidden = nn.gelu(nn.Dense(self.width, kernel_init=nn.initializers.he_uniform())(hidden))
        # By this name the optimiser gives it to Adam, which can fit it to the last digit.
        last = nn.Dense(self.outputs, kernel_init=nn.initializers.zeros, name="context")
        return last(jnp.concatenate([hidden, x], axis=-1))

    @nn.nowrap
    def run(self, variables: Variables, x: AnyArray) -> Array:
        return self.apply(variables, x)  # type: ignore[return-value]


class Coordinates(Record):
    """``values ≈ mean + scale · (coordinates @ axes)``. Without ``axes``, each entry is its own."""

    mean: Float[Array, " entries"]
    scale: Float[Array, " entries"]
    axes: Float[Array, "coordinates entries"] | None = None

    @property
    def size(self) -> int:
        return len(self.mean if self.axes is None else self.axes)

    def of_values(
        self, values: Float[AnyArray, "batch entries"]
    ) -> Float[Array, "batch coordinates"]:
        return self.project((values - self.mean) / self.scale)

    def project(
        self, standard: Float[AnyArray, "batch entries"]
    ) -> Float[Array, "batch coordinates"]:
        if self.axes is None:
            return jnp.asarray(standard)
        return matmul(standard, self.axes.T) / jnp.sum(self.axes**2, axis=1)

    def restore(self, found: Float[Array, "batch coordinates"]) -> Float[Array, "batch entries"]:
        return self.mean + self.scale * (found if self.axes is None else matmul(found, self.axes))


class NonlinearParams(Record):
    """All in normalised units.

    Attributes:
        detail: Gives the unknown's coordinates that the latent has no room for, if there are any.
        errors: The data of each direction that Z_Y has beyond Z_X.
        variance: Of what is left of each datum after those: its noise, mostly.
        known: Some training latents, as further starts.
        trust: LSI's share in the answer, beside ``e_y``'s, at some logs of the posterior's spread.
        temper: How many times the ``variance`` LSI reckons with.
    """

    unknown: Coordinates
    data: Coordinates
    surrogate: Variables
    encoder: Variables
    detail: Variables | None = None
    errors: Float[Array, "directions entries"]
    variance: Float[Array, " entries"]
    density: Mixture
    known: Latents
    trust: Float[Array, "2 knots"]
    temper: Scalar


class Proposal(NamedTuple):
    """What ``e_y`` makes of data with gaps: the latent's mean, and a mixture of Gaussians."""

    mean: Latents
    logits: Float[Array, "batch guesses"]
    centres: Float[Array, "batch guesses latent"]
    log_deviations: Float[Array, "batch guesses latent"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Nonlinear(Family[NonlinearParams]):
    """``latent`` is the size of Z_X, and ``width`` that of the networks' layers."""

    latent: int
    width: int

    family = "nonlinear"
    params_type = NonlinearParams
    prior_weight = 1.0
    iterations = 12
    solves_quickly = True

    @property
    def encoder(self) -> Perceptron:
        return Perceptron(self.width, self.latent + GUESSES * (1 + 2 * self.latent))

    def propose(self, encoder: Variables, data: Coordinates, y: Data, mask: Masks) -> Proposal:
        mask = flatten(mask)
        standard = jnp.where(mask, (flatten(y) - data.mean) / data.scale, 0)
        gaps = 1 - mask.astype(y.dtype)
        if data.axes is not None:  # how much of each axis is missing
            gaps = matmul(gaps, data.axes.T**2) / jnp.sum(data.axes**2, axis=1)
        out = self.encoder.run(encoder, jnp.concatenate([data.project(standard), gaps], axis=1))
        mean, parts = out[:, : self.latent], out[:, self.latent :].reshape(len(y), GUESSES, -1)
        moves, logs = jnp.split(parts[..., 1:], 2, axis=-1)
        # The guesses begin apart, or they would all learn the same.
        apart = 0.3 * jnp.cos(jnp.arange(1, 1 + moves[0].size) ** 2).reshape(moves.shape[1:])
        return Proposal(mean, parts[..., 0], moves + apart, jnp.maximum(logs, -5))

    def predict(self, surrogate: Variables, data: Coordinates, z: Latents) -> Data:
        """The flat data of latents in Z_X."""
        return data.restore(Perceptron(self.width, data.size).run(surrogate, z))

    def encode_unknown(self, params: NonlinearParams, x: Unknowns) -> Latents:
        return params.unknown.of_values(flatten(x))[:, : self.latent]

    def decode_unknown(self, params: NonlinearParams, z: Latents) -> Unknowns:
        if params.detail is not None:
            rest = Perceptron(self.width, params.unknown.size - self.latent).run(params.detail, z)
            z = jnp.concatenate([z, rest], axis=1)
        return params.unknown.restore(z).reshape(-1, *self.unknown_shape)

    def encode_data(self, params: NonlinearParams, y: Data) -> Latents:
        found = self.propose(params.encoder, params.data, y, jnp.ones(y.shape, bool))
        return self.latent_forward(params, found.mean)

    def decode_data(self, params: NonlinearParams, z: Latents) -> Data:
        y = self.predict(params.surrogate, params.data, z[:, : self.latent])
        return (y + matmul(z[:, self.latent :], params.errors)).reshape(-1, *self.data_shape)

    def latent_forward(self, params: NonlinearParams, z: Latents) -> Latents:
        return jnp.pad(z, ((0, 0), (0, len(params.errors))))

    def latent_inverse(self, params: NonlinearParams, z: Latents) -> Latents:
        return z[:, : self.latent]

    def solver(self, model: Pair[NonlinearParams], request: Request) -> Solver:
        from pair_jax.families.nonlinear.solver import PosteriorSolver  # which imports this

        return PosteriorSolver.of(model, request)
