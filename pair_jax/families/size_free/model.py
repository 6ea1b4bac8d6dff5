"""The size-free pair's six functions.

Both latents are the image itself. ``d_y`` is the scan's own operator, and all that was learned is
in LSI's ``R``: two networks that set the prior's mean between weighted linear solves.
"""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from pair_jax.families.size_free.assessment import Assessment
from pair_jax.families.size_free.ladder import Ladder
from pair_jax.families.size_free.params import SizeFreeParams
from pair_jax.families.size_free.solver import LadderSolver, reconstruct
from pair_jax.family import Family
from pair_jax.inference.noise import estimate_deviation
from pair_jax.inference.observations import ANY_SHAPE, NEEDS_PHYSICS
from pair_jax.inference.solve import Request, Solver
from pair_jax.numerics.arrays import Array, Data, Latents, Shape, Unknowns, flatten
from pair_jax.numerics.operators import Operator
from pair_jax.pair import Calibration, Pair, Scaling

if TYPE_CHECKING:
    from pair_jax.learning.physics import Forward
    from pair_jax.learning.task import Task

_SMALLEST = 4  # pixels along a side


@dataclasses.dataclass(frozen=True, kw_only=True)
class SizeFree(Family[SizeFreeParams]):
    """Its settings are those of `Ladder`. It has shapes only while it has physics."""

    unknown_shape: Shape = ANY_SHAPE
    data_shape: Shape = ANY_SHAPE
    width: int
    rounds: int
    base: int

    family = "size-free"
    params_type = SizeFreeParams
    calibration_type = Assessment
    takes_physics = True

    @property
    def ladder(self) -> Ladder:
        return Ladder(self.width, self.rounds, self.base)

    def paired(self, params: SizeFreeParams) -> Pair[SizeFreeParams]:
        """It finds the scale of each sample by itself, so the pair scales nothing."""
        same = Scaling(jnp.float32(0), jnp.float32(1))
        return Pair(self, params, same, same, jnp.float32(0), {})

    def with_physics(self, model: Pair[SizeFreeParams], forward: "Forward | None") -> Pair:
        """Its networks know a slice's projector. Other physics gets the general denoiser."""
        shapes: tuple[Shape, Shape]
        if forward is None:
            shapes, levels = (ANY_SHAPE, ANY_SHAPE), None
        elif not isinstance(forward, Operator):
            return _general_denoising().with_physics(forward)
        elif min(forward.unknown_shape) < _SMALLEST:
            raise ValueError(f"A size-free pair needs images of {_SMALLEST}×{_SMALLEST} or more.")
        else:
            shapes = forward.unknown_shape, forward.data_shape
            levels = self.ladder.levels(forward)
        return model.replace(
            architecture=dataclasses.replace(self, unknown_shape=shapes[0], data_shape=shapes[1]),
            params=model.params.replace(levels=levels),
        )

    def for_data(
        self, model: Pair[SizeFreeParams], forward: "Forward", data: jax.ShapeDtypeStruct
    ) -> Pair:
        if isinstance(forward, Operator):
            return self.with_physics(model, forward)
        other = _general_denoising()
        return other.architecture.for_data(other, forward, data)

    def encode_unknown(self, params: SizeFreeParams, x: Unknowns) -> Latents:
        return flatten(x)

    def decode_unknown(self, params: SizeFreeParams, z: Latents) -> Unknowns:
        return z.reshape(-1, *_operator(params).unknown_shape)

    def encode_data(self, params: SizeFreeParams, y: Data) -> Latents:
        def one(sample: Array) -> Array:
            everything = jnp.ones(_operator(params).data_shape, bool)
            deviation = estimate_deviation(sample, everything)
            return reconstruct(self.ladder, params, sample, everything, deviation).x

        return flatten(jax.lax.map(one, y))

    def decode_data(self, params: SizeFreeParams, z: Latents) -> Data:
        operator = _operator(params)
        return jax.lax.map(operator, z.reshape(-1, *operator.unknown_shape))

    def latent_forward(self, params: SizeFreeParams, z: Latents) -> Latents:
        return z

    def latent_inverse(self, params: SizeFreeParams, z: Latents) -> Latents:
        return z

    def solver(self, model: Pair[SizeFreeParams], request: Request) -> Solver:
        return LadderSolver.of(self.ladder, model, request)

    def calibrate(self, model: Pair[SizeFreeParams], task: "Task", *, brief: bool) -> Calibration:
        from pair_jax.families.size_free.calibration import assess  # which imports the optimisers

        return assess(self.ladder, model.params, task, brief=brief)


def _general_denoising() -> Pair:
    from pair_jax.families.size_free.general import general_denoising  # which makes both families

    return general_denoising()


def _operator(params: SizeFreeParams) -> Operator:
    if params.levels is None:
        raise ValueError(NEEDS_PHYSICS)
    return params.levels[0]
