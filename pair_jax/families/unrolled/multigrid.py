"""One slice's pass over the coarser grids. Each round is a solve and then a network.

A gap in the data loses what is smooth and spans the image, so the coarse levels solve with total
variation, which knows that values are not negative. Above them each round solves
``(AᵀWA + R)(z − m) = AᵀW(y − A m)``. Either way a network turns ``z`` into the next prior mean
``m``, and each round has weights of its own.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from pair_jax.families.unrolled.level import Level, Posed, Support
from pair_jax.families.unrolled.network import Inputs, Neighbours, UNet
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.schedule import Schedule
from pair_jax.families.unrolled.weights import capped, slope_weights
from pair_jax.layers.unet import unet_widths
from pair_jax.numerics.arrays import AnyArray, Entries, Scalar, Variables, as_batch_of_one, first_of
from pair_jax.numerics.batching import is_traced, namespace
from pair_jax.numerics.least_squares import (
    Image,
    LeastSquares,
    typical_value,
)
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.pedestal import lift_needed
from pair_jax.numerics.steps import expected, step, when
from pair_jax.numerics.total_variation import smooth_solve, total_variation

COARSE_ROUNDS = 4
"""One at the coarsest level, and the others at the next."""
MIDDLE_ROUNDS = 2
"""At each level between those and the finest."""
_SHOWS_DIRECTIONS = 32  # pixels along a side: a smaller grid has too few frequencies for a wedge


class Round(NamedTuple):
    """One round, or several along a leading axis, in units of the object's typical value."""

    inputs: Inputs
    answer: Float[Array, "*rounds height width"]
    log_bound: Float[Array, "*rounds height width"]
    first_solve: Float[Array, "*rounds height width"]

    def at(self, index: int) -> "Round":
        return cast(Round, jax.tree.map(lambda rounds: rounds[index], self))


class Stop(struct.PyTreeNode):
    """For training: the last ``round`` to run of the ``"coarse"`` or the ``"fine"`` network."""

    network: str = struct.field(pytree_node=False)
    round: int


class Pass(NamedTuple):
    """What a pass found, in units of the object's typical value, ``scale``.

    Attributes:
        coarse: That network's rounds at each of its levels, coarsest first.
        fine: Likewise, without the finest level.
        misfit: Squared, at the last of those levels.
        lift: What to add to the object, if the data ask for negative values.
        finest: The problem on the image's own grid, and ``x`` the answer so far on it.
    """

    scale: Scalar
    is_wedge: Bool[Array, ""]
    coarse: list[Round]
    fine: list[Round]
    misfit: Scalar
    lift: Scalar
    finest: Level
    x: Image


@dataclasses.dataclass(frozen=True, kw_only=True)
class Multigrid:
    """Which network runs how often at which resolution.

    Attributes:
        width: The channels of the networks' first level.
        rounds: Of the fine network, on the image's own grid.
        base: Images are halved until their side is at most this. Up to twice this side, the coarse
            network sees them whole. The fine one takes each level above, and the finest.
    """

    width: int
    rounds: int
    base: int
    schedule: Schedule

    @property
    def coarse(self) -> UNet:
        return UNet(unet_widths(self.width, (8, 12, 16, 20)))

    @property
    def fine(self) -> UNet:
        return UNet(unet_widths(self.width))

    @property
    def volume(self) -> UNet:
        """Takes the fine network's place on the finest grid, for a slice that has neighbours."""
        return UNet(unet_widths(self.width), for_volumes=True)

    def levels(self, operator: Operator) -> tuple[Operator, ...]:
        """The operator and its coarser ones."""
        if max(operator.unknown_shape) <= self.base:
            return (operator,)
        return operator, *self.levels(operator.coarser())

    def run(
        self, params: SizeFreeParams, y: Entries, weights: Entries, stop: Stop | None = None
    ) -> Pass:
        """``weights`` are inverse variances, and 0 in gaps. Rounds after ``stop`` do nothing."""
        schedule, operators, xp = self.schedule, params.operators, namespace(y, weights)
        data, supports = _binned(operators, y, weights)
        scale, x = _start(schedule, operators[-1], *data[-1], supports[-1])
        errors = [schedule.finest_error, *[schedule.binned_error] * (len(operators) - 1)]
        posed = [
            Posed.of(operator, *own, scale, error)
            for operator, own, error in zip(operators, data, errors, strict=True)
        ]
        judged = sum(max(one.unknown_shape) >= _SHOWS_DIRECTIONS for one in operators[1:])
        is_wedge = expected("wedge", xp.greater(posed[judged].gap.coarse, schedule.least_wedge))
        coarsest = len(operators) - 1

        def level_at(halvings: int, x: Image) -> Level:
            # Only a wedge needs the outline past the start, and it may cut off faint parts.
            support = xp.logical_or(supports[halvings], (halvings < coarsest) & ~is_wedge)
            place = {"is_finest": halvings == 0, "is_coarsest": halvings == coarsest}
            return Level.of(posed[halvings], support, x, **place)

        coarse: list[Round] = []
        fine: list[Round] = []
        for halvings in range(coarsest, -1, -1):
            x = _enlarged(x, supports[halvings])
            level = level_at(halvings, x)
            wedge = schedule.wedge.numbers * np.array([schedule.wedge_decay**halvings, 1, 1], "f")
            numbers = xp.where(is_wedge & (halvings < coarsest), wedge, schedule.coarse.numbers)
            tv = functools.partial(_total_variation, level.problem, level.y, level.support, numbers)
            if max(x.shape) <= 2 * self.base:
                first = int(halvings < coarsest)
                rounds = range(first, 1 if halvings and not first else COARSE_ROUNDS)
                brief = first + schedule.complete_coarse_rounds - 1
                until = xp.where(level.is_complete(schedule), brief, COARSE_ROUNDS)
                until = stop.round if stop and stop.network == "coarse" else until
                network = Network(self.coarse, params.coarse, both_ways=True)
                x, done = _rounds(level, network, rounds, until, x, lambda x, _, tv=tv: tv(x))  # type: ignore[misc]
                coarse.append(done)
            elif halvings and not (stop and stop.network == "coarse"):
                if not fine:
                    x = when(is_wedge, lambda tv=tv, x=x: xp.add(x, tv(x)), x)  # type: ignore[misc]
                    level = level_at(halvings, x)
                until = stop.round if stop else MIDDLE_ROUNDS
                network = Network(self.fine, params.fine)
                linear = functools.partial(level.linear_step, schedule)
                x, done = _rounds(level, network, range(MIDDLE_ROUNDS), until, x, linear)
                fine.append(done)
            else:
                continue
            answer, solved = x, halvings
        level = level_at(solved, answer)
        further = level.linear_step(schedule, answer, np.False_)
        misfit, lift = _misfit_and_lift(level, data[solved][1], scale, answer, further)
        return Pass(scale, is_wedge, coarse, fine, misfit, lift, level_at(0, x), x)


