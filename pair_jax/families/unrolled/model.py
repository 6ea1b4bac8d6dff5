"""The size-free pair's six functions.

Both latents are the image itself. ``d_y`` is the scan's own operator, and all that was learned is
in LSI's ``R``: two networks that set the prior's mean between weighted linear solves.
"""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from pair_jax.core.observations import ANY_SHAPE
from pair_jax.core.pair import Calibration, Pair
from pair_jax.core.solver import Request, Solver
from pair_jax.families.unrolled.multigrid import Multigrid
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.reconstruction import reconstruct
from pair_jax.families.unrolled.schedule import Schedule
from pair_jax.families.unrolled.solver import UnrolledSolver
from pair_jax.family import Family
from pair_jax.general import shipped
from pair_jax.inference.sample_solver import refuse_options
from pair_jax.numerics.arrays import Array, Data, Forward, Latents, Shape, Unknowns, flatten
from pair_jax.numerics.noise import estimate_deviation
from pair_jax.numerics.operators import Operator
from pair_jax.trust.images import ImageCalibration

if TYPE_CHECKING:
    from pair_jax.learning.task import Task

_SMALLEST = 4  # pixels along a side


@dataclasses.dataclass(frozen=True, kw_only=True)
class SizeFree(Family[SizeFreeParams]):
    """Its settings are those of `Multigrid`. It has shapes only while it has physics."""

    unknown_shape: Shape = ANY_SHAPE
    data_shape: Shape = ANY_SHAPE
    width: int
    rounds: int
    base: int
    schedule: Schedule = dataclasses.field(default=Schedule(), repr=False)

    family = "size-free"
    params_type = SizeFreeParams
    calibration_type = ImageCalibration
    takes_physics = True

    @property
    def multigrid(self) -> Multigrid:
        return Multigrid(
            width=self.width, rounds=self.rounds, base=self.base, schedule=self.schedule
        )

    def with_physics(self, model: Pair[SizeFreeParams], forward: Forward | None) -> Pair:
        """Its networks know a slice's projector. Other physics gets the general denoiser."""
        shapes: tuple[Shape, Shape]
        if forward is None:
            shapes, levels = (ANY_SHAPE, ANY_SHAPE), None
        elif not isinstance(forward, Operator):
            return shipped("plug-and-play").with_physics(forward)
        elif min(forward.unknown_shape) < _SMALLEST:
            raise ValueError(f"A size-free pair needs images of {_SMALLEST}×{_SMALLEST} or more.")
        else:
            shapes = forward.unknown_shape, forward.data_shape
            levels = self.multigrid.levels(forward)
        return model.replace(
            architecture=dataclasses.replace(self, unknown_shape=shapes[0], data_shape=shapes[1]),
            params=model.params.replace(levels=levels),
        )

    def for_data(
        self, model: Pair[SizeFreeParams], forward: Forward, data: jax.ShapeDtypeStruct
    ) -> Pair:
        if isinstance(forward, Operator):
            return self.with_physics(model, forward)
        other = shipped("plug-and-play")
        return other.architecture.for_data(other, forward, data)

    def encode_unknown(self, params: SizeFreeParams, x: Unknowns) -> Latents:
        return flatten(x)

    def decode_unknown(self, params: SizeFreeParams, z: Latents) -> Unknowns:
        return z.reshape(-1, *params.operators[0].unknown_shape)

    def encode_data(self, params: SizeFreeParams, y: Data) -> Latents:
        def one(sample: Array) -> Array:
            deviation = estimate_deviation(sample, jnp.ones(sample.shape, bool))
            return reconstruct(self.multigrid, params, sample, deviation).x

        return flatten(jax.lax.map(one, y))

    def decode_data(self, params: SizeFreeParams, z: Latents) -> Data:
        operator = params.operators[0]
        return jax.lax.map(operator, z.reshape(-1, *operator.unknown_shape))

    def latent_forward(self, params: SizeFreeParams, z: Latents) -> Latents:
        return z

    def latent_inverse(self, params: SizeFreeParams, z: Latents) -> Latents:
        return z

    def solver(self, model: Pair[SizeFreeParams], request: Request) -> Solver:
        refuse_options(request.options, prior_weight=request.prior_weight is not None)
        return UnrolledSolver(
            robust=request.options.robust,
            params=model.params,
            calibration=model.calibration,
            multigrid=self.multigrid,
        )

    def calibrate(self, model: Pair[SizeFreeParams], task: "Task", *, brief: bool) -> Calibration:
        from pair_jax.families.unrolled.calibration import calibrate  # optax is slow to import

        return calibrate(self.multigrid, model.params, task, brief=brief)
