"""The nonlinear pair's six functions.

Z_X holds the unknown's whitened principal components. Z_Y adds the few directions in which ``d_y``
errs most, so that LSI does not mistake those errors for evidence.
"""

import dataclasses

import jax.numpy as jnp

from pair_jax.core.pair import Pair
from pair_jax.core.solver import Request, Solver
from pair_jax.families.nonlinear.networks import predict_data, propose, run_perceptron
from pair_jax.families.nonlinear.params import NonlinearParams
from pair_jax.families.nonlinear.solver import PosteriorSolver
from pair_jax.family import Family
from pair_jax.numerics.arrays import (
    Data,
    Latents,
    Unknowns,
    flatten,
    matmul,
)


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

    def encode_unknown(self, params: NonlinearParams, x: Unknowns) -> Latents:
        return params.unknown.of_values(flatten(x))[:, : self.latent]

    def decode_unknown(self, params: NonlinearParams, z: Latents) -> Unknowns:
        if params.detail is not None:
            rest = run_perceptron(params.detail, z)
            z = jnp.concatenate([z, rest], axis=1)
        return params.unknown.restore(z).reshape(-1, *self.unknown_shape)

    def encode_data(self, params: NonlinearParams, y: Data) -> Latents:
        found = propose(params.encoder, params.data, y, jnp.ones(y.shape, bool))
        return self.latent_forward(params, found.mean)

    def decode_data(self, params: NonlinearParams, z: Latents) -> Data:
        y = predict_data(params.surrogate, params.data, z[:, : self.latent])
        return (y + matmul(z[:, self.latent :], params.errors)).reshape(-1, *self.data_shape)

    def latent_forward(self, params: NonlinearParams, z: Latents) -> Latents:
        return jnp.pad(z, ((0, 0), (0, len(params.errors))))

    def latent_inverse(self, params: NonlinearParams, z: Latents) -> Latents:
        return z[:, : self.latent]

    def solver(self, model: Pair[NonlinearParams], request: Request) -> Solver:
        return PosteriorSolver.of(model, request)
