"""The density of the training latents, as a mixture of Gaussians."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from pair_jax.numerics.arrays import AnyArray
from pair_jax.numerics.record import Record

_Rows = Float[np.ndarray, "rows latent"]
_COUNTS = (1, 2, 4, 8, 16, 32)
_ITERATIONS = 25
_WORTH_MORE_PARTS = 0.04  # in the mean log density
_LEAST_VARIANCE = 1e-3  # of latents whose variance is 1


class Mixture(Record):
    """A part's precision is ``factor @ factor.T``, and its log weight has its normalisation."""

    log_weights: Float[Array, " parts"]
    means: Float[Array, "parts latent"]
    factors: Float[AnyArray, "parts latent latent"]

    def log_parts(self, z: Float[Array, " latent"]) -> Float[Array, " parts"]:
        white = jnp.einsum("pi,pij->pj", z - self.means, self.factors, precision="highest")
        return self.log_weights - jnp.sum(white**2, axis=1) / 2

    def energy(self, z: Float[Array, " latent"]) -> Float[Array, ""]:
        return -jax.nn.logsumexp(self.log_parts(z))

    def curvature(self, z: Float[Array, " latent"]) -> Float[Array, "latent latent"]:
        """An upper bound on the energy's Hessian, which is always positive."""
        precisions = jnp.einsum("pik,pjk->pij", self.factors, self.factors, precision="highest")
        return jnp.tensordot(jax.nn.softmax(self.log_parts(z)), precisions, 1)

    def sample(self, count: int, rng: np.random.Generator) -> _Rows:
        factors = np.asarray(self.factors, float)
        shares = scipy.special.softmax(self.log_weights - np.linalg.slogdet(factors)[1])
        parts, roots = rng.choice(len(shares), count, p=shares), np.linalg.inv(factors)
        z = rng.standard_normal((count, factors.shape[1]))
        for part, root in enumerate(roots):
            z[parts == part] = z[parts == part] @ root + np.asarray(self.means[part])
        return z.astype(self.means.dtype)


def fit_mixture(z: _Rows, held: _Rows, rng: np.random.Generator) -> Mixture:
    """With as many parts as explain the ``held`` latents best."""
    best, most = None, -np.inf
    for count in (count for count in _COUNTS if count == 1 or 20 * count <= len(z)):
        parts = _maximise(z, count, rng)
        score = scipy.special.logsumexp(_log_parts(held, parts), axis=1).mean()
        if score > most + _WORTH_MORE_PARTS:
            best, most = parts, score
        elif score < most - 0.5:
            break
    assert best is not None
    return Mixture.on_device(z.dtype, **best)


def _maximise(z: _Rows, count: int, rng: np.random.Generator) -> Mixture:
    """Expectation-maximisation. A part with few members leans on the spread of all parts."""
    size, seeds = z.shape[1], z[rng.choice(len(z), count, replace=False)]
    logs = 8 * (z @ seeds.T - np.sum(seeds**2, axis=1) / 2)
    for _ in range(_ITERATIONS if count > 1 else 1):
        shares = scipy.special.softmax(logs, axis=1)
        members = shares.sum(axis=0) + 1e-6
        means = shares.T @ z / members[:, None]
        scatter = np.array(
            [(s * (z - m).T) @ (z - m) for s, m in zip(shares.T, means, strict=True)]
        )
        scatter += scatter.sum(axis=0) / len(z) * (size / 4 + 1)
        covariances = scatter / (members + size / 4 + 1)[:, None, None]
        factors = np.linalg.cholesky(np.linalg.inv(covariances + _LEAST_VARIANCE * np.eye(size)))
        log_weights = np.log(members / len(z)) + np.linalg.slogdet(factors)[1]
        parts = Mixture(log_weights=log_weights, means=means, factors=factors)
        logs = _log_parts(z, parts)
    return parts


def _log_parts(z: _Rows, parts: Mixture) -> np.ndarray:
    means, factors = np.asarray(parts.means), np.asarray(parts.factors)
    squares = [np.sum(((z - m) @ f) ** 2, axis=1) for m, f in zip(means, factors, strict=True)]
    return np.asarray(parts.log_weights) - np.transpose(squares) / 2
