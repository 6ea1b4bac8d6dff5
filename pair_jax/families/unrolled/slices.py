"""The steps of a size-free reconstruction. Each is a program for one slice, mapped over many."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from pair_jax.families.unrolled.level import Level
from pair_jax.families.unrolled.multigrid import MIDDLE_ROUNDS, Multigrid, Pass, Stop
from pair_jax.families.unrolled.network import Inputs, Neighbours, UNet
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.weights import capped, slope_weights, with_model_error
from pair_jax.numerics.arrays import AnyArray, Entries, Scalar, Variables, as_batch_of_one, first_of
from pair_jax.numerics.batching import each_sample
from pair_jax.numerics.least_squares import Image, LeastSquares
from pair_jax.numerics.pedestal import Attempt, on_a_pedestal
from pair_jax.numerics.total_variation import total_variation

_LEAST_DEVIATION = 1e-5  # of the largest datum


class Slice(NamedTuple):
    """A slice on its own grid, or several. ``scale · (x − pedestal)`` is in the data's units.

    Attributes:
        level: Its problem, without the operator that all slices share.
        weights: The data's inverse variances as they were given.
        rounds: How many it takes.
        follows: Whether it is the next slice of the same object as the one before.
        beside: The share of its neighbours that are there.
        step: From ``x`` to this round's solve.
        first_solve: That of the first round.
        log_bound: The fine network's guess at the error.
        coarse_bound: The coarse network's, which alone sees what a gap loses.
    """

    level: Level
    weights: Entries
    scale: Scalar
    pedestal: Scalar
    is_wedge: Bool[AnyArray, ""]
    rounds: Int[AnyArray, ""]
    follows: Bool[AnyArray, ""]
    beside: Scalar
    x: Image
    step: Image
    first_solve: Image
    log_bound: Image
    coarse_bound: Image

    def inputs(self, index: Int[Array, ""], neighbours: Neighbours | None) -> Inputs:
        own = self.level.inputs(self.x, self.step, self.first_solve, index == 0)
        return own._replace(neighbours=neighbours)


class Reconstruction(NamedTuple):
    """An image and its typical value, in the data's units, and the features of its intervals."""

    x: Image
    scale: Scalar
    features: Float[Array, "height width features"]


