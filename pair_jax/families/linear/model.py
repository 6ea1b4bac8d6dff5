"""The linear pair of the paper's section 3.1."""

import dataclasses
from typing import ClassVar

import numpy as np

from pair_jax.family import AffineArchitecture
from pair_jax.numerics.arrays import Array, Params, flatten, matmul
from pair_jax.numerics.linalg import gram


@dataclasses.dataclass(frozen=True, kw_only=True)
class Linear(AffineArchitecture):
    """Two orthonormal bases, with a basis vector in each row, and two matrices between them."""

    family: ClassVar[str] = "linear"
    prior_weight: ClassVar[float] = 1.0

    def encode_unknown(self, params: Params, x: Array) -> Array:
        return matmul(flatten(x) - params["unknown_mean"], params["unknown_basis"].T)

    def decode_unknown(self, params: Params, z: Array) -> Array:
        x = matmul(z, params["unknown_basis"]) + params["unknown_mean"]
        return x.reshape(-1, *self.unknown_shape)

    def encode_data(self, params: Params, y: Array) -> Array:
        return matmul(flatten(y) - params["data_mean"], params["data_basis"].T)

    def decode_data(self, params: Params, z: Array) -> Array:
        return (matmul(z, params["data_basis"]) + params["data_mean"]).reshape(-1, *self.data_shape)

    def latent_forward(self, params: Params, z: Array) -> Array:
        return matmul(z, params["forward_map"])

    def latent_inverse(self, params: Params, z: Array) -> Array:
        return matmul(z, params["inverse_map"])

    def information(self, params: Params, space: str, mask: np.ndarray) -> np.ndarray:
        information = gram(np.asarray(params["data_basis"]).T, mask)
        if space == "y":
            return information
        forward = np.asarray(params["forward_map"])
        return forward @ information @ forward.T
