"""LSI for the nonlinear pair: from several starts to the mean of the posterior."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from pair_jax.core.result import Result, Status, noise_left
from pair_jax.core.solver import Rows
from pair_jax.families.nonlinear.conditional import GaussianSolver
from pair_jax.families.nonlinear.networks import predict_data, propose, warped_data
from pair_jax.families.nonlinear.posterior import SETTLING, Modes, Posterior
from pair_jax.inference.completion import blended, stated_variance
from pair_jax.inference.solvers import Guess
from pair_jax.numerics.arrays import (
    Array,
    Data,
    Latents,
    PerSample,
    Unknowns,
    at_full_precision,
    flatten,
    matmul,
    per_sample,
)
from pair_jax.numerics.batching import in_batches

_NEAREST = 3  # training latents, as starts
_CHAINS = 16
_UNSURE, _SURE = 8.0, 1e4  # as `Posterior.certainty`, without and with the noise given
_OWN_ERROR = 0.1  # of the variance in training: what the surrogate may add to any noise


class Answers(NamedTuple):
    """Normalised unknowns from LSI and from ``e_y`` alone, and how wide the posterior is."""

    searched: Unknowns
    proposed: Unknowns
    log_spread: PerSample


class PosteriorSolver(GaussianSolver):
    """For a pair with a `Search`."""

    @property
    def usual_variance(self) -> Array:
        return self.model.params.variance

    def guess(self, rows: Rows) -> Guess:
        modes = self.modes(rows)
        best = modes.z[jnp.arange(len(modes.z)), modes.shares.argmax(axis=1)]
        z = best if self.options.space == "y" else self.model.latent_inverse(best)
        return Guess(z, jnp.full(len(z), Status.CONVERGED), more=self.draws(rows, modes))

    def quick_latent(self, rows: Rows, y: Data) -> Latents:
        return self.guess(rows._replace(values=y)).z

    def decode_unknown(self, rows: Rows, z: Latents, guess: Guess) -> Unknowns:
        if self.options.solver == "lbfgs":
            return super().decode_unknown(rows, z, guess)
        searched, proposed, log_spread = self.answers(rows, guess.more)
        share = per_sample(jnp.interp(log_spread, *self.model.params.search.trust), searched)
        return self.model.unknown_scaling.restore(proposed + share * (searched - proposed))

    def complete(
        self, rows: Rows, x: Unknowns, z: Latents, guess: Guess
    ) -> tuple[Data, PerSample | None]:
        if self.options.solver == "lbfgs":
            return super().complete(rows, x, z, guess)
        family, params = self.model.architecture, self.model.params
        learned = jax.vmap(lambda z: family.decode_data(params, z).mean(axis=0))(guess.more)
        given = self.conditional(rows).tempered(params.factors)
        scaling, y = self.model.data_scaling, self.model.data_scaling.restore(learned)
        # The conditional may fit the noise too, so only the networks' own fit tells its level.
        values = jnp.where(rows.mask, scaling.restore(rows.values), 0)
        level = noise_left(y, values, rows.mask, scaling.scale)
        y = blended(self.model, given, flatten(learned))
        return y, level if rows.level is None else rows.level

    def draws(self, rows: Rows, modes: Modes) -> Float[Array, "batch draws latent"]:
        # One key for all, so that an answer is the same in every call and every batch.
        z = self._chains(rows, modes, jax.random.key(0), _CHAINS)[:, :, SETTLING::2]
        return z.reshape(len(z), -1, z.shape[-1])

    def answers(self, rows: Rows, draws: Float[Array, "batch draws latent"]) -> Answers:
        params, family = self.model.params, self.model.architecture
        z = draws[..., : params.search.known.shape[1]]
        x = jax.vmap(lambda some: family.decode_unknown(params, some).mean(axis=0))(z)
        proposal = propose(params.search.encoder, params.data, self._warped(rows), rows.mask)
        spread = jnp.log(z.var(axis=1).mean(axis=1) + 1e-8) / 2
        return Answers(x, family.decode_unknown(params, proposal.mean), spread)

    def modes(self, rows: Rows) -> Modes:
        params, search, warped = self.model.params, self.model.params.search, self._warped(rows)
        proposal = propose(search.encoder, params.data, warped, rows.mask)
        known = predict_data(params.surrogate, params.data, search.known)
        centred, y, weights = (
            known - params.data.mean,
            warped - params.data.mean,
            self._weights(rows),
        )
        closeness = 2 * matmul(weights * y, centred.T) - matmul(weights, centred.T**2)
        nearest = search.known[jax.lax.top_k(closeness, min(_NEAREST, len(known)))[1]]
        starts = jnp.concatenate([proposal.mean[:, None], proposal.centres, nearest], axis=1)
        if rows.start is not None:
            starts = rows.start[:, None, : search.known.shape[1]]
        starts = jax.vmap(self.model.latent_forward)(starts)

        def one(y: Array, weights: Array, starts: Array) -> Modes:
            return self._posterior(rows, y, weights).modes(starts, self.options.iterations)

        return jax.vmap(one)(warped, weights, starts)

    def members(
        self, rows: Rows, result: Result, count: int, key: Array
    ) -> tuple[Unknowns, Data] | None:
        if self.options.solver == "lbfgs":
            return None
        return in_batches(functools.partial(_members, self, jnp.zeros(count), key), rows)

    def _warped(self, rows: Rows) -> Float[Array, "batch entries"]:
        return self.model.params.factors.warp(flatten(rows.values))

    def _weights(self, rows: Rows) -> Float[Array, "batch entries"]:
        variance, stated = self.model.params.variance, stated_variance(self.model, rows)
        if stated is not None:
            variance = stated + _OWN_ERROR * variance
        elif rows.factor is not None:
            variance = rows.factor[:, None] ** 2 * variance
        return flatten(rows.mask) / (self.model.params.search.temper * variance)

    def _posterior(self, rows: Rows, y: Array, weights: Array) -> Posterior:
        model, is_told = self.model, rows.deviation is not None or rows.level is not None

        def decode(z: Array) -> Array:
            return warped_data(model.params, z[None])[0]

        known, density = _SURE if is_told else _UNSURE, model.params.search.density
        return Posterior(decode, density, y, weights, known, self.weight / model.noise_variance)

    def _chains(self, rows: Rows, modes: Modes, key: Array, count: int) -> Array:
        def one(y: Array, weights: Array, modes: Modes) -> Array:
            return self._posterior(rows, y, weights).chains(modes, key, count)

        return jax.vmap(one)(self._warped(rows), self._weights(rows), modes)


@jax.jit
@at_full_precision
def _members(solver: PosteriorSolver, like: Array, key: Array, rows: Rows) -> PyTree:
    """The ends of as many chains as ``like`` has entries."""
    model = solver.model
    rows = rows._replace(values=model.data_scaling.normalise(rows.values))
    z = solver._chains(rows, solver.modes(rows), key, len(like))[:, :, -1]
    x = jax.vmap(lambda some: model.decode_unknown(model.latent_inverse(some)))(z)
    return x, jax.vmap(model.decode_data)(z)


@jax.jit
@at_full_precision
def answers(solver: PosteriorSolver, rows: Rows) -> Answers:
    rows = rows._replace(values=solver.model.data_scaling.normalise(rows.values))
    return solver.answers(rows, solver.draws(rows, solver.modes(rows)))