class Unrolled(struct.PyTreeNode):
    """The networks with their physics."""

    params: SizeFreeParams
    multigrid: Multigrid = struct.field(pytree_node=False)

    @jax.jit
    def until(self, y: Entries, deviation: Entries, stop: Stop) -> tuple[Scalar, Pass]:
        """For training: one slice's typical value, and its pass as far as a round."""
        largest, y, weights = normalised(y, deviation)
        found = self.multigrid.run(self.params, y, weights, stop)
        return largest * found.scale, found

    @each_sample
    def start(self, y: Entries, deviation: Entries, least: Scalar) -> Slice:
        """``deviation`` is of each entry's noise, and infinite in the gaps.

        The object's values may go down to minus ``least``, or further if the data clearly say so.
        """
        largest, y, weights = normalised(y, deviation)
        operator, schedule = self.params.operators[0], self.multigrid.schedule
        paths = operator(jnp.ones(operator.unknown_shape, y.dtype)) * (weights > 0)

        def attempt(pedestal: Scalar) -> Attempt:
            found = self.multigrid.run(self.params, y + pedestal * paths, weights)
            begun = Slice(
                level=found.finest.replace(problem=found.finest.problem.replace(operator=None)),
                weights=weights * found.scale**2,
                scale=largest * found.scale,
                pedestal=pedestal / found.scale,
                is_wedge=found.is_wedge,
                rounds=jnp.where(
                    found.finest.is_complete(schedule),
                    schedule.complete_rounds,
                    self.multigrid.rounds,
                ),
                follows=jnp.array(True),
                beside=jnp.zeros_like(found.scale),
                x=found.x,
                step=found.x,
                first_solve=found.x,
                log_bound=found.x,
                coarse_bound=found.coarse[-1].log_bound[-1],
            )
            return Attempt(answer=begun, misfit=found.misfit, lift=found.scale * found.lift)

        return cast(Slice, on_a_pedestal(attempt, least / jnp.where(largest > 0, largest, 1))[0])

    @each_sample
    def step(self, level: Level, x: Image, index: Int[Array, ""], rounds: Int[Array, ""]) -> Image:
        """From ``x`` to the solve of the round at ``index``."""
        level = level.replace(problem=level.problem.replace(operator=self.params.operators[0]))
        return jax.lax.cond(
            index < rounds,
            lambda: level.linear_step(self.multigrid.schedule, x, index == 0),
            lambda: jnp.zeros_like(x),
        )

    @each_sample
    def cleaned(
        self, own: Slice, index: Int[Array, ""], neighbours: Neighbours | None
    ) -> tuple[Image, Image]:
        """The network's answer in the round at ``index``, and its `Slice.log_bound`."""

        def run(network: UNet, stack: Variables, number: Array) -> tuple[Image, Image]:
            variables = jax.tree.map(lambda rounds: rounds[number], stack)
            outputs = first_of(
                network.run(variables, as_batch_of_one(own.inputs(index, neighbours)))
            )
            return jnp.maximum(outputs.x, 0) * own.level.support, outputs.log_bound

        ways = [
            lambda: (own.x, own.log_bound),
            lambda: run(self.multigrid.fine, self.params.fine, MIDDLE_ROUNDS + index),
        ]
        if neighbours:
            ways.append(lambda: run(self.multigrid.volume, self.params.volume, index))
        way = 1 + (neighbours.present.any() if neighbours else 0)
        return cast(tuple[Image, Image], jax.lax.switch(way * (index < own.rounds), ways))

    @each_sample
    def finished(self, own: Slice) -> Reconstruction:
        operator, (level, x) = self.params.operators[0], (own.level, own.x)
        x = jax.lax.cond(own.is_wedge, lambda: self._final_solve(own), lambda: x)
        # The corners that hardly a ray passes would be left at the pedestal's depth.
        y = level.y - own.pedestal * operator(jnp.ones_like(x)) * (own.weights > 0)
        is_seen = (own.pedestal == 0) | operator.support(jnp.abs(y), own.weights)
        fine, context = own.log_bound, level.context
        coarse = jax.image.resize(own.coarse_bound, fine.shape, "linear")
        scan = 1, context.noise, 2 * context.gap.coarse, 2 * context.gap.fine, own.beside
        features = jnp.stack([fine, coarse - fine, *(jnp.full_like(x, one) for one in scan)], -1)
        return Reconstruction(own.scale * (x - own.pedestal) * is_seen, own.scale, features)

    def _final_solve(self, own: Slice) -> Image:
        """The weights are not capped, since exact rays through air show the object's outline."""
        operator, schedule, y = self.params.operators[0], self.multigrid.schedule, own.level.y
        weights = with_model_error(operator, own.weights, schedule.finest_error)
        problem = LeastSquares.of(operator, weights)
        kept = schedule.final_kept * own.x
        rest, _ = total_variation(
            problem,
            y - operator(kept),
            slope_weights(schedule.final, problem, own.x),
            own.x - kept,
            iterations=jnp.where(
                own.beside > 0, schedule.final_in_a_volume, schedule.final.iterations
            ),
            support=operator.support(y, capped(y, own.weights)),
            inner=2,
        )
        return kept + rest


def normalised(y: Entries, deviation: Entries) -> tuple[Scalar, Entries, Entries]:
    """The largest datum, and in units of it the data and their inverse variances."""
    y = jnp.where(jnp.isinf(deviation), 0, y)
    largest = jnp.abs(y).max()
    unit = jnp.where(largest > 0, largest, 1)
    return largest, y / unit, jnp.maximum(deviation / unit, _LEAST_DEVIATION) ** -2
