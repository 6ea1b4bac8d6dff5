"""The linear pair of the paper's section 3.1."""

import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from pair_jax.family import AffineFamily
from pair_jax.numerics.arrays import Array, Data, HostWeights, Latents, Unknowns, flatten, matmul
from pair_jax.numerics.linalg import gram
from pair_jax.numerics.record import Record


class LinearParams(Record):
    unknown_mean: Float[Array, " entries"]
    unknown_basis: Float[Array, "unknown_latent entries"]
    data_mean: Float[Array, " measurements"]
    data_basis: Float[Array, "data_latent measurements"]
    forward_map: Float[Array, "unknown_latent data_latent"]
    inverse_map: Float[Array, "data_latent unknown_latent"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Linear(AffineFamily[LinearParams]):
    """Two orthonormal bases, with a basis vector in each row, and two matrices between them."""

    family: ClassVar[str] = "linear"
    params_type = LinearParams
    exact_constants = True
    prior_weight: ClassVar[float] = 1.0

    def encode_unknown(self, params: LinearParams, x: Unknowns) -> Latents:
        return matmul(flatten(x) - params.unknown_mean, params.unknown_basis.T)

    def decode_unknown(self, params: LinearParams, z: Latents) -> Unknowns:
        x = matmul(z, params.unknown_basis) + params.unknown_mean
        return x.reshape(-1, *self.unknown_shape)

    def encode_data(self, params: LinearParams, y: Data) -> Latents:
        return matmul(flatten(y) - params.data_mean, params.data_basis.T)

    def decode_data(self, params: LinearParams, z: Latents) -> Data:
        return (matmul(z, params.data_basis) + params.data_mean).reshape(-1, *self.data_shape)

    def latent_forward(self, params: LinearParams, z: Latents) -> Latents:
        return matmul(z, params.forward_map)

    def latent_inverse(self, params: LinearParams, z: Latents) -> Latents:
        return matmul(z, params.inverse_map)

    def information(
        self, params: LinearParams, space: str, weights: HostWeights
    ) -> Float[np.ndarray, "latent latent"]:
        information = gram(np.asarray(params.data_basis).T, weights)
        if space == "y":
            return information
        forward = np.asarray(params.forward_map)
        return forward @ information @ forward.T
