"""The one reconstruction of a size-free pair, which training, calibration and `lsi` all call."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pair_jax.families.unrolled.multigrid import Multigrid, Pass, Stop
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.schedule import Schedule
from pair_jax.families.unrolled.weights import capped, slope_weights, with_model_error
from pair_jax.numerics.arrays import Entries, Scalar
from pair_jax.numerics.least_squares import Image, LeastSquares
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.pedestal import Attempt, lift_needed, on_a_pedestal
from pair_jax.numerics.total_variation import total_variation

_LEAST_DEVIATION = 1e-5  # of the largest datum


class Reconstruction(NamedTuple):
    """An image and its typical value, in the data's units, and the rounds that led to it."""

    x: Image
    scale: Scalar
    rounds: Pass

    @property
    def features(self) -> Float[Array, "height width features"]:
        """For the intervals. Only the coarse network's bound sees what a gap loses."""
        last = self.rounds.last
        fine, context = last.log_bound, last.inputs.context
        coarse = jax.image.resize(self.rounds.coarse[-1].log_bound[-1], fine.shape, "linear")
        scan = 1, context.noise, 2 * context.gap.coarse, 2 * context.gap.fine
        return jnp.stack([fine, coarse - fine, *(jnp.full_like(fine, one) for one in scan)], -1)


@functools.partial(jax.jit, static_argnums=0)
def reconstruct(
    multigrid: Multigrid,
    params: SizeFreeParams,
    y: Entries,
    deviation: Entries,
    stop: Stop | None = None,
) -> Reconstruction:
    """One sample, in any units.

    Args:
        deviation: Of each entry's noise, and infinite in the gaps.
        stop: Training ends at the round that it teaches, and reads only ``scale`` and ``rounds``.
    """
    operator, measured = params.operators[0], ~jnp.isinf(deviation)
    y = jnp.where(measured, y, 0)
    largest = jnp.abs(y).max()
    unit = jnp.where(largest > 0, largest, 1)
    y, weights = y / unit, jnp.maximum(deviation / unit, _LEAST_DEVIATION) ** -2
    if stop is not None:
        rounds = multigrid.run(params, y, weights, stop)
        return Reconstruction(rounds.last.answer, largest * rounds.scale, rounds)

    schedule = multigrid.schedule
    paths = operator(jnp.ones(operator.unknown_shape, y.dtype)) * measured

    def attempt(pedestal: Scalar) -> Attempt:
        lifted = y + pedestal * paths
        rounds = multigrid.run(params, lifted, weights)
        last, scale = rounds.last, rounds.scale
        residual = lifted / scale - operator(last.answer)
        usual = capped(lifted, weights) * scale**2
        usual = with_model_error(operator, usual, schedule.finest_error)
        solve = jnp.add(last.inputs.planes.last, last.inputs.planes.step)
        noise = LeastSquares.of(operator, usual).typical_noise(last.answer)
        return Attempt(
            answer=rounds,
            misfit=jnp.sum(weights * (scale * residual) ** 2),
            lift=scale * lift_needed(operator, usual, residual, solve, noise),
        )

    rounds, pedestal = on_a_pedestal(attempt)
    x, scale, lifted = rounds.last.answer, rounds.scale, y + pedestal * paths
    x = scale * jax.lax.cond(
        rounds.is_wedge,
        lambda: _final_solve(schedule, operator, lifted / scale, weights * scale**2, x),
        lambda: x,
    )
    # The corners that hardly a ray passes would be left at the pedestal's depth.
    x = jnp.where((pedestal == 0) | operator.support(jnp.abs(y), weights), x - pedestal, 0)
    return Reconstruction(largest * x, largest * scale, rounds)


def _final_solve(
    schedule: Schedule, operator: Operator, y: Entries, weights: Entries, x: Image
) -> Image:
    """The weights are not capped, since exact rays through air show the object's outline."""
    problem = LeastSquares.of(operator, with_model_error(operator, weights, schedule.finest_error))
    kept = schedule.final_kept * x
    rest, _ = total_variation(
        problem,
        y - operator(kept),
        slope_weights(schedule.final, problem, x),
        x - kept,
        iterations=schedule.final.iterations,
        support=operator.support(y, capped(y, weights)),
        inner=2,
    )
    return kept + rest
