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
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from pair_jax.families.unrolled.level import Level, gap_of
from pair_jax.families.unrolled.network import Inputs, Outputs, UNet
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.schedule import Schedule
from pair_jax.families.unrolled.weights import capped, slope_weights, with_model_error
from pair_jax.layers.unet import unet_widths
from pair_jax.numerics.arrays import Entries, Scalar, Variables, as_batch_of_one, first_of
from pair_jax.numerics.least_squares import (
    Image,
    LeastSquares,
    pixel_path,
    typical_value,
)
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.pedestal import lift_needed
from pair_jax.numerics.total_variation import smooth_start, total_variation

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
        schedule, operators = self.schedule, params.operators
        data = [(y, capped(y, weights))]
        for operator in operators[:-1]:
            data.append(operator.binned(*data[-1]))
        room = operators[0].support(*data[0]).astype(y.dtype)
        supports = [jax.image.resize(room, one.unknown_shape, "linear") > 0.25 for one in operators]
        scale, x = _start(schedule, operators[-1], *data[-1], supports[-1])
        errors = [schedule.finest_error, *[schedule.binned_error] * (len(operators) - 1)]
        problems = [
            LeastSquares.of(operator, with_model_error(operator, weights * scale**2, error))
            for operator, (_, weights), error in zip(operators, data, errors, strict=True)
        ]
        judged = sum(max(one.unknown_shape) >= _SHOWS_DIRECTIONS for one in operators[1:])
        is_wedge = jnp.greater(gap_of(problems[judged]).coarse, schedule.least_wedge)
        coarsest = len(operators) - 1

        def level_at(halvings: int, x: Image) -> Level:
            # Only a wedge needs the outline past the start, and it may cut off faint parts.
            support = supports[halvings] | (halvings < coarsest) & ~is_wedge
            place = {"is_finest": halvings == 0, "is_coarsest": halvings == coarsest}
            return Level.of(problems[halvings], data[halvings][0] / scale, support, x, **place)

        coarse: list[Round] = []
        fine: list[Round] = []
        for halvings in range(coarsest, -1, -1):
            x = jnp.maximum(jax.image.resize(x, operators[halvings].unknown_shape, "cubic"), 0)
            level, under_a_wedge = level_at(halvings, x), is_wedge & (halvings < coarsest)
            tv = functools.partial(_total_variation, schedule, level, halvings, under_a_wedge)
            if max(x.shape) <= 2 * self.base:
                first = int(halvings < coarsest)
                rounds = range(first, 1 if halvings and not first else COARSE_ROUNDS)
                brief = first + schedule.complete_coarse_rounds - 1
                until = jnp.where(level.is_complete(schedule), brief, COARSE_ROUNDS)
                until = jnp.asarray(stop.round) if stop and stop.network == "coarse" else until
                network = self.coarse.run_both_ways
                coarse.append(_rounds(level, network, params.coarse, rounds, until, x, tv))
            elif halvings and not (stop and stop.network == "coarse"):
                if not fine:
                    x = x + jax.lax.cond(is_wedge, tv, jnp.zeros_like, x)
                    level = level_at(halvings, x)
                until = jnp.asarray(stop.round if stop else MIDDLE_ROUNDS)
                rounds, linear = (
                    range(MIDDLE_ROUNDS),
                    functools.partial(level.linear_step, schedule),
                )
                fine.append(_rounds(level, self.fine.run, params.fine, rounds, until, x, linear))
            else:
                continue
            x, solved = [*coarse, *fine][-1].answer[-1], halvings
        answer = [*coarse, *fine][-1].answer[-1]
        residual = data[solved][0] - scale * operators[solved](answer)
        return Pass(
            scale=scale,
            is_wedge=is_wedge,
            coarse=coarse,
            fine=fine,
            misfit=jnp.sum(data[solved][1] * residual**2),
            lift=_lift(schedule, level_at(solved, answer), answer, residual / scale),
            finest=level_at(0, jnp.maximum(x, 0)),
            x=x,
        )


def _total_variation(
    schedule: Schedule, level: Level, halvings: int, is_wedge: Array, x: Image, _: ArrayLike = True
) -> Image:
    """The step from ``x``."""
    plain, wedge, problem = schedule.coarse, schedule.wedge, level.problem
    weight = jnp.where(
        is_wedge,
        slope_weights(wedge, problem, x) * schedule.wedge_decay**halvings,
        slope_weights(plain, problem, x),
    )
    iterations = jnp.where(is_wedge, wedge.iterations, plain.iterations)
    found, _ = total_variation(
        problem, level.y, weight, x, iterations=iterations, support=level.support
    )
    return found - x


def _rounds(
    level: Level,
    network: Callable[[Variables, Inputs], Outputs],
    variables: Variables,
    rounds: range,
    until: Int[ArrayLike, ""],
    x: Image,
    step_from: Callable[[Image, Array], Image],
) -> Round:
    """These ``rounds`` from ``x``, each with its own slice of the stacked ``variables``."""

    def one(before: Round, index: Array) -> Round:
        last, is_first, planes = before.answer, index == rounds.start, before.inputs.planes
        step = step_from(last, is_first)
        first_solve = jnp.where(is_first, last + step, planes.last + planes.first_step)
        inputs = level.inputs(last, step, first_solve, is_first)
        own = jax.tree.map(lambda stack: stack[index], variables)
        outputs = first_of(network(own, as_batch_of_one(inputs)))
        return Round(inputs, jnp.maximum(outputs.x, 0) * level.support, outputs.log_bound)

    def unless_stopped(before: Round, index: Array) -> tuple[Round, Round]:
        after = jax.lax.cond(index <= until, one, lambda same, _: same, before, index)
        return after, after

    first = Round(level.inputs(x, x, x, False), x, x)
    return jax.lax.scan(unless_stopped, first, jnp.array(rounds))[1]


def _lift(schedule: Schedule, level: Level, x: Image, residual: Entries) -> Scalar:
    problem = level.problem
    solve = x + level.linear_step(schedule, x, False)
    return lift_needed(problem.operator, problem.weights, residual, solve, level.noise)


def _start(
    schedule: Schedule,
    operator: Operator,
    y: Entries,
    weights: Entries,
    support: Bool[Array, "height width"],
) -> tuple[Scalar, Image]:
    """The object's typical value, and total variation's image in units of it."""
    guess = jnp.abs(y).max() / (pixel_path(operator) * max(operator.unknown_shape)) + 1e-30
    weights = with_model_error(operator, weights, schedule.start_error * guess)
    unit, problem, x = smooth_start(operator, y, weights)
    weight = slope_weights(schedule.start, problem, x)
    x, _ = total_variation(
        problem, y / unit, weight, x, iterations=schedule.start.iterations, support=support
    )
    scale = typical_value(x)
    return unit * scale, x / scale
