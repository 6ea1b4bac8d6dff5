"""The default pair: linear wherever LSI needs it to be, with a network in ``d_x``."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from pair_jax import sparse
from pair_jax.networks.grid import from_grid, to_grid
from pair_jax.networks.noise_probe import estimate_deviation
from pair_jax.networks.refiner import Refiner
from pair_jax.pair import Array, Params, RefiningArchitecture, flatten, matmul


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(RefiningArchitecture):
    """Both latents are the unknown less its mean, or its leading principal components.

    ``d_y`` is the physics, or a regression that stands in for it; ``e_y`` is LSI's answer for
    complete data; both latent maps are the identity; and ``d_x`` is a `Refiner`.

    Attributes:
        rounds: The refiner's rounds.
        width: Its channels at the finer of its two resolutions.
        spatial: Whether the unknown is a signal or an image, rather than a plain vector.
    """

    rounds: int = 4
    width: int = 32
    spatial: bool = True

    family: ClassVar[str] = "hybrid"
    # Half the Gaussian's own weight: the network removes noise better than the prior does.
    prior_weight: ClassVar[float] = 0.5

    def encode_unknown(self, params: Params, x: Array) -> Array:
        centred = flatten(x) - params["unknown_mean"]
        return matmul(centred, params["basis"].T) if "basis" in params else centred

    def decode_unknown(self, params: Params, z: Array) -> Array:
        def correct(other: Array) -> Array:
            return z - self._solve(params, self._project(params, other))

        ones = jnp.ones(len(z), z.dtype)
        return self.refine(params, z, correct, params["probes"]["range"][1] * ones, ones)

    def encode_data(self, params: Params, y: Array) -> Array:
        return self._solve(params, flatten(y) - params["data_mean"])

    def decode_data(self, params: Params, z: Array) -> Array:
        return (self._project(params, z) + params["data_mean"]).reshape(-1, *self.data_shape)

    def latent_forward(self, params: Params, z: Array) -> Array:
        return z

    def latent_inverse(self, params: Params, z: Array) -> Array:
        return z

    def data_matrix(self, params: Params, space: str) -> Any:
        if "sparse_decoder" in params:
            return sparse.unpack(params["sparse_decoder"])
        return np.asarray(params["decoder"])

    def preconditioner(self, params: Params) -> Array:
        return params["complete_inverse"]

    def estimate_noise(self, params: Params, y: Array, mask: Array) -> Array:
        centred = y - params["data_mean"].reshape(self.data_shape)
        return estimate_deviation(params["probes"], centred, mask)

    def refine(
        self,
        params: Params,
        z: Array,
        correct: Callable[[Array], Array],
        noise: Array,
        share: Array,
    ) -> Array:
        linear = self.linear_estimate(params, z)
        refined = self.run_network(params, z, correct, noise, share)
        return jnp.maximum(linear + params["blend"] * (refined - linear), params["floor"])

    def linear_estimate(self, params: Params, z: Array) -> Array:
        """The unknown that ``z`` stands for, before the network."""
        return self._expand(params, z) + params["unknown_mean"].reshape(self.unknown_shape)

    def run_network(
        self,
        params: Params,
        z: Array,
        correct: Callable[[Array], Array],
        noise: Array,
        share: Array,
    ) -> Array:
        """The refiner's own output, which is what training scores."""

        def grid(x: Array) -> Array:
            return to_grid(x.reshape(-1, *self.unknown_shape), self.spatial)

        def correct_grid(x: Array) -> Array:
            return grid(self._expand(params, correct(self.encode_unknown(params, ungrid(x)))))

        def ungrid(x: Array) -> Array:
            return from_grid(x, self.unknown_shape, self.spatial)

        least, usual, most = params["probes"]["range"]
        ratios = jnp.clip(noise, least, most) / usual, jnp.maximum(share, 0.02)
        x, mean = grid(self.linear_estimate(params, z)), grid(params["unknown_mean"])
        refined: Any = Refiner(self.rounds, self.width).apply(
            params["network"], x, mean, params["floor"], correct_grid, jnp.log(jnp.stack(ratios, 1))
        )
        return ungrid(refined)

    def _expand(self, params: Params, z: Array) -> Array:
        flat = matmul(z, params["basis"]) if "basis" in params else z
        return flat.reshape(-1, *self.unknown_shape)

    def _project(self, params: Params, z: Array) -> Array:
        if "sparse_decoder" in params:
            return sparse.multiply(params["sparse_decoder"], z)
        return matmul(z, params["decoder"].T)

    def _solve(self, params: Params, centred: Array) -> Array:
        if "sparse_decoder" in params:
            back = sparse.multiply(sparse.transpose(params["sparse_decoder"]), centred)
        else:
            back = matmul(centred, params["decoder"])
        return matmul(back, params["complete_inverse"])
