"""The pair: six pure functions over one parameter tree, with normalisation and latent priors."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from pair_jax.family import Architecture
from pair_jax.numerics.arrays import Array, Params, Shape, matmul


class Scaling(struct.PyTreeNode):
    """One shift and one scale between the user's units and the networks'."""

    shift: Array
    scale: Array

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

    mean: Array
    precision: Array

    @classmethod
    def of(cls, codes: np.ndarray, *, floor: float = 1e-6) -> "Gaussian":
        """Fit to the rows of ``codes``, adding ``floor`` of the mean variance in all directions."""
        mean = codes.mean(axis=0)
        centred = codes - mean
        covariance = (centred.T @ centred).astype(np.float64) / len(codes)
        covariance += floor * max(covariance.diagonal().mean(), 1e-30) * np.eye(len(mean))
        return cls(jnp.asarray(mean), jnp.asarray(np.linalg.inv(covariance), codes.dtype))

    def deviations(self, normal: Array) -> Array:
        """Rows of standard normal numbers as draws from the prior, less its mean."""
        factor = jnp.linalg.cholesky(self.precision)
        return jax.scipy.linalg.solve_triangular(factor, normal.T, lower=True, trans="T").T

    def squared_distance(self, z: Array) -> Array:
        """The squared Mahalanobis distance of each latent from the mean."""
        return jnp.sum(matmul(z - self.mean, self.precision) * (z - self.mean), axis=-1)


class Pair(struct.PyTreeNode):
    """A trained pair of autoencoders, as a pytree.

    The six methods take and return batches, in the user's units.

    Attributes:
        architecture: The model family and its settings.
        params: The parameter tree that the six functions share.
        unknown_scaling: The normalisation of the unknown.
        data_scaling: The normalisation of the data.
        noise_variance: The variance of what ``d_y`` leaves unexplained in a training entry, in
            normalised units. It weighs the prior against the misfit.
        priors: A Gaussian for Z_Y under ``"y"`` and, where the two spaces differ, for Z_X under
            ``"x"``.
        calibration: What `diagnose` and the intervals learned from examples set aside, if any.
    """

    architecture: Architecture = struct.field(pytree_node=False)
    params: Params
    unknown_scaling: Scaling
    data_scaling: Scaling
    noise_variance: Array
    priors: dict[str, Gaussian]
    calibration: Params = struct.field(default_factory=dict)

    @property
    def unknown_shape(self) -> Shape:
        return self.architecture.unknown_shape

    @property
    def data_shape(self) -> Shape:
        return self.architecture.data_shape

    @property
    def dtype(self) -> np.dtype:
        return self.data_scaling.scale.dtype

    def prior(self, space: str) -> Gaussian:
        return self.priors.get(space, self.priors["y"])

    def encode_unknown(self, x: Array) -> Array:
        return self.architecture.encode_unknown(self.params, self.unknown_scaling.normalise(x))

    def decode_unknown(self, z: Array) -> Array:
        return self.unknown_scaling.restore(self.architecture.decode_unknown(self.params, z))

    def encode_data(self, y: Array) -> Array:
        return self.architecture.encode_data(self.params, self.data_scaling.normalise(y))

    def decode_data(self, z: Array) -> Array:
        return self.data_scaling.restore(self.architecture.decode_data(self.params, z))

    def latent_forward(self, z: Array) -> Array:
        return self.architecture.latent_forward(self.params, z)

    def latent_inverse(self, z: Array) -> Array:
        return self.architecture.latent_inverse(self.params, z)

    def __repr__(self) -> str:
        return f"Pair({self.architecture})"
