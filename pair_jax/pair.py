"""The pair: six pure functions over one parameter tree, with normalisation and latent priors."""

import functools
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from flax.core import FrozenDict
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from pair_jax.numerics.arrays import (
    Array,
    Codes,
    Data,
    HostData,
    HostUnknowns,
    Latents,
    Masks,
    PerSample,
    Scalar,
    Shape,
    Unknowns,
    matmul,
)
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.parts import REAL, Complexity, join_if, split_if
from pair_jax.numerics.record import Record

if TYPE_CHECKING:
    from pair_jax.family import Family
    from pair_jax.inference.nuisance.acquisition import Acquisition
    from pair_jax.inference.result import Result
    from pair_jax.learning.physics import Forward

P = TypeVar("P", bound=Record)
"""A family's parameters."""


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


class Verdict(NamedTuple):
    """A calibration's scores by name, their joint p-value, and the index of the strangest."""

    scores: dict[str, PerSample]
    p_value: PerSample
    cause: Codes


class Calibration(Record):
    """What a model learned from examples set aside. This one is empty, and so counts as false.

    A family's own subclass adds the fields, and overrides what they can answer.
    """

    @property
    def usual_unknown(self) -> Float[Array, " entries"] | None:
        """The mean of the training unknowns, flat and normalised."""
        return None

    @property
    def gap_axis(self) -> int | None:
        """The axis of one sample's data that had the gaps in training."""
        return None

    def kept_pairs(self) -> tuple[HostUnknowns, HostData]:
        """Examples that were never trained on."""
        raise ValueError("This model keeps no examples of its own.")

    def inside(self, x: HostUnknowns) -> Bool[np.ndarray, "batch ..."]:
        """The entries that are not background, for which the intervals' coverage holds."""
        return np.ones(x.shape, bool)

    def relative_widths(self) -> Float[np.ndarray, " levels"]:
        """The intervals' width at each of `intervals.LEVELS`, over their width at 90%."""
        raise ValueError("This model has no intervals.")

    def with_intervals(self, model: "Pair", result: "Result", mask: Masks) -> "Result":
        """A batch that has an ensemble, with ``lower``, ``upper`` and ``error`` if possible."""
        return result

    def judge(self, model: "Pair", result: "Result", y: Data, mask: Masks) -> Verdict:
        """How familiar a batch looks, where ``mask`` marks its trusted, measured entries."""
        raise ValueError("This model cannot judge data.")

    def metrics(
        self, model: "Pair", result: "Result", y: Data, mask: Masks
    ) -> dict[str, PerSample]:
        """Further figures for `diagnose`, which may cost another pass through the networks."""
        return {}


