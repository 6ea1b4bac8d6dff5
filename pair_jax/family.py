"""What a model family implements. The rest of the package knows a family only through this."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, Generic, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.inference.linear_lsi import Factors, normal_inverse
from pair_jax.inference.result import Result
from pair_jax.inference.solve import Request, Solver
from pair_jax.inference.solvers import AffineSolver, LatentSolver
from pair_jax.numerics.arrays import (
    AnyArray,
    Array,
    Data,
    HostWeights,
    Latents,
    Scalar,
    Shape,
    Unknowns,
)
from pair_jax.numerics.record import Record
from pair_jax.pair import Calibration, P, Pair
from pair_jax.trust.calibrated import Calibrated

if TYPE_CHECKING:
    from pair_jax.learning.physics import Forward
    from pair_jax.learning.task import Task


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family(abc.ABC, Generic[P]):
    """A model family: the pair's six functions, over batches in normalised units.

    A subclass is a frozen dataclass whose fields are its settings. They are static under
    ``jax.jit`` and saved as JSON. It must give ``family``, ``params_type`` and the six functions,
    and then has LSI by L-BFGS, M-LSI, ensembles, calibration and saving.
    """

    unknown_shape: Shape
    data_shape: Shape

    family: ClassVar[str]
    """The name under which it is saved."""
    params_type: ClassVar[type[Record]]
    """The class of its parameters."""
    calibration_type: ClassVar[type[Calibration]] = Calibrated
    """The class of what `calibrate` returns."""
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
    takes_networks: ClassVar[bool] = False
    """Whether it has a field ``modules`` of the user's `Networks`, which `load` must be given."""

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

    def solver(self, model: Pair[P], request: Request) -> Solver:
        """What runs a call of `lsi`. It refuses the options that it cannot honour."""
        return LatentSolver.of(model, request)

    def with_physics(self, model: Pair[P], forward: "Forward | None") -> Pair[P]:
        """The pair whose ``d_y`` is ``forward``, or with None the pair for any physics."""
        if forward is not None:
            raise ValueError(
                f"A {self.family} pair learned its physics in training, and takes no forward. "
                "mlsi solves with another one, and a size-free pair serves any scan."
            )
        return model

    def for_data(self, model: Pair[P], forward: "Forward", data: jax.ShapeDtypeStruct) -> Pair:
        """`with_physics`, where one sample or a batch can tell what ``forward`` takes."""
        return self.with_physics(model, forward)

    def to_save(self, model: Pair[P]) -> Pair[P]:
        """The pair with nothing but arrays in it."""
        return self.with_physics(model, None)

    def once_loaded(self, model: Pair[P]) -> Pair[P]:
        """The inverse of `to_save`, as far as it has one."""
        return model

    def calibrate(self, model: Pair[P], task: "Task", *, brief: bool) -> Calibration:
        """What `diagnose` and the intervals need, from the examples that ``task`` sets aside."""
        from pair_jax.trust.calibration import calibration_of  # which imports the optimisers

        return calibration_of(model, task, brief=brief)

    def misfit_variance(self, model: Pair[P], levels: Float[AnyArray, " batch"]) -> Scalar:
        """What weighs the prior against the misfit, when the data's noise ``levels`` are given."""
        return (levels.mean() * model.data_scaling.size) ** 2

    def entry_variance(self, model: Pair[P], deviation: Data) -> Data:
        """What each entry's squared misfit is divided by, for noise of this normalised deviation.

        A network's own error, taken as half of what training left, would swamp any less.
        """
        return jnp.maximum(deviation**2, model.noise_variance / 4)

    def unknown_latent(self, model: Pair[P], result: Result) -> Latents:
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


class AffineFamily(Family[P]):
    """A family whose ``d_y`` and ``m→`` are affine, which makes LSI a linear solve."""

    solves_quickly: ClassVar[bool] = True

    @abc.abstractmethod
    def information(
        self, params: P, space: str, weights: HostWeights
    ) -> Float[np.ndarray, "latent latent"]:
        """``DᵀWD``, where ``D`` is the Jacobian of the data in the latent of ``space``."""

    def entry_variance(self, model: Pair[P], deviation: Data) -> Data:
        """The floor only keeps the normal matrix invertible."""
        return jnp.maximum(deviation**2, 1e-4 * model.noise_variance)

    def preconditioner(self, params: P) -> Float[Array, "latent latent"] | None:
        """A rough inverse of LSI's normal matrix that serves any mask, if the family has one."""
        return None

    def factorise(self, model: Pair[P], weights: HostWeights, space: str, weight: float) -> Factors:
        """Prepare LSI for a mask, or weights, that many samples share."""
        information = self.information(model.params, space, weights)
        return Factors(
            *jax.device_put((weights, normal_inverse(model, information, space, weight)))
        )

    def solver(self, model: Pair[P], request: Request) -> Solver:
        return AffineSolver.of(model, request)


class Preset(NamedTuple):
    """A way to train a family, for ``fit(preset=...)``.

    Attributes:
        name: What `fit` calls it.
        fitter: From a `Task` and keyword-only settings to a `Pair`.
        settings: Those to start from, in place of the fitter's defaults.
        sets_aside: ``"always"`` if the fitter judges by the task's held examples. Otherwise
            ``"to calibrate"``; or ``"never"`` if a second fit, to calibrate by, costs little.
        constant_rate: Whether the learning rate is constant, so that a finished fit can be resumed
            for more epochs.
        epochs: Unless `fit` is told. Zero leaves them to the fitter.
        brief: Calibrate under few masks.
        takes_networks: It is the one that ``fit(networks=...)`` runs, and is not chosen by name.
        physics: It stands for its name only when ``forward`` is of this kind: a ``"projector"``
            with no matrix, or any other ``"linear map"`` that is too large for one.
        rival: The name of a preset for data that are not linear in the unknown. Without linear
            physics, `fit` then takes the one that does better on the examples set aside.
    """

    name: str
    fitter: Callable[..., Pair]
    settings: Mapping[str, object] = {}
    sets_aside: Literal["always", "to calibrate", "never"] = "always"
    constant_rate: bool = False
    epochs: int = 0
    brief: bool = False
    takes_networks: bool = False
    physics: Literal["projector", "linear map"] | None = None
    rival: str | None = None

    def with_settings(self, **settings: object) -> "Preset":
        """The same preset, starting from other settings."""
        return self._replace(settings={**self.settings, **settings})
