"""The pair: six pure functions over one parameter tree, with normalisation and latent priors."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

Array = jax.Array
Params = dict[str, Any]
Shape = tuple[int, ...]


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision: accelerators round by default, which ruins linear solves."""
    return jnp.matmul(a, b, precision="highest")


def flatten(batch: Any) -> Any:
    """Each sample as one row."""
    return batch.reshape(len(batch), -1)


def root_mean_square(batch: Any) -> Any:
    """Of each sample."""
    return (flatten(batch) ** 2).mean(axis=1) ** 0.5


def per_sample(values: Any, like: Any) -> Any:
    """One value for each sample, shaped to broadcast against the batch ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Architecture(abc.ABC):
    """A model family: the six functions, over batches in normalised units.

    The fields are the family's settings. They are static under ``jax.jit`` and saved as JSON.
    """

    unknown_shape: Shape
    data_shape: Shape

    family: ClassVar[str]
    prior_weight: ClassVar[float] = 0.0
    """How much LSI weighs the latent prior unless told otherwise. The paper uses none."""

    @abc.abstractmethod
    def encode_unknown(self, params: Params, x: Array) -> Array:
        """``e_x``."""

    @abc.abstractmethod
    def decode_unknown(self, params: Params, z: Array) -> Array:
        """``d_x``."""

    @abc.abstractmethod
    def encode_data(self, params: Params, y: Array) -> Array:
        """``e_y``."""

    @abc.abstractmethod
    def decode_data(self, params: Params, z: Array) -> Array:
        """``d_y``."""

    @abc.abstractmethod
    def latent_forward(self, params: Params, z: Array) -> Array:
        """``m→``, from Z_X to Z_Y."""

    @abc.abstractmethod
    def latent_inverse(self, params: Params, z: Array) -> Array:
        """``m←``, from Z_Y to Z_X."""


class AffineArchitecture(Architecture):
    """A family whose ``d_y`` and ``m→`` are affine, which makes LSI a linear solve."""

    @abc.abstractmethod
    def data_matrix(self, params: Params, space: str) -> Any:
        """The Jacobian of the flat data in the latent of ``space``, as a NumPy or SciPy matrix."""

    def preconditioner(self, params: Params) -> Array | None:
        """A rough inverse of LSI's normal matrix that serves any mask, if the family has one."""
        return None


class RefiningArchitecture(AffineArchitecture):
    """An affine family whose ``d_x`` can go back to the measurements between its layers."""

    @abc.abstractmethod
    def refine(
        self,
        params: Params,
        z: Array,
        correct: Callable[[Array], Array],
        noise: Array,
        share: Array,
    ) -> Array:
        """``d_x`` for LSI's answer ``z``.

        Args:
            correct: Solves LSI's problem again, for what a latent leaves unexplained in the data.
            noise: The standard deviation of each sample's noise.
            share: The share of each sample's entries that were measured.
        """

    @abc.abstractmethod
    def estimate_noise(self, params: Params, y: Array, mask: Array) -> Array:
        """The standard deviation of each sample's noise, from its measured entries."""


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

    def normalise(self, values: Any) -> Array:
        return (values - self.shift) / self.scale

    def restore(self, values: Array) -> Array:
        return values * self.scale + self.shift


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
    """

    architecture: Architecture = struct.field(pytree_node=False)
    params: Params
    unknown_scaling: Scaling
    data_scaling: Scaling
    noise_variance: Array
    priors: dict[str, Gaussian]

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
