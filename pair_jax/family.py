"""What a model family implements. The rest of the package knows a family only through this."""

import abc
import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.core.pair import Architecture, Calibration, P, Pair
from pair_jax.core.solver import Request, Solver
from pair_jax.inference.linear_lsi import Factors, normal_inverse
from pair_jax.inference.solvers import AffineSolver, LatentSolver
from pair_jax.numerics.arrays import (
    Array,
    Data,
    HostWeights,
)
from pair_jax.numerics.record import Record
from pair_jax.trust.calibrated import Calibrated

if TYPE_CHECKING:
    from pair_jax.learning.task import Task


@dataclasses.dataclass(frozen=True, kw_only=True)
class Family(Architecture[P]):
    """A model family: the pair's six functions, over batches in normalised units.

    A subclass is a frozen dataclass whose fields are its settings. They are static under
    ``jax.jit`` and saved as JSON. It must give ``family``, ``params_type`` and the six functions,
    and then has LSI by L-BFGS, M-LSI, ensembles, calibration and saving.
    """

    params_type: ClassVar[type[Record]]
    """The class of its parameters."""
    calibration_type: ClassVar[type[Calibration]] = Calibrated
    """The class of what `calibrate` returns."""
    takes_networks: ClassVar[bool] = False
    """Whether it has a field ``modules`` of the user's `Networks`, which `load` must be given."""

    def solver(self, model: Pair[P], request: Request) -> Solver:
        """What runs a call of `lsi`: by default, L-BFGS from the encoded data."""
        return LatentSolver.of(model, request)

    def to_save(self, model: Pair[P]) -> Pair[P]:
        """The pair with nothing but arrays in it."""
        return self.with_physics(model, None)

    def once_loaded(self, model: Pair[P]) -> Pair[P]:
        """The inverse of `to_save`, as far as it has one."""
        return model

    def with_completion(self, model: Pair[P], task: "Task") -> Pair[P]:
        """After a fit to bare pairs: the pair that also uses what the data say of each other."""
        return model

    def calibrate(self, model: Pair[P], task: "Task", *, brief: bool) -> Calibration:
        """What `diagnose` and the intervals need, from the examples that ``task`` sets aside."""
        from pair_jax.trust.calibration import calibration_of  # optax is slow to import

        return calibration_of(model, task, brief=brief)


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
        return jax.device_put(Factors(weights, normal_inverse(model, information, space, weight)))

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
        physics: The kind of ``forward`` that it needs: a ``"projector"`` of CT, or any
            ``"linear map"``. It builds no matrix of it.
        rival: The name of a preset for data that are not linear in the unknown. Without linear
            physics, `fit` then takes the one whose ``"quick-"`` sibling does better on the examples
            set aside.
        keeps_support: Without linear physics, its answers keep to the unknowns' bounds or classes.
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
    keeps_support: bool = False

    @property
    def known_settings(self) -> dict[str, inspect.Parameter]:
        """The fitter's keyword-only parameters."""
        parameters = inspect.signature(self.fitter).parameters.values()
        return {one.name: one for one in parameters if one.kind is one.KEYWORD_ONLY}

    def with_settings(self, **settings: object) -> "Preset":
        """The same preset, starting from other settings."""
        return self._replace(settings={**self.settings, **settings})
