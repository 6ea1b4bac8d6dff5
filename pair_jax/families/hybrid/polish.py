"""A weighted solve in the pixels, with a prior that follows an estimate's own edges.

Each round minimises ``‖D x − y‖²_W + Σ (x − x₀)² / v + Σ e |∇x|²``, where ``v`` and ``e`` come from
the last round's answer. With ``e = λ / (|∇x|² + ε²)`` that majorises a logarithmic penalty on the
slopes, which flattens noise and costs a high edge none of its contrast. All units are normalised.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Bool, Float

from pair_jax.families.hybrid.noise_probe import deviation_by_signal
from pair_jax.numerics.arrays import Array, PerSample, Scalar, flatten
from pair_jax.numerics.record import Record

if TYPE_CHECKING:
    from pair_jax.families.hybrid.model import HybridParams

Images = Float[Array, "batch height width"]
Entries = Float[Array, "batch measurements"]

_ITERATIONS = 15
_SMALL_SLOPE, _SMALL_SLOPE_ALONE = 0.03, 0.1
_NEAR_FLOOR = 0.15


class Polish(Record):
    """When and how far the data may overrule the network.

    Attributes:
        ceiling: The brightest value that it was trained on, but for a hundredth of the examples.
        brightness: Likewise, the most `brightness` of a whole image.
        freedom: The deviation of a change to its answer, beside an edge of height 1.
        smoothing: ``λ``.
    """

    ceiling: Scalar
    brightness: Scalar
    freedom: Scalar
    smoothing: Scalar


def background(floor: Scalar) -> Scalar:
    """The value of an empty image: the floor if there is one, and otherwise the mean."""
    return jnp.where(floor > -1e3, floor, 0)


@jax.jit
def brightness(x: Images, floor: Scalar, ceiling: Scalar) -> PerSample:
    """The typical contrast of an object, whatever its size."""
    contrast = flatten(jnp.abs(jnp.clip(x, floor, ceiling) - background(floor)))
    return jnp.sum(contrast**2, axis=1) / (contrast.sum(axis=1) + 1e-6)


class State(NamedTuple):
    """An estimate, and each entry's noise."""

    x: Images
    deviation: Entries


class Measured(struct.PyTreeNode):
    """A batch of flat data.

    Attributes:
        clipped: 1 where the true value is at least the measured one, as with no counts at all, and
            −1 where it is at most that, as in a saturated detector.
        noise_is_known: Otherwise each round estimates it anew.
    """

    params: "HybridParams"
    y: Entries
    mask: Bool[Array, "batch measurements"]
    clipped: Entries
    noise_is_known: bool = struct.field(pytree_node=False)

    def residual(self, x: Images) -> Entries:
        params = self.params
        return self.y - params.data_mean - params.project(flatten(x) - params.unknown_mean)

    def weights(self, state: State) -> Entries:
        """A clipped entry counts only while the estimate is on the wrong side of it."""
        counts = self.mask & (self.clipped * self.residual(state.x) >= 0)
        return counts / jnp.maximum(state.deviation, self.params.probes.range[0] / 4) ** 2

    def noise(self, state: State, unexplained: Callable[[Entries], Entries]) -> Entries:
        """From the residual of a fit, for which ``unexplained`` is as in `Round`."""
        if self.noise_is_known:
            return state.deviation
        residual, sound = self.residual(state.x), self.mask & (self.clipped == 0)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], self.y.dtype), self.y.shape[1])
        freedom = unexplained(jnp.broadcast_to(signs, residual.shape))
        return jax.vmap(deviation_by_signal)(self.y - residual, residual, freedom, sound)

    @jax.jit
    def polished(self, start: State) -> State:
        """Two rounds around the network's answer."""

        def once(_: Array, state: State) -> State:
            problem = Round.near(self.params, self.weights(state), state.x)
            state = state._replace(x=problem.minimise(self.residual(state.x), state.x, start.x))
            return state._replace(deviation=self.noise(state, problem.unexplained))

        return jax.lax.fori_loop(0, 2, once, start)

    @jax.jit
    def alone(self, start: State) -> State:
        """Six rounds that know nothing of the training images, and so of no ceiling."""

        def problem(x: Images, convex: Array | bool) -> Round:
            return Round.alone(self.params, self.weights(start._replace(x=x)), x, convex)

        def once(index: Array, x: Images) -> Images:
            return problem(x, index < 3).minimise(self.residual(x), x, x)

        x = jax.lax.fori_loop(0, 6, once, start.x)
        return State(x, self.noise(start._replace(x=x), problem(x, False).unexplained))


