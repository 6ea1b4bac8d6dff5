"""The nonlinear pair's six functions.

Z_X holds the unknown's whitened principal components. Z_Y adds the few directions in which ``d_y``
errs most, so that LSI does not mistake those errors for evidence. An image that a few components
would blur has a convolutional ``d_x``.
"""

import dataclasses

import jax.numpy as jnp

from pair_jax.core.pair import Pair
from pair_jax.core.solver import Request, Solver
from pair_jax.families.nonlinear.conditional import ConditionalSolver, seen
from pair_jax.families.nonlinear.decoder import decode, of_latent
from pair_jax.families.nonlinear.networks import propose, run_perceptron, warped_data
from pair_jax.families.nonlinear.params import NonlinearParams
from pair_jax.families.nonlinear.solver import PosteriorSolver
from pair_jax.family import Family
from pair_jax.inference.completion import Conditional, with_shares
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import (
    Data,
    Latents,
    Unknowns,
    flatten,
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
        if params.decoder:
            planes = of_latent(params.decoder, z, len(params.variance))
            return decode(params.decoder, planes, self.unknown_shape).mean
        if params.search and params.search.detail is not None:
            z = jnp.concatenate([z, run_perceptron(params.search.detail, z)], axis=1)
        return params.unknown.restore(z).reshape(-1, *self.unknown_shape)

    def encode_data(self, params: NonlinearParams, y: Data) -> Latents:
        factors, y = params.factors, flatten(y)
        if params.search:
            z = propose(
                params.search.encoder, params.data, factors.warp(y), jnp.ones(y.shape, bool)
            )
            return self.latent_forward(params, z.mean)
        assert params.decoder
        given = Conditional.of(factors, y, jnp.ones_like(y) / factors.variance)
        x = decode(params.decoder, seen(params, given), self.unknown_shape).mean
        return self.latent_forward(params, self.encode_unknown(params, x))

    def decode_data(self, params: NonlinearParams, z: Latents) -> Data:
        return params.factors.warp.undo(warped_data(params, z)).reshape(-1, *self.data_shape)

    def latent_forward(self, params: NonlinearParams, z: Latents) -> Latents:
        return jnp.pad(z, ((0, 0), (0, len(params.errors))))

    def latent_inverse(self, params: NonlinearParams, z: Latents) -> Latents:
        return z[:, : self.latent]

    def with_completion(self, model: Pair[NonlinearParams], task: Task) -> Pair[NonlinearParams]:
        return with_shares(model, task)[0]

    def solver(self, model: Pair[NonlinearParams], request: Request) -> Solver:
        return (PosteriorSolver if model.params.search else ConditionalSolver).of(model, request)
