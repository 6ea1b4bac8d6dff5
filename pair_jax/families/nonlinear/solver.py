"""LSI for the nonlinear pair: from several starts to the mean of the posterior."""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result, Status
from pair_jax.core.solver import Request, Rows
from pair_jax.families.nonlinear.networks import predict_data, propose
from pair_jax.families.nonlinear.posterior import SETTLING, Modes, Posterior
from pair_jax.inference.solvers import Guess, LatentSolver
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
    root_mean_square,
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


class PosteriorSolver(LatentSolver):
    """A regulariser, or ``solver="lbfgs"``, goes on from the best mode by L-BFGS instead."""

    @classmethod
    def of(cls, model: Pair, request: Request) -> Self:
        solver, options = super().of(model, request), request.options
        is_plain = options.solver == "auto" and not (options.regulariser_z or options.regulariser_x)
        chosen = {"solver": "posterior" if is_plain else "lbfgs", "batching": "vmap"}
        return solver.replace(options=dataclasses.replace(solver.options, **chosen))  # type: ignore[arg-type]

    def guess(self, rows: Rows) -> Guess:
        modes = self.modes(rows)
        best = modes.z[jnp.arange(len(modes.z)), modes.shares.argmax(axis=1)]
        z = best if self.options.space == "y" else self.model.latent_inverse(best)
        return Guess(z, jnp.full(len(z), Status.CONVERGED), more=modes)

    def quick_latent(self, rows: Rows, y: Data) -> Latents:
        return self.guess(rows._replace(values=y)).z

    def decode_unknown(self, rows: Rows, z: Latents, guess: Guess) -> Unknowns:
        if self.options.solver == "lbfgs":
            return super().decode_unknown(rows, z, guess)
        searched, proposed, log_spread = self.answers(rows, guess.more)
        share = per_sample(jnp.interp(log_spread, *self.model.params.trust), searched)
        return self.model.unknown_scaling.restore(proposed + share * (searched - proposed))

    def answers(self, rows: Rows, modes: Modes) -> Answers:
        params, family = self.model.params, self.model.architecture
        # One key for all, so that an answer is the same in every call and every batch.
        z = self._chains(rows, modes, jax.random.key(0), _CHAINS)[:, :, SETTLING::2]
        z = z.reshape(len(z), -1, z.shape[-1])[..., : params.known.shape[1]]
        x = jax.vmap(lambda some: family.decode_unknown(params, some).mean(axis=0))(z)
        proposal = propose(params.encoder, params.data, rows.values, rows.mask)
        spread = jnp.log(z.var(axis=1).mean(axis=1) + 1e-8) / 2
        return Answers(x, family.decode_unknown(params, proposal.mean), spread)

    def modes(self, rows: Rows) -> Modes:
        params = self.model.params
        proposal = propose(params.encoder, params.data, rows.values, rows.mask)
        known, weights = (
            predict_data(params.surrogate, params.data, params.known),
            self._weights(rows),
        )
        centred, y = known - params.data.mean, flatten(rows.values) - params.data.mean
        closeness = 2 * matmul(weights * y, centred.T) - matmul(weights, centred.T**2)
        nearest = params.known[jax.lax.top_k(closeness, min(_NEAREST, len(known)))[1]]
        starts = jnp.concatenate([proposal.mean[:, None], proposal.centres, nearest], axis=1)
        if rows.start is not None:
            starts = rows.start[:, None, : params.known.shape[1]]
        starts = jax.vmap(self.model.latent_forward)(starts)

        def one(y: Array, weights: Array, starts: Array) -> Modes:
            return self._posterior(rows, y, weights).modes(starts, self.options.iterations)

        return jax.vmap(one)(flatten(rows.values), weights, starts)

    def members(
        self, rows: Rows, result: Result, count: int, key: Array
    ) -> tuple[Unknowns, Data] | None:
        if self.options.solver == "lbfgs":
            return None
        return in_batches(functools.partial(_members, self, jnp.zeros(count), key), rows)

    def _weights(self, rows: Rows) -> Float[Array, "batch entries"]:
        scaling, variance = self.model.data_scaling, self.model.params.variance
        mask, floor = flatten(rows.mask), _OWN_ERROR * variance
        if rows.deviation is not None:
            variance = (flatten(rows.deviation) / scaling.scale) ** 2 + floor
        elif rows.level is not None:
            filled = jnp.where(mask, flatten(rows.values), self.model.params.data.mean)
            size = root_mean_square(filled + scaling.shift / scaling.scale)
            variance = (rows.level * size)[:, None] ** 2 + floor
        return mask / (self.model.params.temper * variance)

    def _posterior(self, rows: Rows, y: Array, weights: Array) -> Posterior:
        model, is_told = self.model, rows.deviation is not None or rows.level is not None

        def decode(z: Array) -> Array:
            return model.architecture.decode_data(model.params, z[None]).ravel()

        known = _SURE if is_told else _UNSURE
        return Posterior(
            decode, model.params.density, y, weights, known, self.weight / model.noise_variance
        )

    def _chains(self, rows: Rows, modes: Modes, key: Array, count: int) -> Array:
        def one(y: Array, weights: Array, modes: Modes) -> Array:
            return self._posterior(rows, y, weights).chains(modes, key, count)

        return jax.vmap(one)(flatten(rows.values), self._weights(rows), modes)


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
    return solver.answers(rows, solver.modes(rows))