class Network(struct.PyTreeNode):
    """A U-Net with the weights of all its rounds. ``both_ways`` is as in `UNet.run_both_ways`."""

    module: UNet = struct.field(pytree_node=False)
    stack: Variables
    both_ways: bool = struct.field(pytree_node=False, default=False)

    @step
    def round(
        self,
        index: ArrayLike,
        level: Level,
        images: tuple[Image, Image, Image],
        is_first: ArrayLike,
        neighbours: Neighbours | None = None,
    ) -> Round:
        """From the answer so far, the step to this round's solve, and the level's first solve."""
        last, step, first_solve = images
        first_solve = jnp.where(is_first, last + step, first_solve)
        inputs = level.inputs(last, step, first_solve, is_first)
        run = self.module.run_both_ways if self.both_ways else self.module.run
        own = jax.tree.map(lambda stack: stack[index], self.stack)
        outputs = first_of(run(own, as_batch_of_one(inputs._replace(neighbours=neighbours))))
        answer = jnp.maximum(outputs.x, 0) * level.support
        return Round(inputs, answer, outputs.log_bound, first_solve)


def _rounds(
    level: Level,
    network: Network,
    rounds: range,
    until: Int[ArrayLike, ""],
    x: Image,
    step_from: Callable[[Image, ArrayLike], Image],
) -> tuple[Image, Round]:
    """The answer of these ``rounds`` from ``x``. Only under a trace are all of them kept."""

    def one(last: Image, first_solve: Image, index: ArrayLike) -> Round:
        is_first = namespace(index).equal(index, rounds.start)
        images = last, step_from(last, is_first), first_solve
        return network.round(index, level.visible, images, is_first)

    if not is_traced(x):
        done = one(x, x, np.int32(rounds.start))
        for index in rounds[1 : max(int(until) + 1 - rounds.start, 1)]:  # type: ignore[arg-type]
            done = one(done.answer, done.first_solve, np.int32(index))
        return done.answer, as_batch_of_one(jax.device_get(done))

    def unless_stopped(before: Round, index: Array) -> tuple[Round, Round]:
        after = when(index <= until, lambda: one(before.answer, before.first_solve, index), before)
        return after, after

    first = Round(level.inputs(x, x, x, False), x, x, x)
    last, each = jax.lax.scan(unless_stopped, first, jnp.array(rounds))
    return last.answer, each


@step
def _binned(
    operators: tuple[Operator, ...], y: Entries, weights: Entries
) -> tuple[list[tuple[Entries, Entries]], list[Support]]:
    """Each grid's data with their weights, and where on it the object can be."""
    data = [(y, capped(y, weights))]
    for operator in operators[:-1]:
        data.append(operator.binned(*data[-1]))
    room = operators[0].support(*data[0]).astype(y.dtype)
    return data, [jax.image.resize(room, one.unknown_shape, "linear") > 0.25 for one in operators]


@step
def _enlarged(x: Image, like: Support) -> Image:
    return jnp.maximum(jax.image.resize(x, like.shape, "cubic"), 0)


@step
def _total_variation(
    problem: LeastSquares, y: Entries, support: Support, numbers: AnyArray, x: Image
) -> Image:
    """The step from ``x``, by `TotalVariation.numbers`."""
    weight = slope_weights(numbers[0], numbers[1], problem, x)
    return total_variation(problem, y, weight, x, iterations=numbers[2], support=support)[0] - x


@step
def _misfit_and_lift(
    level: Level, weights: Entries, scale: Scalar, x: Image, further: Image
) -> tuple[Scalar, Scalar]:
    problem = level.problem
    residual = level.y - problem.operator(x)
    lift = lift_needed(problem.operator, problem.weights, residual, x + further, level.noise)
    return jnp.sum(weights * (scale * residual) ** 2), lift


def _start(
    schedule: Schedule, operator: Operator, y: Entries, weights: Entries, support: Support
) -> tuple[Scalar, Image]:
    """The object's typical value, and total variation's image in units of it."""
    problem, y, _, unit = Posed.of(operator, y, weights, np.float32(0), schedule.start_error)
    x = _smooth(problem, y)
    return _rescaled(x, _total_variation(problem, y, support, schedule.start.numbers, x), unit)


_smooth = step(smooth_solve)


@step
def _rescaled(x: Image, further: Image, unit: Scalar) -> tuple[Scalar, Image]:
    scale = typical_value(x := jnp.maximum(x + further, 0))
    return unit * scale, x / scale
