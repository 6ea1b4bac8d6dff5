"""LSI for a nonlinear pair of images: a linear solve among the data's factors, and then ``d_x``."""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result, Status
from pair_jax.core.solver import Request, Rows
from pair_jax.families.nonlinear import decoder as images
from pair_jax.families.nonlinear.params import NonlinearParams
from pair_jax.inference.solvers import Guess, LatentSolver
from pair_jax.inference.weights import prior_strength
from pair_jax.learning.factors import Flat, Information
from pair_jax.numerics.arrays import (
    Array,
    Data,
    Latents,
    PerSample,
    Unknowns,
    at_full_precision,
    flatten,
    matmul,
    root_mean_square,
)
from pair_jax.numerics.batching import in_batches

_TEMPERS, _DOUBT = [2.0**power for power in range(20)], 8.0


class Conditional(NamedTuple):
    """Warped data, each entry's inverse variance, and what those entries tell of the factors."""

    warped: Flat
    weights: Flat
    known: Information

    @classmethod
    def of(cls, params: NonlinearParams, y: Data, weights: Flat) -> "Conditional":
        known = jax.lax.map(params.factors.information, weights)
        return cls(params.factors.warp(flatten(y)), weights, known)

    def tempered(self, params: NonlinearParams) -> "Conditional":
        """With as much more noise as makes the evidence most probable, at any size of the signal.

        Model error looks like data, so that it shows among the weak factors and in no residual.
        """
        residual = jnp.where(self.weights > 0, self.warped - params.factors.mean, 0)
        evidence = params.factors.evidence(residual, self.weights, self.known)[:, None]
        powers, tempers = self.known.powers[:, None], jnp.asarray(_TEMPERS, residual.dtype)
        is_seen = powers > jnp.maximum(0.01, 1e-6 * powers.max(axis=-1, keepdims=True))
        variances = jnp.where(is_seen, powers + tempers[:, None], 1)
        squares = jnp.sum(is_seen * evidence**2 / (powers * variances + 1e-9), axis=-1)
        costs = is_seen.sum(axis=-1) * jnp.log(squares + 1e-30) + jnp.log(variances).sum(axis=-1)
        # Among a few factors, chance alone would favour some other temper.
        temper = tempers[jnp.argmin(costs + _DOUBT * (tempers > 1), axis=1), None]
        known = self.known._replace(powers=self.known.powers / temper)
        return Conditional(self.warped, self.weights / temper, known)

    def completed(self, params: NonlinearParams, around: Flat | None = None) -> Flat:
        """The Gaussian conditional, about the usual data or ``around`` others. All are warped."""
        mean = params.factors.mean if around is None else around
        residual = jnp.where(self.weights > 0, self.warped - mean, 0)
        return mean + params.factors.explained(residual, self.weights, self.known)

    def seen(self, params: NonlinearParams) -> images.Seen:
        assert params.decoder is not None
        maps = jax.lax.map(functools.partial(images.known_planes, params.decoder), self.known)
        return images.of_data(params.decoder, params.factors, *self, maps)


class GaussianSolver(LatentSolver):
    """What both kinds of nonlinear pair do with the factor model of their data.

    A regulariser, or ``solver="lbfgs"``, goes on from their answer by L-BFGS.
    """

    @classmethod
    def of(cls, model: Pair, request: Request) -> Self:
        solver, options = super().of(model, request), request.options
        if options.solver != "auto" or options.regulariser_z or options.regulariser_x:
            return solver.replace(options=dataclasses.replace(solver.options, batching="vmap"))
        options = dataclasses.replace(solver.options, solver="posterior", batching="vmap")
        # A stated noise is in the entries' weights, and must not weigh on the prior too.
        return solver.replace(options=options, weight=prior_strength(model, request.prior_weight))

    def stated_variance(self, rows: Rows) -> Flat | None:
        """Of the noise in the warped data, if the user gave it."""
        scaling, factors = self.model.data_scaling, self.model.params.factors
        y = jnp.where(flatten(rows.mask), flatten(rows.values), factors.warp.undo(factors.mean))
        if rows.deviation is not None:
            return (flatten(rows.deviation) / scaling.scale * factors.warp.slope(y)) ** 2
        if rows.level is None:
            return None
        size = root_mean_square(y + scaling.shift / scaling.scale)
        return ((rows.level * size)[:, None] * factors.warp.slope(y)) ** 2

    def conditional(self, rows: Rows) -> Conditional:
        variance, stated = self.model.params.factors.variance, self.stated_variance(rows)
        variance = variance if stated is None else jnp.maximum(variance, stated)
        strength = jnp.maximum(self.weight / self.model.noise_variance, 0.01)
        return Conditional.of(
            self.model.params, rows.values, flatten(rows.mask) / (variance * strength)
        )

    def blended(self, gaussian: Flat, learned: Flat) -> Data:
        """Completed data in the user's units, from two normalised estimates of them."""
        y = gaussian + self.model.params.completion * (learned - gaussian)
        return self.model.data_scaling.restore(y).reshape(-1, *self.model.data_shape)


