"""The hybrid pair's parameters."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pair_jax.families.hybrid.noise_probe import Probes
from pair_jax.learning.factors import FactorModel
from pair_jax.numerics import sparse
from pair_jax.numerics.arrays import Scalar, Variables, matmul
from pair_jax.numerics.linalg import Matrix
from pair_jax.numerics.record import Record


class Polish(Record):
    """When and how far the data may overrule the network.

    Attributes:
        ceiling: The brightest value that it was trained on, but for a hundredth of the examples.
        brightness: Likewise, the most `brightness` of a whole image.
        freedom: The deviation of a change to its answer, beside an edge of height 1.
        smoothing: ``λ``.
    """

    ceiling: Scalar
    brightness: Scalar
    freedom: Scalar
    smoothing: Scalar


class HybridParams(Record):
    """The arrays of a `Hybrid`, in normalised units.

    Attributes:
        decoder: The linear part of ``d_y``, unless that is ``sparse_decoder``.
        complete_inverse: The inverse of LSI's normal matrix for complete data.
        floor: The least value of the unknown.
        blend: How much of the network's change to keep.
        basis: The principal components, if the latent holds those.
        footprints: What `coverage.footprints` gives, for images.
        fine_gain: In a `Multiscale`, the filter for the frequencies that the latent lacks.
        polish: For images whose physics is known. Without it every sample is solved alike.
        network: The refiner's, once it is trained.
        factors: Of data that vary together in ways that ``d_y`` does not explain.
        completion: With those, its own shares in the completed data, as in `inference.completion`.
    """

    unknown_mean: Float[Array, " entries"]
    data_mean: Float[Array, " measurements"]
    complete_inverse: Float[Array, "latent latent"]
    probes: Probes
    floor: Scalar
    blend: Scalar
    decoder: Float[Array, "measurements columns"] | None = None
    sparse_decoder: sparse.Packed | None = None
    basis: Float[Array, "latent entries"] | None = None
    footprints: Float[Array, "measurements 3"] | None = None
    fine_gain: Float[Array, " entries"] | None = None
    polish: Polish | None = None
    network: Variables | None = None
    factors: FactorModel | None = None
    completion: Float[Array, "2 knots"] | None = None

    def matrix(self) -> Matrix:
        """The decoder, on the host."""
        packed = self.sparse_decoder
        return np.asarray(self.decoder) if packed is None else sparse.unpack(packed)

    def squared(self) -> "HybridParams":
        """With each entry of the decoder squared."""
        if self.sparse_decoder is None:
            return self.replace(decoder=jnp.asarray(self.decoder) ** 2)
        parts = self.sparse_decoder.items()
        squares = {name: part.replace(values_=part.values_**2) for name, part in parts}
        return self.replace(sparse_decoder=sparse.Packed(**squares))

    def project(self, rows: Float[Array, "batch columns"]) -> Float[Array, "batch measurements"]:
        if self.sparse_decoder is None:
            return matmul(rows, jnp.asarray(self.decoder).T)
        return sparse.multiply(self.sparse_decoder, rows)

    def backproject(
        self, rows: Float[Array, "batch measurements"]
    ) -> Float[Array, "batch columns"]:
        if self.sparse_decoder is None:
            return matmul(rows, jnp.asarray(self.decoder))
        return sparse.multiply(sparse.transpose(self.sparse_decoder), rows)
