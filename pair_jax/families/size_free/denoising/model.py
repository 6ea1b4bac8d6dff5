"""The plug-and-play pair's six functions. Both latents are the unknown, and ``d_y`` the physics."""

import dataclasses
import logging
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.families.size_free.denoising.bootstrap import Bootstrap
from pair_jax.families.size_free.denoising.network import Denoiser
from pair_jax.families.size_free.denoising.params import DenoisingParams
from pair_jax.families.size_free.denoising.solver import SplittingSolver, physics_of, solve_one
from pair_jax.family import Family
from pair_jax.inference.observations import ANY_SHAPE
from pair_jax.inference.solve import Request, Solver
from pair_jax.numerics.arrays import Array, Data, Latents, Shape, Unknowns, flatten
from pair_jax.numerics.exporting import exported, imported
from pair_jax.numerics.linear_maps import LinearMap
from pair_jax.numerics.parts import REAL, in_parts
from pair_jax.numerics.probing import spatial_axes
from pair_jax.numerics.wrapping import operator, operator_for
from pair_jax.pair import Calibration, Pair, Scaling

if TYPE_CHECKING:
    from pair_jax.learning.physics import Forward
    from pair_jax.learning.task import Task

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Denoising(Family[DenoisingParams]):
    """It has shapes only while it has physics."""

    unknown_shape: Shape = ANY_SHAPE
    data_shape: Shape = ANY_SHAPE
    width: int

    family = "plug-and-play"
    params_type = DenoisingParams
    calibration_type = Bootstrap
    takes_physics = True

    @property
    def network(self) -> Denoiser:
        return Denoiser(self.width)

    def paired(self, params: DenoisingParams) -> Pair[DenoisingParams]:
        same = Scaling(jnp.float32(0), jnp.float32(1))
        return Pair(self, params, same, same, jnp.float32(0), {})

    def with_physics(
        self, model: Pair[DenoisingParams], forward: "Forward | None"
    ) -> Pair[DenoisingParams]:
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
        self, model: Pair[DenoisingParams], forward: "Forward", data: jax.ShapeDtypeStruct
    ) -> Pair[DenoisingParams]:
        own, is_complex = model.params.physics, data.dtype.kind == "c"
        if own is None or own.data_shape not in (data.shape, data.shape[1:]):
            forward = operator_for(forward, data.shape, is_complex)
        return self.with_physics(model, forward)

    def _like_its_own(self, model: Pair[DenoisingParams], forward: "Forward") -> LinearMap:
        own = model.params.physics
        if isinstance(forward, LinearMap) or own is None or hasattr(forward, "unknown_shape"):
            return operator(forward)
        known = {"dtype": own.unknown.dtype, "nonnegative": own.nonnegative}
        return operator(forward, own.unknown_shape, **known)  # type: ignore[arg-type]

    def to_save(self, model: Pair[DenoisingParams]) -> Pair[DenoisingParams]:
        physics = model.params.physics
        program = physics and exported(physics)
        if physics and not program:
            _log.warning("The run cannot hold this forward, so give it to lsi after loading.")
        bare = self.with_physics(model, None)
        stored = np.frombuffer(program, np.uint8) if program else None
        return bare.replace(params=bare.params.replace(program=stored))

    def once_loaded(self, model: Pair[DenoisingParams]) -> Pair[DenoisingParams]:
        if model.params.program is None:
            return model
        if (physics := imported(np.asarray(model.params.program).tobytes())) is None:
            _log.warning(
                "The forward that the run holds is left out, as this JAX cannot read it or it does "
                "more than array arithmetic. Give lsi your own."
            )
        return self.with_physics(model, physics)

    def encode_unknown(self, params: DenoisingParams, x: Unknowns) -> Latents:
        return flatten(x)

    def decode_unknown(self, params: DenoisingParams, z: Latents) -> Unknowns:
        return z.reshape(-1, *self.unknown_shape)

    def encode_data(self, params: DenoisingParams, y: Data) -> Latents:
        def one(sample: Array) -> Array:
            return solve_one(self.network, params, sample, jnp.ones(sample.shape, bool))[0]

        return flatten(jax.lax.map(one, y))

    def decode_data(self, params: DenoisingParams, z: Latents) -> Data:
        physics = physics_of(params)
        return jax.lax.map(in_parts(physics, physics.complexity), self.decode_unknown(params, z))

    def latent_forward(self, params: DenoisingParams, z: Latents) -> Latents:
        return z

    latent_inverse = latent_forward

    def solver(self, model: Pair[DenoisingParams], request: Request) -> Solver:
        return SplittingSolver.of(self.network, model, request)

    def calibrate(self, model: Pair[DenoisingParams], task: "Task", *, brief: bool) -> Calibration:
        from pair_jax.families.size_free.denoising.calibration import assess_on_held

        return assess_on_held(model, task, brief=brief)
