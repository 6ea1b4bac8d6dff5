"""The pair: six pure functions over one parameter tree, with normalisation and latent priors."""

import abc
import dataclasses
import functools
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from pair_jax.core.nuisance import NuisanceModel
from pair_jax.core.observations import Observations
from pair_jax.core.result import Result
from pair_jax.core.solver import Request, Rows, Solver
from pair_jax.core.statistics import Gaussian, Scaling
from pair_jax.core.support import Support
from pair_jax.numerics.arrays import (
    AnyArray,
    Array,
    Codes,
    Data,
    Forward,
    HostData,
    HostUnknowns,
    Latents,
    Masks,
    PerSample,
    Scalar,
    Shape,
    Unknowns,
)
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.parts import REAL, Complexity, join_if, split_if
from pair_jax.numerics.record import Record

P = TypeVar("P", bound=Record)
"""A family's parameters."""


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

    def with_intervals(self, model: "Pair", result: Result, mask: Masks) -> Result:
        """A batch that has an ensemble, with ``lower``, ``upper`` and ``error`` if possible."""
        return result

    def judge(self, model: "Pair", result: Result, y: Data, mask: Masks) -> Verdict:
        """How familiar a batch looks, where ``mask`` marks its trusted, measured entries."""
        raise ValueError("This model cannot judge data.")

    def metrics(self, model: "Pair", result: Result, y: Data, mask: Masks) -> dict[str, PerSample]:
        """Further figures for `diagnose`, which may cost another pass through the networks."""
        return {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Architecture(abc.ABC, Generic[P]):
    """All that inference asks of a model family, over batches in normalised units."""

    unknown_shape: Shape
    data_shape: Shape

    family: ClassVar[str]
    """The name under which it is saved."""
    prior_weight: ClassVar[float] = 0.0
    """How much LSI weighs the latent prior unless told otherwise. The paper uses none."""
    iterations: ClassVar[int] = 10
    """Of L-BFGS in LSI, unless told otherwise."""
    variational: ClassVar[bool] = False
    """Whether the encoders give Gaussians, and not only their means."""
    solves_quickly: ClassVar[bool] = False
    """Whether calibration and reports can afford LSI on hundreds of samples."""
    exact_constants: ClassVar[bool] = False
    """Whether all six functions are affine, so that Lipschitz constants are operator norms."""
    broken_assumptions: ClassVar[tuple[str, ...]] = ()
    """What the paper's bounds assume and the family never meets, in words."""
    takes_physics: ClassVar[bool] = False
    """Whether its ``d_y`` is whatever physics it is given, which makes M-LSI the same as LSI."""

    @abc.abstractmethod
    def encode_unknown(self, params: P, x: Unknowns) -> Latents:
        """``e_x``."""

    @abc.abstractmethod
    def decode_unknown(self, params: P, z: Latents) -> Unknowns:
        """``d_x``."""

    @abc.abstractmethod
    def encode_data(self, params: P, y: Data) -> Latents:
        """``e_y``."""

    @abc.abstractmethod
    def decode_data(self, params: P, z: Latents) -> Data:
        """``d_y``."""

    @abc.abstractmethod
    def latent_forward(self, params: P, z: Latents) -> Latents:
        """``m→``, from Z_X to Z_Y."""

    @abc.abstractmethod
    def latent_inverse(self, params: P, z: Latents) -> Latents:
        """``m←``, from Z_Y to Z_X."""

    def with_physics(self, model: "Pair[P]", forward: Forward | None) -> "Pair[P]":
        """The pair whose ``d_y`` is ``forward``, or with None the pair for any physics."""
        if forward is not None:
            raise ValueError(
                f"A {self.family} pair learned its physics in training, and takes no forward. "
                "mlsi solves with another one, and a size-free pair serves any scan."
            )
        return model

    @property
    def reach(self) -> int:
        """In a volume, a slice depends on so many on each side. With 0, it knows no volumes."""
        return 0

    def unit_axis(self, model: "Pair[P]") -> int | None:
        """The axis of a sample's data that counts its views or receivers, if that is known."""
        return model.calibration.gap_axis

    def volume_solver(self, model: "Pair[P]", *, robust: bool) -> Solver:
        """One whose rows are the slices of a volume, for a pair with a `reach`."""
        raise NotImplementedError

    def for_data(self, model: "Pair[P]", forward: Forward, data: jax.ShapeDtypeStruct) -> "Pair":
        """`with_physics`, where one sample or a batch can tell what ``forward`` takes."""
        return self.with_physics(model, forward)

    def misfit_variance(self, model: "Pair[P]", levels: Float[AnyArray, " batch"]) -> Scalar:
        """What weighs the prior against the misfit, when the data's noise ``levels`` are given."""
        return (levels.mean() * model.data_scaling.size) ** 2

    def entry_variance(self, model: "Pair[P]", deviation: Data) -> Data:
        """What each entry's squared misfit is divided by, for noise of this normalised deviation.

        A network's own error, taken as half of what training left, would swamp any less.
        """
        return jnp.maximum(deviation**2, model.noise_variance / 4)

    def unknown_latent(self, model: "Pair[P]", result: Result) -> Latents:
        """The latent in Z_X that stands for an answer of LSI in Z_Y."""
        return model.latent_inverse(result.z)

    def settle(self, params: P, z: Latents, jitter: Latents | float) -> Latents:
        """Fill in what ``d_y`` does not read of a latent in Z_Y, ``jitter`` deviations off."""
        return z

    def unknown_deviation(self, params: P, x: Unknowns) -> Latents | None:
        """In a variational pair, the standard deviation of the latent that ``e_x`` centres."""
        return None

    def data_deviation(self, params: P, y: Data) -> Latents | None:
        """The same for ``e_y``."""
        return None

    @abc.abstractmethod
    def solver(self, model: "Pair[P]", request: Request) -> Solver:
        """What runs a call of `lsi`. It refuses the options that it cannot honour."""


class Pair(struct.PyTreeNode, Generic[P]):
    """A trained pair of autoencoders, as a pytree.

    The six methods take and return batches, in the user's units.

    Attributes:
        architecture: The model family and its settings.
        params: The family's `Record` of arrays.
        unknown_scaling: The normalisation of the unknown.
        data_scaling: The normalisation of the data.
        noise_variance: The variance of what ``d_y`` leaves unexplained in a training entry, in
            normalised units. It weighs the prior against the misfit.
        priors: A Gaussian for Z_Y under ``"y"`` and, where the two spaces differ, for Z_X under
            ``"x"``.
        calibration: What `diagnose` and the intervals learned from examples set aside, if any.
        complexity: Whether the ``unknown`` and the ``data`` are complex. The family and the latents
            are real: they see such an array with a last axis of its two parts.
        acquisition: What clean recordings look like, if inference is to estimate how one differs.
        support: The bounds ``low`` and ``high``, or the ``classes``, to which its answers keep.

    Examples:
        >>> import pair_jax as pj
        >>> model = pj.linear_pair(np.eye(3, 2), np.eye(2), np.eye(3), unknown_latent=1)
        >>> model.encode_unknown(np.ones((4, 2))).shape, model.params.data_basis.shape
        ((4, 1), (3, 3))
    """

    architecture: Architecture[P] = struct.field(pytree_node=False)
    params: P
    unknown_scaling: Scaling
    data_scaling: Scaling
    noise_variance: Scalar
    priors: dict[str, Gaussian]
    calibration: Calibration = struct.field(default_factory=Calibration)
    complexity: Complexity = struct.field(pytree_node=False, default=REAL)
    acquisition: NuisanceModel | None = None
    support: Support | None = None

    @classmethod
    def unscaled(cls, architecture: Architecture[P], params: P) -> "Pair[P]":
        """With no normalisation and no priors, for a family that finds each sample's own scale."""
        same = Scaling(jnp.float32(0), jnp.float32(1))
        return cls(architecture, params, same, same, jnp.float32(0), {})

    @classmethod
    def fitted(
        cls,
        architecture: Architecture[P],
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
        unknown, data = scalings or (same, same)
        pair = cls(architecture, jax.device_put(params), unknown, data, same.shift, priors={})
        z_x, z_y, residuals = in_batches(functools.partial(_codes, pair), x, y, size=16)
        priors = {"x": Gaussian.of(np.asarray(z_x)), "y": Gaussian.of(np.asarray(z_y))}
        return pair.replace(noise_variance=jnp.maximum(residuals.mean(), 1e-12), priors=priors)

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

    def with_physics(self, forward: Forward | None, y: ArrayLike | None = None) -> "Pair":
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

    def rows(
        self,
        observed: Observations,
        space: str = "y",
        start: Latents | None = None,
        level: Float[AnyArray, " batch"] | None = None,
    ) -> Rows:
        """A batch as a `Solver` takes it."""

        def zeros(space: str) -> PyTree:
            if not self.priors:
                return None
            shape = len(observed.values), len(self.prior(space).mean)
            return np.broadcast_to(np.zeros((), self.dtype), shape)

        return Rows(
            values=observed.values,
            mask=observed.mask,
            infinite=observed.infinite,
            start=start,
            level=level,  # type: ignore[arg-type]
            deviation=observed.deviation,
            pull=zeros(space),
            jitter=zeros("y"),
        )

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
