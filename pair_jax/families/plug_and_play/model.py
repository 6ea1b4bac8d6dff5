"""The plug-and-play pair's six functions. Both latents are the unknown, and ``d_y`` the physics."""

import dataclasses
import logging
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.core.observations import ANY_SHAPE
from pair_jax.core.pair import Calibration, Pair
from pair_jax.core.solver import Request, Rows, Solver
from pair_jax.families.plug_and_play.bootstrap import Bootstrap
from pair_jax.families.plug_and_play.members import completions
from pair_jax.families.plug_and_play.network import Denoiser
from pair_jax.families.plug_and_play.params import PlugAndPlayParams
from pair_jax.families.plug_and_play.schedule import Schedule
from pair_jax.families.plug_and_play.solver import SplittingSolver
from pair_jax.family import Family
from pair_jax.inference.sample_solver import refuse_options
from pair_jax.numerics.arrays import Data, Forward, Latents, Shape, Unknowns, flatten
from pair_jax.numerics.batching import is_traced
from pair_jax.numerics.exporting import exported, imported
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.parts import REAL
from pair_jax.numerics.probing import spatial_axes
from pair_jax.numerics.wrapping import operator, operator_for

if TYPE_CHECKING:
    from pair_jax.learning.task import Task

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlugAndPlay(Family[PlugAndPlayParams]):
    """It has shapes only while it has physics."""

    unknown_shape: Shape = ANY_SHAPE
    data_shape: Shape = ANY_SHAPE
    width: int
    schedule: Schedule = dataclasses.field(default=Schedule(), repr=False)

    family = "plug-and-play"
    params_type = PlugAndPlayParams
    calibration_type = Bootstrap
    takes_physics = True

    @property
    def network(self) -> Denoiser:
        return Denoiser(self.width)

    def with_physics(
        self, model: Pair[PlugAndPlayParams], forward: Forward | None
    ) -> Pair[PlugAndPlayParams]:
        shapes: list[Shape] = [ANY_SHAPE, ANY_SHAPE]
        sides = REAL
        physics = forward if forward is None else self._like_its_own(model, forward)
        if physics is not None:
            if len(spatial_axes(physics.unknown_shape)) < 2:
                raise ValueError(
                    "A size-free pair needs images or volumes with sides of 8 or more, but forward "
                    f"takes shape {physics.unknown_shape}. pair_jax.operator gives it another."
                )
            shapes, sides = [physics.unknown_shape, physics.data_shape], physics.complexity
        unknown, data = (shape + (2,) * side for shape, side in zip(shapes, sides, strict=True))
        return model.replace(
            architecture=dataclasses.replace(self, unknown_shape=unknown, data_shape=data),
            params=model.params.replace(physics=physics, program=None),
            complexity=sides,
        )

    def for_data(
        self, model: Pair[PlugAndPlayParams], forward: Forward, data: jax.ShapeDtypeStruct
    ) -> Pair[PlugAndPlayParams]:
        own, is_complex = model.params.physics, data.dtype.kind == "c"
        if own is None or own.data_shape not in (data.shape, data.shape[1:]):
            forward = operator_for(forward, data.shape, is_complex)
        return self.with_physics(model, forward)

    def _like_its_own(self, model: Pair[PlugAndPlayParams], forward: Forward) -> LinearMap:
        own = model.params.physics
        if isinstance(forward, LinearMap) or own is None or hasattr(forward, "unknown_shape"):
            return operator(forward)
        known = {"dtype": own.unknown.dtype, "nonnegative": own.nonnegative}
        return operator(forward, own.unknown_shape, **known)  # type: ignore[arg-type]

    def to_save(self, model: Pair[PlugAndPlayParams]) -> Pair[PlugAndPlayParams]:
        physics = model.params.physics
        program = physics and exported(physics)
        if physics and not program:
            _log.warning("The run cannot hold this forward, so give it to lsi after loading.")
        bare = self.with_physics(model, None)
        stored = np.frombuffer(program, np.uint8) if program else None
        return bare.replace(params=bare.params.replace(program=stored))

    def once_loaded(self, model: Pair[PlugAndPlayParams]) -> Pair[PlugAndPlayParams]:
        if model.params.program is None:
            return model
        if (physics := imported(np.asarray(model.params.program).tobytes())) is None:
            _log.warning(
                "The forward that the run holds is left out, as this JAX cannot read it or it does "
                "more than array arithmetic. Give lsi your own."
            )
        return self.with_physics(model, physics)

    def encode_unknown(self, params: PlugAndPlayParams, x: Unknowns) -> Latents:
        return flatten(x)

    def decode_unknown(self, params: PlugAndPlayParams, z: Latents) -> Unknowns:
        return z.reshape(-1, *self.unknown_shape)

    def encode_data(self, params: PlugAndPlayParams, y: Data) -> Latents:
        mask, flags = jnp.ones(y.shape, bool), jnp.zeros(len(y), bool)
        rows = Rows(y, mask, flags, None, None, None, None, None)  # type: ignore[arg-type]
        return flatten(self._solver(params).estimate(rows, mask, flags).x)

    def decode_data(self, params: PlugAndPlayParams, z: Latents) -> Data:
        return completions(params.operator, self.decode_unknown(params, z))

    def latent_forward(self, params: PlugAndPlayParams, z: Latents) -> Latents:
        return z

    latent_inverse = latent_forward

    def unit_axis(self, model: Pair[PlugAndPlayParams]) -> int | None:
        return -1 if model.params.operator.counts_photons else None

    def solver(self, model: Pair[PlugAndPlayParams], request: Request) -> Solver:
        refuse_options(request.options)
        weight = 1.0 if request.prior_weight is None else request.prior_weight
        if not is_traced(weight) and not 0 < weight < jnp.inf:
            raise ValueError(f"This pair needs a prior_weight above 0, got {weight}.")
        return self._solver(model.params, weight, robust=request.options.robust)

    def _solver(
        self, params: PlugAndPlayParams, prior_weight: float = 1.0, *, robust: bool = False
    ) -> SplittingSolver:
        return SplittingSolver(
            robust=robust,
            params=params,
            prior_weight=jnp.float32(prior_weight),
            network=self.network,
            schedule=self.schedule,
        )

    def calibrate(
        self, model: Pair[PlugAndPlayParams], task: "Task", *, brief: bool
    ) -> Calibration:
        from pair_jax.families.plug_and_play.calibration import calibrate_on_held

        return calibrate_on_held(model, task, brief=brief)
