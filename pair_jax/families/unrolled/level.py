"""One grid's problem, and the steps that are taken on it, in units of the typical value."""

from typing import Self

import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from pair_jax.families.unrolled.network import Context, Gap, Inputs, Planes
from pair_jax.families.unrolled.schedule import Schedule
from pair_jax.numerics.arrays import Entries, Scalar
from pair_jax.numerics.least_squares import Image, LeastSquares, frequencies


class Level(struct.PyTreeNode):
    """``noise`` is the deviation that the data leave in a typical pixel of the object."""

    problem: LeastSquares
    y: Entries
    support: Bool[Array, "height width"]
    noise: Scalar
    context: Context

    @classmethod
    def of(
        cls,
        problem: LeastSquares,
        y: Entries,
        support: Bool[Array, "height width"],
        x: Image,
        *,
        is_finest: bool,
        is_coarsest: bool,
    ) -> Self:
        noise = problem.typical_noise(x)
        context = Context(
            noise=jnp.clip(jnp.log(noise) / 2 + 1, -2, 1.5),
            is_first_round=jnp.float32(0),
            is_finest=jnp.float32(is_finest),
            is_coarsest=jnp.float32(is_coarsest),
            gap=gap_of(problem),
        )
        return cls(problem, y, support, noise, context)

    def is_complete(self, schedule: Schedule) -> Bool[Array, ""]:
        return jnp.less(self.context.gap.fine, schedule.complete)

    def linear_step(self, schedule: Schedule, x: Image, is_first: ArrayLike) -> Image:
        descent = self.problem.descent(self.y, x)
        return damped_step(schedule, self.problem, descent, self.noise, is_first)

    def inputs(self, last: Image, step: Image, first_solve: Image, is_first: ArrayLike) -> Inputs:
        local = jnp.clip(jnp.log(self.problem.information**-0.5 / self.noise), -2, 2)
        return Inputs(
            Planes(last=last, step=step, first_step=first_solve - last, noise=local),
            self.context._replace(is_first_round=jnp.float32(is_first)),
        )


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