class ConditionalSolver(GaussianSolver):
    """One pass. A search through ``d_y`` would blur what the latent has no room for."""

    def guess(self, rows: Rows) -> Guess:
        family, params, given = self.model.architecture, self.model.params, self.conditional(rows)
        image = images.decode(params.decoder, given.seen(params), family.unknown_shape)
        z = family.encode_unknown(params, image.mean)
        z = self.model.latent_forward(z) if self.options.space == "y" else z
        logits = None if self.options.solver == "lbfgs" else image.logits
        chances = None if logits is None else jax.nn.softmax(logits)
        return Guess(z, jnp.full(len(z), Status.CONVERGED), None, (given, image), chances)

    def quick_fit(self, rows: Rows, y: Data) -> Data:
        params, given = self.model.params, self.conditional(rows._replace(values=y))
        return params.factors.warp.undo(given.completed(params)).reshape(y.shape)

    def decode_unknown(self, rows: Rows, z: Latents, guess: Guess) -> Unknowns:
        if self.options.solver == "lbfgs":
            return super().decode_unknown(rows, z, guess)
        return self.model.unknown_scaling.restore(guess.more[1].mean)

    def complete(
        self, rows: Rows, x: Unknowns, z: Latents, guess: Guess
    ) -> tuple[Data, PerSample | None]:
        if self.options.solver == "lbfgs":
            return super().complete(rows, x, z, guess)
        params = self.model.params
        given, warp = guess.more[0].tempered(params), params.factors.warp
        gaussian = given.completed(params)
        learned = given.completed(params, warp(flatten(self.decode_data(z))))
        y = self.blended(warp.undo(gaussian), warp.undo(learned))
        if rows.level is not None:
            return y, rows.level
        # The factors fit some of the noise, and with few entries all: training then has the say.
        spent = jnp.sum(given.known.powers / (given.known.powers + 1), axis=1)
        left = (given.warped - gaussian) ** 2 / params.factors.variance
        squares = jnp.sum(jnp.where(given.weights > 0, left, 0), axis=1)
        ratio = (squares + 4) / (jnp.sum(given.weights > 0, axis=1) - spent + 4)
        usual = jnp.sqrt(params.factors.variance) / warp.slope(warp.undo(gaussian))
        size = root_mean_square(y / self.model.data_scaling.scale)
        return y, jnp.sqrt(ratio) * root_mean_square(usual) / jnp.maximum(size, 1e-12)

    def members(
        self, rows: Rows, result: Result, count: int, key: Array
    ) -> tuple[Unknowns, Data] | None:
        if self.options.solver == "lbfgs":
            return None
        draw = functools.partial(_members, self, jnp.zeros(count), key)
        return in_batches(draw, rows, result.y, size=8)


@jax.jit
@at_full_precision
def _members(solver: ConditionalSolver, like: Array, key: Array, rows: Rows, y: Data) -> PyTree:
    """Each entry has the network's distribution, and they vary together as the examples do."""
    model, params = solver.model, solver.model.params
    given, image = solver.guess(
        rows._replace(values=model.data_scaling.normalise(rows.values))
    ).more

    def normal(index: int, size: int) -> Array:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, 2 * jnp.arange(len(like)) + index)
        return jax.vmap(lambda key: jax.random.normal(key, (size,), y.dtype))(keys)

    field, axes = normal(0, params.unknown.size), params.unknown.axes
    if axes is not None:
        field = matmul(field, axes) / (jnp.linalg.norm(axes, axis=0) + 1e-12)
    field = field.reshape(-1, *model.unknown_shape)
    if image.logits is None:
        x = image.mean[:, None] + image.deviation[:, None] * field
    else:
        below = jnp.cumsum(jax.nn.softmax(image.logits), axis=-1)[:, None, ..., :-1]
        x = params.decoder.classes[jnp.sum(below < jax.scipy.special.ndtr(field)[..., None], -1)]
    directions, powers = given.tempered(params).known
    u = jnp.einsum("mj,bj,bij->bmi", normal(1, powers.shape[1]), (powers + 1) ** -0.5, directions)
    warp = params.factors.warp
    data = warp(flatten(model.data_scaling.normalise(y)))[:, None] + matmul(u, params.factors.axes)
    data = warp.undo(data).reshape(*u.shape[:2], *model.data_shape)
    return model.unknown_scaling.restore(x), model.data_scaling.restore(data)
