"""A weighted solve in the pixels, with a prior that follows an estimate's own edges.

Each round minimises ``‖D x − y‖²_W + Σ (x − x₀)² / v + Σ e |∇x|²``, where ``v`` and ``e`` come from
the last round's answer. With ``e = λ / (|∇x|² + ε²)`` that majorises a logarithmic penalty on the
slopes, which flattens noise and costs a high edge none of its contrast. All units are normalised.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Bool, Float

from pair_jax.families.hybrid.params import HybridParams
from pair_jax.numerics.arrays import Array, PerSample, Scalar, flatten
from pair_jax.numerics.cg import conjugate_gradients
from pair_jax.numerics.differences import differences, differences_adjoint, squared_magnitude
from pair_jax.numerics.noise import residual_deviation

Images = Float[Array, "batch height width"]
Entries = Float[Array, "batch measurements"]

_ITERATIONS = 15
_SMALL_SLOPE, _SMALL_SLOPE_ALONE = 0.03, 0.1
_NEAR_FLOOR = 0.15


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
        factor: On each estimate of the noise.
        noise_is_known: Otherwise each round estimates it anew.
    """

    params: HybridParams
    y: Entries
    mask: Bool[Array, "batch measurements"]
    clipped: Entries
    factor: PerSample
    noise_is_known: bool = struct.field(pytree_node=False)

    def residual(self, x: Images) -> Entries:
        params = self.params
        return self.y - params.data_mean - params.project(flatten(x) - params.unknown_mean)

    def weights(self, state: State) -> Entries:
        """A clipped entry counts only while the estimate is on the wrong side of it."""
        counts = self.mask & (self.clipped * self.residual(state.x) >= 0)
        return counts / jnp.maximum(state.deviation, self.params.probes.range[0] / 4) ** 2

    def noise(self, state: State, unexplained: Callable[[Entries], Entries]) -> Entries:
        """From the residual of a fit, for which ``unexplained`` is as in `Quadratic`."""
        if self.noise_is_known:
            return state.deviation
        residual, sound = self.residual(state.x), self.mask & (self.clipped == 0)
        signs = np.random.default_rng(0).choice(np.array([-1, 1], self.y.dtype), self.y.shape[1])
        freedom = unexplained(jnp.broadcast_to(signs, residual.shape))
        found = jax.vmap(residual_deviation)(self.y - residual, residual, freedom, sound)
        return self.factor[:, None] * found

    @jax.jit
    def polished(self, start: State) -> State:
        """Two rounds around the network's answer."""

        def once(_: Array, state: State) -> State:
            problem = Quadratic.near(self.params, self.weights(state), state.x)
            state = state._replace(x=problem.minimise(self.residual(state.x), state.x, start.x))
            return state._replace(deviation=self.noise(state, problem.unexplained))

        return jax.lax.fori_loop(0, 2, once, start)

    @jax.jit
    def alone(self, start: State) -> State:
        """Six rounds that know nothing of the training images, and so of no ceiling."""

        def problem(x: Images, convex: Array | bool) -> Quadratic:
            return Quadratic.alone(self.params, self.weights(start._replace(x=x)), x, convex)

        def once(index: Array, x: Images) -> Images:
            return problem(x, index < 3).minimise(self.residual(x), x, x)

        x = jax.lax.fori_loop(0, 6, once, start.x)
        return State(x, self.noise(start._replace(x=x), problem(x, False).unexplained))


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """One quadratic problem. ``stiffness`` is ``1 / v``, and ``edges`` is ``e``."""

    params: HybridParams
    weights: Entries
    stiffness: Images
    edges: Images

    @classmethod
    def near(cls, params: HybridParams, weights: Entries, x: Images) -> "Quadratic":
        """For a good estimate, whose errors lie at its edges and hardly at all in the air."""
        assert params.polish is not None
        high, low = (nn.max_pool(v[..., None], (3, 3), padding="SAME")[..., 0] for v in (x, -x))
        deviation = params.polish.freedom * (0.15 + 0.8 * (high + low + 1e-6) ** 0.7)
        deviation *= _off_floor(params, x, 0.03) ** 0.7
        edges = params.polish.smoothing / (_squared_slopes(x) + _SMALL_SLOPE**2)
        return cls(params, weights, deviation**-2, edges)

    @classmethod
    def alone(
        cls, params: HybridParams, weights: Entries, x: Images, convex: Array | bool
    ) -> "Quadratic":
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
        return differences_adjoint(self.edges * differences(x))

    def _solve(self, rhs: Images) -> Images:
        def normal(x: Images) -> Images:
            seen = self._back(self.weights * self.params.project(flatten(x)))
            return seen + self.stiffness * x + self._roughness(x)

        information = self.params.squared().backproject(self.weights).reshape(rhs.shape)
        diagonal = information / 2 + self.stiffness + 4 * self.edges
        found, _ = conjugate_gradients(
            normal, rhs, precondition=lambda r: r / diagonal, iterations=_ITERATIONS
        )
        return found.x


def _off_floor(params: HybridParams, x: Images, least: float) -> Images:
    return jnp.minimum(jnp.maximum(x - params.floor, 0) / _NEAR_FLOOR + least, 1)


def _squared_slopes(x: Images) -> Images:
    return squared_magnitude(differences(x))