# Generic comes first, as early Flax 0.12 hands subclassing on to no later base.
class Pair(Generic[P], struct.PyTreeNode):
    """A trained pair of autoencoders, as a pytree.

    The six methods take and return batches, in the user's units.

    Attributes:
        architecture: The model family and its settings.
        params: The family's `Record` of arrays. A dictionary of the same keys becomes one.
        unknown_scaling: The normalisation of the unknown.
        data_scaling: The normalisation of the data.
        noise_variance: The variance of what ``d_y`` leaves unexplained in a training entry, in
            normalised units. It weighs the prior against the misfit.
        priors: A Gaussian for Z_Y under ``"y"`` and, where the two spaces differ, for Z_X under
            ``"x"``.
        calibration: What `diagnose` and the intervals learned from examples set aside, if any.
        complexity: Whether the ``unknown`` and the ``data`` are complex. The family and the latents
            are real: they see such an array with a last axis of its two parts.
        acquisition: For time traces, what clean ones look like. With it, inference estimates the
            `Nuisance` of a recording.

    Examples:
        >>> import pair_jax as pj
        >>> model = pj.linear_pair(np.eye(3, 2), np.eye(2), np.eye(3), unknown_latent=1)
        >>> model.encode_unknown(np.ones((4, 2))).shape, model.params.data_basis.shape
        ((4, 1), (3, 3))
    """

    architecture: "Family[P]" = struct.field(pytree_node=False)
    params: P
    unknown_scaling: Scaling
    data_scaling: Scaling
    noise_variance: Scalar
    priors: dict[str, Gaussian]
    calibration: Calibration = struct.field(default_factory=Calibration)
    complexity: Complexity = struct.field(pytree_node=False, default=REAL)
    acquisition: "Acquisition | None" = None

    @classmethod
    def fitted(
        cls,
        architecture: "Family[P]",
        params: P,
        x: HostUnknowns,
        y: HostData,
        scalings: tuple[Scaling, Scaling] | None = None,
    ) -> "Pair[P]":
        """Trained ``params`` as a pair, with the priors and the noise that examples show.

        Args:
            scalings: Of ``x`` and ``y``, if the family was trained on normalised values.
        """
        same = Scaling(jnp.zeros((), y.dtype), jnp.ones((), y.dtype))
        pair = cls(
            architecture, jax.device_put(params), *(scalings or (same, same)), same.shift, {}
        )
        z_x, z_y, residuals = in_batches(functools.partial(_codes, pair), x, y, size=16)
        priors = {"x": Gaussian.of(np.asarray(z_x)), "y": Gaussian.of(np.asarray(z_y))}
        return pair.replace(noise_variance=jnp.maximum(residuals.mean(), 1e-12), priors=priors)

    def __post_init__(self) -> None:
        # Anything else passes, as JAX also builds trees of placeholders.
        if isinstance(self.params, dict | FrozenDict):
            object.__setattr__(self, "params", self.architecture.params_type.of(self.params))
        if isinstance(self.calibration, dict):
            kind = self.architecture.calibration_type if self.calibration else Calibration
            object.__setattr__(self, "calibration", kind.of(self.calibration))

    @property
    def unknown_shape(self) -> Shape:
        return self.architecture.unknown_shape[: -1 if self.complexity.unknown else None]

    @property
    def data_shape(self) -> Shape:
        return self.architecture.data_shape[: -1 if self.complexity.data else None]

    @property
    def in_parts(self) -> "Pair[P]":
        """The same pair for real arrays, in which a complex one has a last axis of its parts."""
        return self.replace(complexity=REAL) if any(self.complexity) else self

    @property
    def dtype(self) -> np.dtype:
        """Of real values, and of each part of complex ones."""
        return self.data_scaling.scale.dtype

    @property
    def needs_physics(self) -> bool:
        """Whether it is a size-free pair that has not been given a scan's operator."""
        return 0 in self.data_shape

    def with_physics(self, forward: "Forward | None", y: ArrayLike | None = None) -> "Pair":
        """A size-free pair for one operator, or with None for any again.

        Args:
            y: One sample or a batch, for a plain function whose unknown only they can tell.
        """
        if forward is None or y is None:
            return self.architecture.with_physics(self, forward)
        dtype = np.complex64 if np.iscomplexobj(y) else np.float32
        return self.architecture.for_data(self, forward, jax.ShapeDtypeStruct(np.shape(y), dtype))

    def prior(self, space: str) -> Gaussian:
        if not self.priors:
            raise ValueError(
                f"This needs a Gaussian prior on the latents, which a {self.architecture.family} "
                "pair does not have. Reconstruct with lsi, from its own start."
            )
        return self.priors.get(space, self.priors["y"])

    def encode_unknown(self, x: Unknowns) -> Latents:
        x = split_if(self.complexity.unknown, x)
        return self.architecture.encode_unknown(self.params, self.unknown_scaling.normalise(x))

    def decode_unknown(self, z: Latents) -> Unknowns:
        x = self.unknown_scaling.restore(self.architecture.decode_unknown(self.params, z))
        return join_if(self.complexity.unknown, x)

    def encode_data(self, y: Data) -> Latents:
        y = split_if(self.complexity.data, y)
        return self.architecture.encode_data(self.params, self.data_scaling.normalise(y))

    def decode_data(self, z: Latents) -> Data:
        y = self.data_scaling.restore(self.architecture.decode_data(self.params, z))
        return join_if(self.complexity.data, y)

    def latent_forward(self, z: Latents) -> Latents:
        return self.architecture.latent_forward(self.params, z)

    def latent_inverse(self, z: Latents) -> Latents:
        return self.architecture.latent_inverse(self.params, z)

    def __repr__(self) -> str:
        return f"Pair({self.architecture})"


@jax.jit
def _codes(pair: Pair, x: Unknowns, y: Data) -> tuple[Latents, Latents, PerSample]:
    z_y = pair.encode_data(y)
    residual = (pair.decode_data(z_y) - y) / pair.data_scaling.scale
    return pair.encode_unknown(x), z_y, jnp.mean(residual.reshape(len(y), -1) ** 2, axis=1)
