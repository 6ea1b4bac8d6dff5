"""What a pair keeps of its examples: their scale, and a prior on their latents."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from pair_jax.numerics.arrays import Latents, Scalar, matmul


class Scaling(struct.PyTreeNode):
    """One shift and one scale between the user's units and the networks'."""

    shift: Scalar
    scale: Scalar

    @classmethod
    def of(cls, values: np.ndarray) -> "Scaling":
        """The global mean and standard deviation."""
        mean = values.mean(dtype=np.float64)
        variance = np.mean([np.mean((sample - mean) ** 2) for sample in values])
        return cls(jnp.asarray(mean, values.dtype), jnp.asarray(np.sqrt(variance), values.dtype))

    @property
    def size(self) -> Array:
        """The root mean square of the training values, over ``scale``."""
        return jnp.hypot(1, self.shift / self.scale)

    def normalise(self, values: ArrayLike) -> Array:
        return (jnp.asarray(values) - self.shift) / self.scale

    def restore(self, values: ArrayLike) -> Array:
        return jnp.asarray(values) * self.scale + self.shift


class Gaussian(struct.PyTreeNode):
    """A prior on a latent space."""

    mean: Float[Array, " latent"]
    precision: Float[Array, "latent latent"]

    @classmethod
    def of(cls, codes: np.ndarray, *, floor: float = 1e-6) -> "Gaussian":
        """Fit to the rows of ``codes``, adding ``floor`` of the mean variance in all directions."""
        mean = codes.mean(axis=0)
        centred = codes - mean
        covariance = (centred.T @ centred).astype(np.float64) / len(codes)
        covariance += floor * max(covariance.diagonal().mean(), 1e-30) * np.eye(len(mean))
        return cls(jnp.asarray(mean), jnp.asarray(np.linalg.inv(covariance), codes.dtype))

    def deviations(self, normal: Latents) -> Latents:
        """Rows of standard normal numbers as draws from the prior, less its mean."""
        factor = jnp.linalg.cholesky(self.precision)
        return jax.scipy.linalg.solve_triangular(factor, normal.T, lower=True, trans="T").T

    def squared_distance(self, z: Float[Array, "*batch latent"]) -> Float[Array, "*batch"]:
        """The squared Mahalanobis distance of each latent from the mean."""
        return jnp.sum(matmul(z - self.mean, self.precision) * (z - self.mean), axis=-1)
