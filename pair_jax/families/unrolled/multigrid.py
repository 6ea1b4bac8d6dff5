"""One pass over the grids, from coarse to fine. Each round is a solve and then a network.

A gap in the data loses what is smooth and spans the image, so the coarse levels solve with total
variation, which knows that values are not negative. Above them each round solves
``(AᵀWA + R)(z − m) = AᵀW(y − A m)``. Either way a network turns ``z`` into the next prior mean
``m``, and each round has weights of its own.
"""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from pair_jax.families.unrolled.network import Context, Gap, Inputs, Outputs, Planes, UNet
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.schedule import Schedule
from pair_jax.families.unrolled.weights import capped, slope_weights, with_model_error
from pair_jax.layers.unet import unet_widths
from pair_jax.numerics.arrays import Entries, Scalar, Variables, as_batch_of_one, first_of
from pair_jax.numerics.least_squares import (
    Image,
    LeastSquares,
    frequencies,
    pixel_path,
    typical_value,
)
from pair_jax.numerics.operators import Operator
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
    round: Int[ArrayLike, ""]


class Pass(NamedTuple):
    """The object's typical value, and each network's rounds at each level, coarsest first."""

    scale: Scalar
    is_wedge: Bool[Array, ""]
    coarse: list[Round]
    fine: list[Round]

    @property
    def last(self) -> Round:
        return [*self.coarse, *self.fine][-1].at(-1)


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

    def levels(self, operator: Operator) -> tuple[Operator, ...]:
        """The operator and its coarser ones."""
        if max(operator.unknown_shape) <= self.base:
            return (operator,)
        return operator, *self.levels(operator.coarser())

    def run(
        self, params: SizeFreeParams, y: Entries, weights: Entries, stop: Stop | None = None
    ) -> Pass:
        """``weights`` are inverse variances, and 0 in gaps. Rounds after ``stop`` give zeros."""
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
        is_wedge = jnp.greater(_gap(problems[judged]).coarse, schedule.least_wedge)
        found, coarsest = Pass(scale, is_wedge, [], []), len(operators) - 1
        for halvings in range(coarsest, -1, -1):
            operator, is_coarsest = operators[halvings], halvings == coarsest
            is_small = max(operator.unknown_shape) <= 2 * self.base
            level = _Level(
                schedule=schedule,
                problem=problems[halvings],
                y=data[halvings][0] / scale,
                # Only a wedge needs the outline past the start, and it may cut off faint parts.
                support=supports[halvings] | (not is_coarsest) & ~is_wedge,
                halvings=halvings,
                is_coarsest=is_coarsest,
                is_wedge=is_wedge & (not is_coarsest),
            )
            x = jnp.maximum(jax.image.resize(x, operator.unknown_shape, "cubic"), 0)
            if is_small:
                first = 0 if is_coarsest else 1
                rounds = range(first, 1 if is_coarsest and halvings else COARSE_ROUNDS)
                until = stop.round if stop and stop.network == "coarse" else None
                network = self.coarse.run_both_ways
                found.coarse.append(level.run(network, params.coarse, rounds, "tv", x, until))
                x = found.last.answer
            if stop and stop.network == "coarse":
                continue
            if halvings and not is_small and not found.fine:
                x = jax.lax.cond(is_wedge, level.total_variation, lambda x: x, x)
            if not halvings or not is_small:
                own = range(MIDDLE_ROUNDS, MIDDLE_ROUNDS + self.rounds)
                rounds = range(MIDDLE_ROUNDS) if halvings else own
                until = stop.round if stop else None
                found.fine.append(level.run(self.fine.run, params.fine, rounds, "linear", x, until))
                x = found.last.answer
        return found


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Level:
    """One grid's problem, in units of the object's typical value."""

    schedule: Schedule
    problem: LeastSquares
    y: Entries
    support: Bool[Array, "height width"]
    halvings: int
    is_coarsest: bool
    is_wedge: Bool[Array, ""]

    def total_variation(self, x: Image) -> Image:
        plain, wedge = self.schedule.coarse, self.schedule.wedge
        weight = jnp.where(
            self.is_wedge,
            slope_weights(wedge, self.problem, x) * self.schedule.wedge_decay**self.halvings,
            slope_weights(plain, self.problem, x),
        )
        iterations = jnp.where(self.is_wedge, wedge.iterations, plain.iterations)
        return total_variation(
            self.problem, self.y, weight, x, iterations=iterations, support=self.support
        )[0]

    def linear_step(self, x: Image, noise: Scalar, is_first: Array) -> Image:
        schedule = self.schedule
        roughness = jnp.clip(schedule.roughness * noise, 0.02, 8)
        iterations = jnp.where(is_first, schedule.first_iterations, schedule.later_iterations)
        descent = self.problem.descent(self.y, x)
        return self.problem.solve(descent, roughness, schedule.size * roughness, iterations)[0]

    def run(
        self,
        network: Callable[[Variables, Inputs], Outputs],
        variables: Variables,
        rounds: range,
        solve: Literal["tv", "linear"],
        x: Image,
        until: Int[ArrayLike, ""] | None,
    ) -> Round:
        """These ``rounds`` from ``x``, each with its own slice of the stacked ``variables``."""
        noise = self.problem.typical_noise(x)
        local = jnp.clip(jnp.log(self.problem.information**-0.5 / noise), -2, 2)
        context = Context(
            noise=jnp.clip(jnp.log(noise) / 2 + 1, -2, 1.5),
            is_first_round=jnp.float32(0),
            is_finest=jnp.float32(self.halvings == 0),
            is_coarsest=jnp.float32(self.is_coarsest),
            gap=_gap(self.problem),
        )

        def one(state: tuple[Image, Image], index: Array) -> tuple[tuple[Image, Image], Round]:
            (last, first_solve), is_first = state, index == rounds.start
            if solve == "tv":
                step = self.total_variation(last) - last
            else:
                step = self.linear_step(last, noise, is_first)
            first_solve = jnp.where(is_first, last + step, first_solve)
            inputs = Inputs(
                Planes(last=last, step=step, first_step=first_solve - last, noise=local),
                context._replace(is_first_round=jnp.float32(is_first)),
            )
            own = jax.tree.map(lambda stack: stack[index], variables)
            outputs = first_of(network(own, as_batch_of_one(inputs)))
            answer = jnp.maximum(outputs.x, 0) * self.support
            return (answer, first_solve), Round(inputs, answer, outputs.log_bound)

        def unless_stopped(state: tuple[Image, Image], index: Array) -> PyTree:
            assert until is not None
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, state, index))
            return jax.lax.cond(index <= until, lambda: one(state, index), lambda: zeros)

        body = one if until is None else unless_stopped
        return jax.lax.scan(body, (x, x), jnp.array(rounds))[1]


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


def _gap(problem: LeastSquares) -> Gap:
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
