"""The default pair: linear wherever LSI needs it to be, with a network in ``d_x``."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from pair_jax.families.hybrid import coverage
from pair_jax.families.hybrid.noise_probe import estimate_deviation
from pair_jax.family import Evidence, RefiningArchitecture
from pair_jax.layers.grid import from_grid, to_grid
from pair_jax.layers.refiner import Refiner
from pair_jax.numerics import sparse
from pair_jax.numerics.arrays import Array, Params, flatten, matmul
from pair_jax.numerics.linalg import gram


@dataclasses.dataclass(frozen=True, kw_only=True)
class Hybrid(RefiningArchitecture):
    """Both latents are the unknown less its mean, or its leading principal components.

    ``d_y`` is the physics, or a regression that stands in for it; ``e_y`` is LSI's answer for
    complete data; both latent maps are the identity; and ``d_x`` is a `Refiner`.

    Attributes:
        rounds: The refiner's rounds.
        width: Its channels at the finest of its resolutions.
        spatial: Whether the unknown is a signal or an image, rather than a plain vector.
        isotropic: Whether the examples are square images with no preferred direction.
        bilateral: Whether they are at least alike from left to right.
    """

    rounds: int = 4
    width: int = 32
    spatial: bool = True
    isotropic: bool = False
    bilateral: bool = False

    family: ClassVar[str] = "hybrid"
    # Under half the Gaussian's own weight: the network removes noise better than the prior does.
    # Less helps with clean data, and more with wide gaps.
    prior_weight: ClassVar[float] = 0.4

    @property
    def refiner(self) -> Refiner:
        return Refiner(self.rounds, self.width)

    def encode_unknown(self, params: Params, x: Array) -> Array:
        centred = flatten(x) - params["unknown_mean"]
        return matmul(centred, params["basis"].T) if "basis" in params else centred

    def decode_unknown(self, params: Params, z: Array) -> Array:
        def solve(rhs: Array) -> Array:
            return matmul(rhs, params["complete_inverse"])

        def correct(other: Array) -> Array:
            return z - solve(self._backproject(params, self._project(params, other)))

        y = self.decode_data(params, z)
        noise = jnp.full(len(z), params["probes"]["range"][1])
        return self.refine(params, z, Evidence(y, jnp.ones(y.shape, bool), noise, correct, solve))

    def encode_data(self, params: Params, y: Array) -> Array:
        back = self._backproject(params, flatten(y) - params["data_mean"])
        return matmul(back, params["complete_inverse"])

    def decode_data(self, params: Params, z: Array) -> Array:
        return (self._project(params, z) + params["data_mean"]).reshape(-1, *self.data_shape)

    def latent_forward(self, params: Params, z: Array) -> Array:
        return z

    def latent_inverse(self, params: Params, z: Array) -> Array:
        return z

    def information(self, params: Params, space: str, mask: np.ndarray) -> np.ndarray:
        if "sparse_decoder" in params:
            return gram(sparse.unpack(params["sparse_decoder"]), mask)
        return gram(np.asarray(params["decoder"]), mask)

    def preconditioner(self, params: Params) -> Array:
        return params["complete_inverse"]

    def complete(self, params: Params, x: Array) -> Array:
        return self.decode_data(params, self.encode_unknown(params, x))

    def estimate_noise(self, params: Params, y: Array, mask: Array) -> Array:
        centred = y - params["data_mean"].reshape(self.data_shape)
        return estimate_deviation(params["probes"], centred, mask)

    def refine(self, params: Params, z: Array, evidence: Evidence) -> Array:
        linear = self.linear_estimate(params, z)
        refined = self.run_network(params, z, evidence)
        return jnp.maximum(linear + params["blend"] * (refined - linear), params["floor"])

    def linear_estimate(self, params: Params, z: Array) -> Array:
        """The unknown that ``z`` stands for, before the network."""
        return self._expand(params, z) + params["unknown_mean"].reshape(self.unknown_shape)

    def run_network(self, params: Params, z: Array, evidence: Evidence) -> Array:
        """The refiner's own output, which is what training scores."""
        direction = jnp.zeros((len(z), 2), z.dtype)
        if "footprints" in params:
            direction = coverage.mean_direction(params["footprints"], evidence.mask)

        def mirror(x: Array) -> Array:
            return coverage.mirrored(x, direction, 2) if self.bilateral else x

        def grid(x: Array) -> Array:
            x = to_grid(x.reshape(-1, *self.unknown_shape), self.spatial)
            return coverage.to_standard(x, direction) if self.isotropic else mirror(x)

        def ungrid(x: Array) -> Array:
            x = coverage.from_standard(x, direction) if self.isotropic else mirror(x)
            return from_grid(x, self.unknown_shape, self.spatial)

        least, usual, most = params["probes"]["range"]
        share = flatten(evidence.mask).mean(axis=1, dtype=z.dtype)
        folded = self.isotropic, self.isotropic or self.bilateral
        context = jnp.column_stack(
            [
                jnp.log(jnp.clip(evidence.noise, least, most) / usual),
                jnp.log(jnp.maximum(share, 0.02)),
                2 * jnp.where(np.array(folded), jnp.abs(direction), direction),
                2 * jnp.hypot(*direction.T),
            ]
        )
        refined: Any = self.refiner.apply(
            params["network"],
            grid(self.linear_estimate(params, z)),
            grid(params["unknown_mean"]),
            params["floor"],
            lambda x: grid(self._correction(params, ungrid(x), evidence)),
            context,
        )
        return ungrid(refined)

    def _correction(self, params: Params, x: Array, evidence: Evidence) -> Array:
        step = evidence.correct(self.encode_unknown(params, x))
        return self._expand(params, step + evidence.shift)

    def _expand(self, params: Params, z: Array) -> Array:
        flat = matmul(z, params["basis"]) if "basis" in params else z
        return flat.reshape(-1, *self.unknown_shape)

    def _project(self, params: Params, z: Array) -> Array:
        if "sparse_decoder" in params:
            return sparse.multiply(params["sparse_decoder"], z)
        return matmul(z, params["decoder"].T)

    def _backproject(self, params: Params, centred: Array) -> Array:
        if "sparse_decoder" in params:
            return sparse.multiply(sparse.transpose(params["sparse_decoder"]), centred)
        return matmul(centred, params["decoder"])