@dataclasses.dataclass(frozen=True)
class Round:
    """One quadratic problem. ``stiffness`` is ``1 / v``, and ``edges`` is ``e``."""

    params: "HybridParams"
    weights: Entries
    stiffness: Images
    edges: Images

    @classmethod
    def near(cls, params: "HybridParams", weights: Entries, x: Images) -> "Round":
        """For a good estimate, whose errors lie at its edges and hardly at all in the air."""
        assert params.polish is not None
        high, low = (nn.max_pool(v[..., None], (3, 3), padding="SAME")[..., 0] for v in (x, -x))
        deviation = params.polish.freedom * (0.15 + 0.8 * (high + low + 1e-6) ** 0.7)
        deviation *= _off_floor(params, x, 0.03) ** 0.7
        edges = params.polish.smoothing / (_squared_slopes(x) + _SMALL_SLOPE**2)
        return cls(params, weights, deviation**-2, edges)

    @classmethod
    def alone(
        cls, params: "HybridParams", weights: Entries, x: Images, convex: Array | bool
    ) -> "Round":
        """With no network to lean on. A ``convex`` round is one of total variation."""
        squares = _squared_slopes(x) + _SMALL_SLOPE_ALONE**2
        variance = _off_floor(params, x, 0.1) * (2 + x**2)
        return cls(params, weights, 1 / variance, jnp.where(convex, 5 / squares**0.5, 1 / squares))

    def minimise(self, residual: Entries, x: Images, centre: Images) -> Images:
        """From ``x``, which leaves the ``residual``, with ``x₀`` at ``centre``."""
        descent = self._back(self.weights * residual) + self.stiffness * (centre - x)
        return jnp.maximum(x + self._solve(descent - self._roughness(x)), self.params.floor)

    def unexplained(self, signs: Entries) -> Entries:
        """For random ``signs``, Hutchinson's estimate of the share of each entry's noise that the
        fit leaves in the residual."""
        probe = jnp.sqrt(self.weights + 1e-30) * signs
        return 1 - probe * self.params.project(flatten(self._solve(self._back(probe))))

    def _back(self, entries: Entries) -> Images:
        return self.params.backproject(entries).reshape(self.edges.shape)

    def _roughness(self, x: Images) -> Images:
        return jax.grad(lambda x: jnp.sum(self.edges * _squared_slopes(x)) / 2)(x)

    def _solve(self, rhs: Images) -> Images:
        def normal(x: Images) -> Images:
            seen = self._back(self.weights * self.params.project(flatten(x)))
            return seen + self.stiffness * x + self._roughness(x)

        information = self.params.squared().backproject(self.weights).reshape(rhs.shape)
        return _some_steps(normal, rhs, information / 2 + self.stiffness + 4 * self.edges)


def _off_floor(params: "HybridParams", x: Images, least: float) -> Images:
    return jnp.minimum(jnp.maximum(x - params.floor, 0) / _NEAR_FLOOR + least, 1)


def _squared_slopes(x: Images) -> Images:
    down, across = jnp.diff(x, axis=1, append=x[:, -1:]), jnp.diff(x, axis=2, append=x[:, :, -1:])
    return down**2 + across**2


def _some_steps(normal: Callable[[Images], Images], rhs: Images, diagonal: Images) -> Images:
    """Of conjugate gradients. Their number is fixed, so that ``jax.grad`` can pass through."""

    def dot(a: Images, b: Images) -> Array:
        return jnp.sum(a * b, axis=(1, 2), keepdims=True) + 1e-12

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, energy = state
        image = normal(direction)
        length = energy / dot(direction, image)
        residual -= length * image
        lower = dot(residual, residual / diagonal)
        turned = residual / diagonal + lower / energy * direction
        return solution + length * direction, residual, turned, lower

    start = jnp.zeros_like(rhs), rhs, rhs / diagonal, dot(rhs, rhs / diagonal)
    return jax.lax.fori_loop(0, _ITERATIONS, step, start)[0]
