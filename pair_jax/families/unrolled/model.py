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
from pair_jax.core.solver import Request, Rows, Solver
from pair_jax.ct.cone import ConeProjector
from pair_jax.ct.projector import plane_of
from pair_jax.families.unrolled.multigrid import Multigrid
from pair_jax.families.unrolled.network import REACH
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.schedule import Schedule
from pair_jax.families.unrolled.slices import Unrolled
from pair_jax.families.unrolled.solver import UnrolledSolver
from pair_jax.family import Family
from pair_jax.general import shipped
from pair_jax.inference.sample_solver import refuse_options
from pair_jax.numerics.arrays import Data, Forward, Latents, Shape, Unknowns, flatten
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

    @property
    def reach(self) -> int:
        return REACH * self.rounds

    def with_physics(self, model: Pair[SizeFreeParams], forward: Forward | None) -> Pair:
        """Its networks know CT. Other physics gets the general denoiser."""
        shapes: tuple[Shape, Shape]
        cone = forward if isinstance(forward, ConeProjector) else None
        if forward is None:
            shapes, levels = (ANY_SHAPE, ANY_SHAPE), None
        elif not isinstance(forward, Operator | ConeProjector):
            return shipped("plug-and-play").with_physics(forward)
        elif min(forward.unknown_shape[-2:]) < _SMALLEST:
            raise ValueError(f"A size-free pair needs images of {_SMALLEST}×{_SMALLEST} or more.")
        else:
            shapes = forward.unknown_shape, forward.data_shape
            levels = self.multigrid.levels(plane_of(forward))
        return model.replace(
            architecture=dataclasses.replace(self, unknown_shape=shapes[0], data_shape=shapes[1]),
            params=model.params.replace(levels=levels, cone=cone),
        )

    def for_data(
        self, model: Pair[SizeFreeParams], forward: Forward, data: jax.ShapeDtypeStruct
    ) -> Pair:
        if isinstance(forward, Operator | ConeProjector):
            return self.with_physics(model, forward)
        other = shipped("plug-and-play")
        return other.architecture.for_data(other, forward, data)

    def encode_unknown(self, params: SizeFreeParams, x: Unknowns) -> Latents:
        return flatten(x)

    def decode_unknown(self, params: SizeFreeParams, z: Latents) -> Unknowns:
        return z.reshape(-1, *self.unknown_shape)

    def encode_data(self, params: SizeFreeParams, y: Data) -> Latents:
        mask, flags = jnp.ones(y.shape, bool), jnp.zeros(len(y), bool)
        rows = Rows(y, mask, flags, None, None, None, None, None)  # type: ignore[arg-type]
        return flatten(self._solver(params, Calibration()).estimate(rows, mask, flags).x)

    def decode_data(self, params: SizeFreeParams, z: Latents) -> Data:
        return jax.lax.map(params.physics, self.decode_unknown(params, z))

    def latent_forward(self, params: SizeFreeParams, z: Latents) -> Latents:
        return z

    def latent_inverse(self, params: SizeFreeParams, z: Latents) -> Latents:
        return z

    def solver(self, model: Pair[SizeFreeParams], request: Request) -> Solver:
        refuse_options(request.options, prior_weight=request.prior_weight is not None)
        robust, volume = request.options.robust, request.options.volume
        return self._solver(model.params, model.calibration, robust=robust, volume=volume)

    def unit_axis(self, model: Pair[SizeFreeParams]) -> int:
        return -1

    def volume_solver(self, model: Pair[SizeFreeParams], *, robust: bool) -> Solver:
        return self._solver(model.params, model.calibration, robust=robust, volume=True)

    def _solver(
        self,
        params: SizeFreeParams,
        calibration: Calibration,
        *,
        robust: bool = False,
        volume: bool = False,
    ) -> UnrolledSolver:
        return UnrolledSolver(
            robust=robust,
            unrolled=Unrolled(params, self.multigrid),
            calibration=calibration,
            volume=volume and not params.cone,
        )

    def calibrate(self, model: Pair[SizeFreeParams], task: "Task", *, brief: bool) -> Calibration:
        from pair_jax.families.unrolled.calibration import calibrate_on_held  # as optax is slow

        return calibrate_on_held(self.multigrid, model.params.replace(cone=None), task, brief=brief)
