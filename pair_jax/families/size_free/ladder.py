"""LSI for one sample, from coarse to fine.

A gap in the data loses what is smooth and spans the image, so the coarse levels solve with total
variation, which knows that values are not negative. Above them each round solves
``(AᵀWA + R)(z − m) = AᵀW(y − A m)``. Either way a network turns ``z`` into the next prior mean
``m``, and each round has its own weights. Under a missing wedge, total variation also opens the
first level between the coarse ones and the finest, where sharper edges say more of what was lost.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from pair_jax.families.size_free.network import UNet, View
from pair_jax.families.size_free.weighing import (
    FINEST_ERROR,
    Entries,
    capped,
    floored,
    sparing_edges,
)
from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.least_squares import (
    Image,
    LeastSquares,
    frequencies,
    pixel_path,
    typical_value,
)
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.pedestal import lift_needed
from pair_jax.numerics.total_variation import first_look, total_variation

COARSE_ROUNDS = 4
"""One at the coarsest level, and the others at the next."""
MIDDLE_ROUNDS = 2
"""At each level between those and the finest."""
_ITERATIONS = 5, 4  # of conjugate gradients in a level's first solve, and in later ones
_START_ITERATIONS, _START_WEIGHT = 10, 0.7  # of total variation
_TV_ITERATIONS, _TV_WEIGHT = 10, 0.3
# Under a wedge. The weights are for sound data and for flawed ones.
_WEDGE_ITERATIONS, _COARSE_WEIGHTS, _OPENING_WEIGHTS = 30, (0.15, 0.3), (0.4, 1.0)
_COARSE_EDGE, _OPENING_EDGE = 0.15, 0.08  # of the typical value
_UNBINNED_WEIGHTS = {0: 1.0, 1: 0.6}  # of a coarse level halved so often: less would fit its noise
_FLAWED = 0.5  # from this `systematic` on
_ROUGHNESS = 7.0  # times a pixel's noise, so that a solve is smoother the lower the dose
_SIZE_SHARE = 0.004  # of the roughness: the prior is flat past a hundred pixels
_BINNED_ERROR, _START_ERROR = 0.5, 0.25  # as `floored` takes them
WEDGE = 0.05
"""From this `Climb.unseen` on, a gap counts as a wedge."""


class Round(NamedTuple):
    """One round, or several along a leading axis, in units of the object's typical value."""

    view: View
    answer: Float[Array, "*rounds height width"]
    log_bound: Float[Array, "*rounds height width"]


class Climb(NamedTuple):
    """The object's typical value, and the rounds of each network at each level, coarsest first.

    ``misfit`` is the last answer's mean squared residual, in units of the variance allowed for.
    ``lift`` is what to add to the object, if the data ask for negative values.
    """

    scale: Float[Array, ""]
    coarse: list[Round]
    fine: list[Round]
    misfit: Float[Array, ""]
    lift: Float[Array, ""]

    @property
    def unseen(self) -> Float[Array, ""]:
        """The share of directions that a wedge hides even at the coarsest level."""
        return self.coarse[0].view.context[0, 4] / 2

    @property
    def unseen_detail(self) -> Float[Array, ""]:
        """The share of the finest detail that no view sees."""
        return self.fine[-1].view.context[0, 5] / 2


