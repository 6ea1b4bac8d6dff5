"""LSI for one sample, from coarse to fine.

A gap in the data loses what is smooth and spans the image, so the coarsest level starts from total
variation, which knows that values are not negative. From there each round solves
``(AᵀWA + R)(z − m) = AᵀW(y − A m)``, and a network turns ``z`` into the next prior mean ``m``.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from pair_jax.families.size_free.network import UNet, View
from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.least_squares import (
    Image,
    LeastSquares,
    frequencies,
    pixel_path,
    typical_value,
)
from pair_jax.numerics.operators import Operator
from pair_jax.numerics.total_variation import first_look, total_variation

Entries = Float[Array, "*data"]

_COARSE_ROUNDS = 2
_ITERATIONS = {"coarse": (8, 8), "fine": (5, 3)}  # in a level's first solve, and in later ones
_TV_ITERATIONS, _TV_WEIGHT = 20, 0.7
_ROUGHNESS = 7.0  # times a pixel's noise, so that a solve is smoother the lower the dose
_SIZE_SHARE = 0.004  # of the roughness: the prior is flat past a hundred pixels
# What a grid of pixels cannot model, as a path through so many typical pixels.
_FINEST_ERROR, _BINNED_ERROR = 0.1, 0.25
_SURVEYED = 4096


class Round(NamedTuple):
    """One round, or several along a leading axis, in units of the object's typical value."""

    view: View
    answer: Float[Array, "*rounds height width"]
    log_bound: Float[Array, "*rounds height width"]


class Climb(NamedTuple):
    """The object's typical value, and the rounds of each network at each level, coarsest first."""

    scale: Float[Array, ""]
    coarse: list[Round]
    fine: list[Round]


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
    ) -> Climb:
        """``weights`` are inverse variances, and 0 in gaps. Without ``fine`` it ends early."""
        data = [(y, _capped(y, weights))]
        for operator in levels[:-1]:
            data.append(operator.binned(*data[-1]))
        scale, x = _start(levels[-1], *data[-1])
        found = Climb(scale, [], [])
        for index in reversed(range(len(levels))):
            operator, (y, weights), finest = levels[index], data[index], index == 0
            small = max(operator.unknown_shape) <= 2 * self.base
            if fine is None and not small:
                break
            error = _FINEST_ERROR if finest else _BINNED_ERROR
            problem = LeastSquares.of(operator, _floored(operator, weights * scale**2, error))
            x = jnp.maximum(jax.image.resize(x, operator.unknown_shape, "cubic"), 0)
            level = _Level(problem, y / scale, finest, index == len(levels) - 1)
            if small:
                found.coarse.append(level.run(self.coarse, coarse, x, _COARSE_ROUNDS, "coarse"))
                x = found.coarse[-1].answer[-1]
            if fine is not None and (finest or not small):
                count = self.rounds if finest else 1
                found.fine.append(level.run(self.fine, fine, x, count, "fine"))
                x = found.fine[-1].answer[-1]
        return found


@dataclasses.dataclass(frozen=True)
class _Level:
    problem: LeastSquares
    y: Entries
    finest: bool
    coarsest: bool

    def run(self, network: UNet, variables: Variables, x: Image, count: int, kind: str) -> Round:
        problem = self.problem
        noise = problem.typical_noise(x)
        roughness = jnp.clip(_ROUGHNESS * noise, 0.02, 8)
        local = jnp.clip(jnp.log(problem.information**-0.5 / noise), -2, 2)
        usual = jnp.clip(jnp.log(noise) / 2 + 1, -2, 1.5)
        gaps = _gaps(problem)

        def one(state: tuple[Image, Image], index: Array) -> tuple[tuple[Image, Image], Round]:
            (last, first), opening = state, index == 0
            iterations = jnp.where(opening, *_ITERATIONS[kind])
            descent = problem.descent(self.y, last)
            step, _ = problem.solve(descent, roughness, _SIZE_SHARE * roughness, iterations)
            first = jnp.where(opening, last + step, first)
            context = jnp.array([usual, opening, self.finest, self.coarsest, *gaps], x.dtype)
            view = View(jnp.stack([last, step, first - last, local], axis=-1), context)
            answer, bound = network.run(variables, jax.tree.map(lambda a: a[None], view))
            last = jnp.maximum(answer[0], 0)
            return (last, first), Round(view, last, bound[0])

        return jax.lax.scan(one, (x, x), jnp.arange(count))[1]


def _start(operator: Operator, y: Entries, weights: Entries) -> tuple[Float[Array, ""], Image]:
    """The object's typical value, and total variation's image in units of it."""
    guess = jnp.abs(y).max() / (pixel_path(operator) * max(operator.unknown_shape)) + 1e-30
    guess, problem, x = first_look(operator, y, _floored(operator, weights, _BINNED_ERROR * guess))
    weight = _TV_WEIGHT * problem.information**0.5
    x, _ = total_variation(problem, y / guess, weight, x, iterations=_TV_ITERATIONS)
    scale = typical_value(x)
    return guess * scale, x / scale


def _floored(operator: Operator, weights: Entries, error: ArrayLike) -> Entries:
    return weights / (1 + weights * (2 * error * pixel_path(operator)) ** 2)


def _capped(y: Entries, weights: Entries) -> Entries:
    """Rays through air are far more exact than the rest, and would take all of the effort."""
    stride = y.size // _SURVEYED | 1
    some, their = y.ravel()[::stride], weights.ravel()[::stride]
    through = (their > 0) & (4 * some * jnp.sum(weights > 0) > y.sum())
    most = jnp.nanquantile(jnp.where(through, their, jnp.nan), 0.9)
    return jnp.fmin(weights, most)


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
