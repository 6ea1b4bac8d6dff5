"""The posterior of one sample's latent: its modes by Gauss–Newton, and then chains from them."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pair_jax.families.nonlinear.mixture import Mixture
from pair_jax.numerics.arrays import Scalar, matmul

Latent = Float[Array, " latent"]
Entries = Float[Array, " entries"]

STEPS, SETTLING = 24, 8
"""Of each chain, and how many of them are left out as too near its mode."""
_MEMORIES = (0.0, 0.6, 0.9, 0.97)  # of a step's start: small steps get along a curved ridge
_SAME_MODE = 2.0  # a squared distance, in deviations


class Modes(NamedTuple):
    """Each with the Cholesky factor of its precision, and its share of the probability."""

    z: Float[Array, "starts latent"]
    factors: Float[Array, "starts latent latent"]
    shares: Float[Array, " starts"]


@dataclasses.dataclass(frozen=True)
class Posterior:
    """Past the ``density``'s own entries, a latent is standard normal.

    Attributes:
        weights: Each entry's inverse variance, and 0 in gaps.
        certainty: For how many entries the knowledge of the noise's level counts. The level is
            integrated out, which makes the likelihood Student's t.
        strength: The prior's weight.
    """

    decode: Callable[[Latent], Entries]
    density: Mixture
    y: Entries
    weights: Entries
    certainty: float
    strength: Scalar

    def energy(self, z: Latent) -> Scalar:
        return self.energy_of(z, self.decode(z))

    def energy_of(self, z: Latent, predicted: Entries) -> Scalar:
        count = self.certainty + jnp.sum(self.weights > 0)
        return count / 2 * jnp.log1p(self._squares(predicted) / self.certainty) + self._prior(z)

    def modes(self, starts: Float[Array, "starts latent"], iterations: int) -> Modes:
        z, energies, factors = jax.vmap(lambda start: self._descend(start, iterations))(starts)
        apart = jnp.sum(jnp.einsum("abi,aij->abj", z - z[:, None], factors) ** 2, axis=-1)
        volumes = jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        repeats = jnp.maximum(jnp.sum(apart < _SAME_MODE, axis=1), 1)
        logs = jnp.nan_to_num(-energies - volumes - jnp.log(repeats), nan=-jnp.inf)
        return Modes(z, factors, jax.nn.softmax(logs))

    def chains(self, modes: Modes, key: Array, count: int) -> Float[Array, "chains steps latent"]:
        """Langevin chains that are exact for a Gaussian, and corrected by Metropolis' rule.

        They are shared out among the modes evenly, and none depends on how many others there are.
        """
        first, key = jax.random.split(key)
        places = (jax.random.uniform(first) + 0.618034 * jnp.arange(count)) % 1
        chosen = jnp.sum(jnp.cumsum(modes.shares)[:-1] <= places[:, None], axis=1)
        identity = jnp.eye(modes.z.shape[1], dtype=modes.z.dtype)
        roots = jax.vmap(lambda f: jax.scipy.linalg.solve_triangular(f, identity, lower=True))(
            modes.factors
        )
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(count))
        return jax.vmap(self._chain)(modes.z[chosen], roots[chosen], keys)

    def _squares(self, predicted: Entries) -> Scalar:
        return jnp.sum(self.weights * (predicted - self.y) ** 2)

    def _prior(self, z: Latent) -> Scalar:
        own = self.density.means.shape[1]
        return self.strength * self.density.energy(z[:own]) + jnp.sum(z[own:] ** 2) / 2

    def _quadratic(self, z: Latent) -> tuple[Latent, Float[Array, "latent latent"]]:
        """The energy's gradient, and Gauss and Newton's estimate of its Hessian."""
        own, identity = self.density.means.shape[1], jnp.eye(len(z), dtype=z.dtype)
        predicted, linear = jax.linearize(self.decode, z)
        slopes = jax.vmap(linear)(identity)
        count = self.certainty + jnp.sum(self.weights > 0)
        weighted = slopes * self.weights * count / (self.certainty + self._squares(predicted))
        prior = self.strength * self.density.curvature(z[:own]) + 1e-4 * identity[:own, :own]
        hessian = matmul(weighted, slopes.T) + identity.at[:own, :own].set(prior)
        # Rounding must not cost it its positivity.
        hessian += 1e-5 * identity * hessian
        return matmul(weighted, predicted - self.y) + jax.grad(self._prior)(z), hessian

    def _descend(self, start: Latent, iterations: int) -> tuple[Latent, Scalar, Array]:
        def step(_: Array, z: Latent) -> Latent:
            gradient, hessian = self._quadratic(z)
            move = jax.scipy.linalg.solve(hessian, gradient, assume_a="pos")
            trials = z - jnp.array([0, 0.06, 0.25, 0.6, 1], z.dtype)[:, None] * jnp.nan_to_num(move)
            return trials[jnp.nanargmin(jax.vmap(self.energy)(trials))]

        z = jax.lax.fori_loop(0, iterations, step, start)
        return z, self.energy(z), jnp.linalg.cholesky(self._quadratic(z)[1])

    def _chain(self, mode: Latent, root: Array, key: Array) -> Float[Array, "steps latent"]:
        energy = jax.value_and_grad(lambda white: self.energy(mode + white @ root))

        def step(state: tuple[Array, ...], draw: tuple[Array, ...]) -> tuple[tuple, Latent]:
            (white, value, slope), (memory, normal, chance) = state, draw
            trial = white - (1 - memory) * slope + jnp.sqrt(1 - memory**2) * normal
            new, new_slope = energy(trial)
            back = (white - trial + (1 - memory) * new_slope) ** 2 / (1 - memory**2)
            is_taken = jnp.log(chance) < value - new + jnp.sum(normal**2 - back) / 2
            state = jax.tree.map(
                lambda a, b: jnp.where(is_taken, a, b), (trial, new, new_slope), state
            )
            return state, mode + state[0] @ root

        first, second = jax.random.split(key)
        draws = (
            jnp.resize(jnp.array(_MEMORIES, mode.dtype), (STEPS,)),
            jax.random.normal(first, (STEPS, len(mode)), mode.dtype),
            jax.random.uniform(second, (STEPS,), mode.dtype),
        )
        zero = jnp.zeros_like(mode)
        return jax.lax.scan(step, (zero, *energy(zero)), draws)[1]