@dataclasses.dataclass(frozen=True)
class Ladder:
    """Which network runs how often at which resolution.

    Attributes:
        base: Images are halved until their side is at most this. Up to twice this side, the coarse
            network sees them whole. The fine one takes each level above, and ends with ``rounds``.
    """

    width: int
    rounds: int
    base: int

    @property
    def coarse(self) -> UNet:
        return UNet(tuple(self.width * eighths // 8 or 1 for eighths in (8, 12, 16, 20)))

    @property
    def fine(self) -> UNet:
        return UNet(tuple(self.width * eighths // 8 or 1 for eighths in (8, 12, 20)))

    def levels(self, operator: Operator) -> tuple[Operator, ...]:
        """The operator and its coarser ones."""
        if max(operator.unknown_shape) <= self.base:
            return (operator,)
        return operator, *self.levels(operator.coarser())

    def climb(
        self,
        coarse: Variables,
        fine: Variables | None,
        levels: Sequence[Operator],
        y: Entries,
        weights: Entries,
        stop: Int[ArrayLike, ""] | None = None,
        systematic: Float[ArrayLike, ""] = 0.0,
        earlier: Image | None = None,
    ) -> Climb:
        """Each network's weights are stacked by round. Without ``fine``, it ends early.

        Args:
            weights: Inverse variances, and 0 in gaps.
            stop: For training, the last round of the last network to run. Later ones give zeros.
            systematic: The variance of an error that binning does not average, over the noise's.
            earlier: An image from which the level above the coarsest starts, unless it is all 0.
        """
        data = [(y, capped(y, weights))]
        for operator in levels[:-1]:
            data.append(operator.binned(*data[-1]))
        room = levels[0].support(*data[0]).astype(y.dtype)
        supports = [jax.image.resize(room, one.unknown_shape, "linear") > 0.25 for one in levels]
        scale, x = _start(levels[-1], *data[-1], supports[-1])
        found = Climb(scale, [], [], jnp.zeros_like(scale), jnp.zeros_like(scale))
        for index in reversed(range(len(levels))):
            operator, (y, weights) = levels[index], data[index]
            finest, coarsest = index == 0, index == len(levels) - 1
            small = max(operator.unknown_shape) <= 2 * self.base
            if fine is None and not small:
                break
            error = FINEST_ERROR if finest else _BINNED_ERROR * (1 + systematic)
            weights = floored(operator, weights * scale**2, error)
            problem = LeastSquares.of(operator, weights / (1 + systematic))
            x = jnp.maximum(jax.image.resize(x, operator.unknown_shape, "cubic"), 0)
            if earlier is not None and index == len(levels) - 2:
                x = jnp.where(
                    earlier.any(), jax.image.resize(earlier / scale, x.shape, "linear"), x
                )
            is_wedge = jnp.array(False) if coarsest else found.unseen > WEDGE
            support = supports[index] if coarsest else supports[index] | ~is_wedge
            flattening = _flattening(is_wedge, small, index, systematic)
            level = _Level(problem, y / scale, support, finest, coarsest, flattening)
            if small:
                rounds = range(
                    0 if coarsest else 1, 1 if coarsest and not finest else COARSE_ROUNDS
                )
                until = stop if fine is None else None
                network = self.coarse.run_both_ways if until is None else self.coarse.run
                found.coarse.append(level.run(network, coarse, rounds, level.rough, x, until))
                x = found.coarse[-1].answer[-1]
            elif found.coarse and not found.fine and not finest:
                x = jax.lax.cond(is_wedge, level.flattened, lambda x: x, x)
            if fine is not None and (finest or not small):
                first = MIDDLE_ROUNDS * finest
                rounds = range(first, MIDDLE_ROUNDS + self.rounds * finest)
                found.fine.append(level.run(self.fine.run, fine, rounds, level.linear, x, stop))
                x = found.fine[-1].answer[-1]
            if finest and stop is None:
                residual, planes = (
                    y / scale - operator(x),
                    [*found.coarse, *found.fine][-1].view.planes,
                )
                misfit = jnp.sum(weights * residual**2) / jnp.maximum(jnp.sum(weights > 0), 1)
                solve, noise = planes[-1, ..., :2].sum(axis=-1), problem.typical_noise(x)
                lift = scale * lift_needed(operator, weights, residual, solve, noise)
                found = found._replace(misfit=misfit, lift=lift)
        return found


class _Flattening(NamedTuple):
    """A level's total variation. ``edge`` is as `sparing_edges` takes it."""

    weight: Float[Array, ""]
    edge: Float[Array, ""]
    iterations: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class _Level:
    problem: LeastSquares
    y: Entries
    support: Bool[Array, "height width"]
    finest: bool
    coarsest: bool
    tv: _Flattening

    def flattened(self, x: Image) -> Image:
        weight = self.tv.weight * self.problem.information**0.5 * sparing_edges(x, self.tv.edge)
        given = self.problem, self.y, weight, x
        return total_variation(*given, iterations=self.tv.iterations, support=self.support)[0]

    def rough(self, last: Image, noise: Array, opening: Array) -> Image:
        return self.flattened(last) - last

    def linear(self, last: Image, noise: Array, opening: Array) -> Image:
        roughness = jnp.clip(_ROUGHNESS * noise, 0.02, 8)
        descent, iterations = self.problem.descent(self.y, last), jnp.where(opening, *_ITERATIONS)
        return self.problem.solve(descent, roughness, _SIZE_SHARE * roughness, iterations)[0]

    def run(
        self,
        network: Callable[[Variables, View], tuple[Array, Array]],
        variables: Variables,
        rounds: range,
        solve: Callable[[Image, Array, Array], Image],
        x: Image,
        stop: Int[ArrayLike, ""] | None,
    ) -> Round:
        noise = self.problem.typical_noise(x)
        local = jnp.clip(jnp.log(self.problem.information**-0.5 / noise), -2, 2)
        usual, gaps = jnp.clip(jnp.log(noise) / 2 + 1, -2, 1.5), _gaps(self.problem)

        def one(state: tuple[Image, Image], index: Array) -> tuple[tuple[Image, Image], Round]:
            (last, first), opening = state, index == rounds.start
            step = solve(last, noise, opening)
            first = jnp.where(opening, last + step, first)
            context = jnp.array([usual, opening, self.finest, self.coarsest, *gaps], x.dtype)
            view = View(jnp.stack([last, step, first - last, local], axis=-1), context)
            own = jax.tree.map(lambda stack: stack[index], variables)
            answer, bound = network(own, jax.tree.map(lambda array: array[None], view))
            last = jnp.maximum(answer[0], 0) * self.support
            return (last, first), Round(view, last, bound[0])

        def unless_stopped(*given: Array) -> PyTree:
            assert stop is not None
            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, *given))
            return jax.lax.cond(given[1] <= stop, one, lambda *_: zeros, *given)

        body = one if stop is None else unless_stopped
        return jax.lax.scan(body, (x, x), jnp.array(rounds))[1]  # type: ignore[arg-type]


def _flattening(
    is_wedge: Bool[Array, ""], small: bool, halvings: int, systematic: Float[ArrayLike, ""]
) -> _Flattening:
    sound, flawed = _COARSE_WEIGHTS if small else _OPENING_WEIGHTS
    weight = sound + (flawed - sound) * jnp.minimum(systematic / _FLAWED, 1)
    if small and halvings in _UNBINNED_WEIGHTS:
        weight = jnp.full_like(weight, _UNBINNED_WEIGHTS[halvings])
    return _Flattening(
        weight=jnp.where(is_wedge, weight, _TV_WEIGHT),
        edge=jnp.where(is_wedge, _COARSE_EDGE if small else _OPENING_EDGE, jnp.inf),
        iterations=jnp.where(is_wedge, _WEDGE_ITERATIONS, _TV_ITERATIONS),
    )


def _start(
    operator: Operator, y: Entries, weights: Entries, support: Bool[Array, "height width"]
) -> tuple[Float[Array, ""], Image]:
    """The object's typical value, and total variation's image in units of it."""
    guess = jnp.abs(y).max() / (pixel_path(operator) * max(operator.unknown_shape)) + 1e-30
    guess, problem, x = first_look(operator, y, floored(operator, weights, _START_ERROR * guess))
    weight = _START_WEIGHT * problem.information**0.5
    x, _ = total_variation(
        problem, y / guess, weight, x, iterations=_START_ITERATIONS, support=support
    )
    scale = typical_value(x)
    return guess * scale, x / scale


def _gaps(problem: LeastSquares) -> list[Float[Array, ""]]:
    down, across = map(jnp.asarray, frequencies(problem.information.shape))
    radius = jnp.hypot(down, across) + 1e-9
    unseen = jnp.clip(1 - 2 * problem.response / (problem.rings + 1e-30), 0, 1)

    def mean(values: Array, low: float, high: float) -> Float[Array, ""]:
        band = (radius > low) & (radius < high)
        return jnp.sum(band * values) / jnp.maximum(band.sum(), 1)

    direction = (across**2 - down**2) / radius**2, 2 * across * down / radius**2
    shares = [mean(unseen, 0.06, 0.15), mean(unseen, 0.3, 0.45)]
    return [2 * value for value in (*shares, *(mean(unseen * d, 0.06, 0.15) for d in direction))]
