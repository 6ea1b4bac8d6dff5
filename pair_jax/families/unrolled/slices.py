"""The steps of a size-free reconstruction. Each is written for one slice, and mapped over many."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, Int

from pair_jax.ct.planes import Plane, plane
from pair_jax.ct.projector import MatrixFree
from pair_jax.families.unrolled.level import Level, Support
from pair_jax.families.unrolled.multigrid import MIDDLE_ROUNDS, Multigrid, Network, Pass, Stop
from pair_jax.families.unrolled.network import Inputs, Neighbours
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.schedule import Schedule
from pair_jax.families.unrolled.weights import capped, slope_weights, with_model_error
from pair_jax.numerics.arrays import AnyArray, Entries, Scalar
from pair_jax.numerics.batching import namespace
from pair_jax.numerics.least_squares import Image, LeastSquares
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.pedestal import Attempt, on_a_pedestal
from pair_jax.numerics.steps import expected, in_steps, step, when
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

    def shared(self) -> "Unrolled":
        """The same for lone slices, in a form whose programs serve all scans of about this size."""
        levels = tuple(
            plane(one.geometry) if isinstance(one, MatrixFree) else one
            for one in self.params.operators
        )
        # A stored matrix bins its data for the coarser projectors as they are.
        levels = levels if isinstance(levels[0], Plane) else self.params.operators
        return self.replace(params=self.params.replace(levels=levels, cone=None))

    @in_steps
    def start(self, y: Entries, deviation: Entries, least: Scalar) -> Slice:
        """``deviation`` is of each entry's noise, and infinite in the gaps.

        The object's values may go down to minus ``least``, or further if the data clearly say so.
        """
        operator, schedule, xp = self.params.operators[0], self.multigrid.schedule, namespace(y)
        blank = [(0, more) for more in np.subtract(operator.data_shape, y.shape)]
        deviation = xp.pad(deviation, blank, constant_values=np.inf)
        largest, y, weights = normalised(xp.pad(y, blank), deviation)

        def attempt(pedestal: Scalar) -> Attempt:
            lifted = when(pedestal != 0, lambda: _lifted(operator, y, weights, pedestal), y)
            found = self.multigrid.run(self.params, lifted, weights)
            scale, is_complete = xp.asarray(found.scale), found.finest.is_complete(schedule)
            rounds = xp.where(is_complete, schedule.complete_rounds, self.multigrid.rounds)
            begun = Slice(
                level=found.finest.detached,
                weights=xp.multiply(weights, scale**2),
                scale=xp.multiply(largest, scale),
                pedestal=pedestal / xp.where(pedestal == 0, 1, scale),
                is_wedge=found.is_wedge,
                rounds=rounds.astype(np.int32),
                follows=xp.array(True),
                beside=xp.zeros_like(scale),
                x=found.x,
                step=found.x,
                first_solve=found.x,
                log_bound=found.x,
                coarse_bound=found.coarse[-1].log_bound[-1],
            )
            return Attempt(begun, misfit=found.misfit, lift=xp.multiply(scale, found.lift))

        with np.errstate(all="ignore"):  # data that overflow are reported by their status
            least /= xp.where(xp.greater(largest, 0), largest, 1)
            return cast(Slice, on_a_pedestal(attempt, least)[0])

    @in_steps
    def step(self, level: Level, x: Image, index: Int[Array, ""], rounds: Int[Array, ""]) -> Image:
        """From ``x`` to the solve of the round at ``index``."""
        level = level.replace(problem=level.problem.replace(operator=self.params.operators[0]))
        solve = functools.partial(level.linear_step, self.multigrid.schedule, x, index == 0)
        return when(index < rounds, solve, namespace(x).zeros_like(x))

    @in_steps
    def cleaned(
        self, own: Slice, index: Int[Array, ""], neighbours: Neighbours | None
    ) -> tuple[Image, Image]:
        """The network's answer in the round at ``index``, and its `Slice.log_bound`."""

        def run(network: Network, number: Array, near: Neighbours | None) -> tuple[Image, Image]:
            images = own.x, own.step, own.first_solve
            return network.round(number, own.level.visible, images, index == 0, near)[1:3]

        is_due = index < own.rounds
        is_joined = expected("volume", neighbours.present.any() if neighbours else np.False_)
        fine = Network(self.multigrid.fine, self.params.fine)
        lone = functools.partial(run, fine, MIDDLE_ROUNDS + index, None)
        found = when(is_due & ~is_joined, lone, (own.x, own.log_bound))
        if not neighbours:
            return found
        volume = Network(self.multigrid.volume, self.params.volume)
        return when(is_due & is_joined, functools.partial(run, volume, index, neighbours), found)

    @in_steps
    def finished(self, own: Slice) -> Reconstruction:
        operator, schedule = self.params.operators[0], self.multigrid.schedule
        x = when(own.is_wedge, lambda: _final_solve(schedule, operator, own), own.x)
        everywhere = namespace(own.x).ones(x.shape, bool)
        is_seen = when(own.pedestal != 0, lambda: _seen(operator, own), everywhere)
        return _finished(own._replace(level=own.level.visible, weights=own.scale, x=x), is_seen)


@step
def _lifted(operator: Operator, y: Entries, weights: Entries, pedestal: Scalar) -> Entries:
    return y + pedestal * operator(jnp.ones(operator.unknown_shape, y.dtype)) * (weights > 0)


@step
def _seen(operator: Operator, own: Slice) -> Support:
    """The corners that hardly a ray passes would be left at the pedestal's depth."""
    y = _lifted(operator, own.level.y, own.weights, -own.pedestal)
    return operator.support(jnp.abs(y), own.weights)


@step
def _finished(own: Slice, is_seen: Support) -> Reconstruction:
    fine, context = own.log_bound, own.level.context
    coarse = jax.image.resize(own.coarse_bound, fine.shape, "linear")
    scan = 1, context.noise, 2 * context.gap.coarse, 2 * context.gap.fine, own.beside
    features = jnp.stack([fine, coarse - fine, *(jnp.full_like(fine, one) for one in scan)], -1)
    return Reconstruction(own.scale * (own.x - own.pedestal) * is_seen, own.scale, features)


@step
def _final_solve(schedule: Schedule, operator: Operator, own: Slice) -> Image:
    """The weights are not capped, since exact rays through air show the object's outline."""
    y, (weight, edge, _) = own.level.y, schedule.final.numbers
    weights = with_model_error(operator, own.weights, schedule.finest_error)
    problem = LeastSquares.of(operator, weights)
    kept = schedule.final_kept * own.x
    rest, _ = total_variation(
        problem,
        y - operator(kept),
        slope_weights(weight, edge, problem, own.x),
        own.x - kept,
        iterations=jnp.where(own.beside > 0, schedule.final_in_a_volume, schedule.final.iterations),
        support=operator.support(y, capped(y, own.weights)),
        inner=2,
    )
    return kept + rest


@step
def normalised(y: Entries, deviation: Entries) -> tuple[Scalar, Entries, Entries]:
    """The largest datum, and in units of it the data and their inverse variances."""
    y = jnp.where(jnp.isinf(deviation), 0, y)
    largest = jnp.abs(y).max()
    unit = jnp.where(largest > 0, largest, 1)
    return largest, y / unit, jnp.maximum(deviation / unit, _LEAST_DEVIATION) ** -2
