"""What a model family implements: the six functions, and what lets LSI take a short cut."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from pair_jax.numerics.arrays import Array, Params, Shape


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
    variational: ClassVar[bool] = False
    """Whether the encoders give Gaussians, and not only their means."""
    iterations: ClassVar[int] = 10
    """Of L-BFGS in LSI, unless told otherwise."""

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

    def settle(self, params: Params, z: Array, jitter: Array | float) -> Array:
        """Fill in what ``d_y`` does not read of a latent in Z_Y, ``jitter`` deviations off."""
        return z

    def unknown_deviation(self, params: Params, x: Array) -> Array | None:
        """In a variational pair, the standard deviation of the latent that ``e_x`` centres."""
        return None

    def data_deviation(self, params: Params, y: Array) -> Array | None:
        """The same for ``e_y``."""
        return None


class AffineArchitecture(Architecture):
    """A family whose ``d_y`` and ``m→`` are affine, which makes LSI a linear solve."""

    @abc.abstractmethod
    def information(self, params: Params, space: str, mask: np.ndarray) -> np.ndarray:
        """``DᵀPD``, where ``D`` is the Jacobian of the data in the latent of ``space``."""

    def preconditioner(self, params: Params) -> Array | None:
        """A rough inverse of LSI's normal matrix that serves any mask, if the family has one."""
        return None

    def restricted(self, params: Params, mask: np.ndarray) -> Params:
        """Cheaper stand-ins for some parameters, valid on the entries that ``mask`` keeps."""
        return {}


@dataclasses.dataclass(frozen=True)
class Evidence:
    """What a refining ``d_x`` may know of a batch of measurements, in normalised units.

    Attributes:
        noise: The standard deviation of each sample's noise.
        correct: Solves LSI's problem again, for what a latent leaves unexplained in the data.
        solve: Applies the inverse of LSI's normal matrix.
        shift: How far a regulariser or a perturbation moved the latent off LSI's minimiser.
    """

    y: Array
    mask: Array
    noise: Array
    correct: Callable[[Array], Array]
    solve: Callable[[Array], Array]
    shift: Array | float = 0.0


class RefiningArchitecture(AffineArchitecture):
    """An affine family whose ``d_x`` can go back to the measurements between its layers."""

    corrects_in_latent: ClassVar[bool] = True
    """Whether it calls `Evidence.correct`, which costs each prepared mask one more matrix."""

    @abc.abstractmethod
    def refine(self, params: Params, z: Array, evidence: Evidence) -> Array:
        """``d_x`` for LSI's answer ``z``."""

    @abc.abstractmethod
    def complete(self, params: Params, x: Array) -> Array:
        """The data of a refined estimate."""

    @abc.abstractmethod
    def estimate_noise(self, params: Params, y: Array, mask: Array) -> Array:
        """The standard deviation of each sample's noise, from its measured entries."""
