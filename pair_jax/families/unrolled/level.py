"""One grid's problem, and the steps that are taken on it, in units of the typical value."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from pair_jax.families.unrolled.network import Context, Gap, Inputs, Planes
from pair_jax.families.unrolled.schedule import Schedule
from pair_jax.families.unrolled.weights import with_model_error
from pair_jax.numerics.arrays import AnyArray, Entries, Scalar
from pair_jax.numerics.batching import namespace
from pair_jax.numerics.least_squares import Image, LeastSquares, frequencies, pixel_path
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.steps import step

Support = Bool[Array, "height width"]


class Posed(NamedTuple):
    """One grid's problem and data, for images in units of ``scale``."""

    problem: LeastSquares
    y: Entries
    gap: Gap
    scale: Scalar

    @classmethod
    def of(
        cls, operator: Operator, y: Entries, weights: Entries, scale: ArrayLike, error: float
    ) -> "Posed":
        """With a ``scale`` of 0, it is guessed from the data. ``error`` is the model's."""
        found = _posed(operator, y, weights, scale, np.float32(error))
        return found._replace(problem=found.problem.replace(operator=operator))


@step
def _posed(
    operator: Operator, y: Entries, weights: Entries, scale: ArrayLike, error: ArrayLike
) -> Posed:
    guess = jnp.abs(y).max() / (pixel_path(operator) * max(operator.unknown_shape)) + 1e-30
    scale = jnp.where(scale == 0, guess, scale)
    problem = LeastSquares.of(operator, with_model_error(operator, weights * scale**2, error))
    return Posed(problem.detached, y / scale, gap_of(problem), scale)


class Level(struct.PyTreeNode):
    """``noise`` is the deviation that the data leave in a typical pixel of the object."""

    problem: LeastSquares
    y: Entries
    support: Support
    noise: Scalar
    context: Context

    @classmethod
    def of(
        cls, posed: Posed, support: Support, x: Image, *, is_finest: bool, is_coarsest: bool
    ) -> Self:
        place = np.array([0, is_finest, is_coarsest], np.float32)
        noise, context = _described(posed.problem.detached, x, place)
        return cls(posed.problem, posed.y, support, noise, context._replace(gap=posed.gap))

    @property
    def detached(self) -> "Level":
        """Without the operator, which all slices share."""
        return self.replace(problem=self.problem.detached)

    @property
    def visible(self) -> "Level":
        """What a network sees of it, whose shapes are the image's alone."""
        return self.replace(problem=self.problem.detached.replace(weights=None), y=None)

    def is_complete(self, schedule: Schedule) -> Bool[Array, ""]:
        return namespace(self.context).less(self.context.gap.fine, schedule.complete)

    @step
    def linear_step(self, schedule: Schedule, x: Image, is_first: ArrayLike) -> Image:
        descent = self.problem.descent(self.y, x)
        return damped_step(schedule, self.problem, descent, self.noise, is_first)

    def inputs(self, last: Image, step: Image, first_solve: Image, is_first: ArrayLike) -> Inputs:
        local = jnp.clip(jnp.log(self.problem.information**-0.5 / self.noise), -2, 2)
        return Inputs(
            Planes(last=last, step=step, first_step=first_solve - last, noise=local),
            self.context._replace(is_first_round=jnp.float32(is_first)),
        )


@step
def _described(problem: LeastSquares, x: Image, place: AnyArray) -> tuple[Scalar, Context]:
    noise = problem.typical_noise(jnp.maximum(x, 0))
    return noise, Context(jnp.clip(jnp.log(noise) / 2 + 1, -2, 1.5), *place, None)  # type: ignore[call-arg]


def damped_step(
    schedule: Schedule,
    problem: LeastSquares,
    descent: Array,
    noise: Array,
    is_first: ArrayLike,
    effort: int = 1,
) -> Array:
    """``(AᵀWA + R)⁻¹ descent``, with a penalty that grows with the noise."""
    roughness = jnp.clip(schedule.roughness * noise, 0.02, 8)
    iterations = jnp.where(is_first, schedule.first_iterations, schedule.later_iterations)
    return problem.solve(descent, roughness, schedule.size * roughness, effort * iterations)[0]


def gap_of(problem: LeastSquares) -> Gap:
    down, across = map(jnp.asarray, frequencies(problem.information.shape))
    radius = jnp.hypot(down, across) + 1e-9
    unseen = jnp.clip(1 - 2 * problem.response / (problem.rings + 1e-30), 0, 1)
    coarse, fine = (radius > 0.06) & (radius < 0.15), (radius > 0.3) & (radius < 0.45)

    def mean(values: Array, band: Array) -> Scalar:
        return jnp.sum(band * values) / jnp.maximum(band.sum(), 1)

    return Gap(
        coarse=mean(unseen, coarse),
        fine=mean(unseen, fine),
        cosine=mean(unseen * (across**2 - down**2) / radius**2, coarse),
        sine=mean(unseen * 2 * across * down / radius**2, coarse),
    )
