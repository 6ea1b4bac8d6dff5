"""LSI for a nonlinear pair of images: a linear solve among the data's factors, and then ``d_x``."""

import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result, Status
from pair_jax.core.solver import Request, Rows
from pair_jax.families.nonlinear import decoder as images
from pair_jax.families.nonlinear.params import NonlinearParams
from pair_jax.inference.completion import Conditional, blended, conditional
from pair_jax.inference.solvers import Guess, LatentSolver
from pair_jax.inference.weights import prior_strength
from pair_jax.numerics.arrays import (
    Array,
    Data,
    Latents,
    Masks,
    PerSample,
    Unknowns,
    at_full_precision,
    flatten,
    matmul,
    root_mean_square,
)
from pair_jax.numerics.batching import in_batches


def seen(params: NonlinearParams, given: Conditional) -> images.Seen:
    """What the convolutional ``d_x`` reads."""
    assert params.decoder is not None
    maps = jax.lax.map(functools.partial(images.known_planes, params.decoder), given.known)
    return images.of_data(params.decoder, params.factors, *given, maps)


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

    @property
    def usual_variance(self) -> Array:
        """Of the noise in each warped entry, as training found it."""
        return self.model.params.factors.variance

    def least_factor(self) -> float:
        """The networks have only seen the factors as the noise of training leaves them."""
        return 1.0

    def assumed(self, rows: Rows, found: Result) -> Data:
        return in_batches(functools.partial(_usual, self.model, self.usual_variance), found.y)

    def classical(self, rows: Rows, shown: Masks, found: Result) -> Data:
        return in_batches(functools.partial(_gaussian, self.model), rows.values, shown)

    def conditional(self, rows: Rows) -> Conditional:
        strength = jnp.maximum(self.weight / self.model.noise_variance, 0.01)
        strength *= 1 if rows.factor is None else rows.factor[:, None] ** 2
        return conditional(self.model, rows, strength)


@jax.jit
def _usual(model: Pair, variance: Array, y: Data) -> Data:
    """The deviation of data whose warped noise has this variance."""
    slope = model.params.factors.warp.slope(flatten(model.data_scaling.normalise(y)))
    return (model.data_scaling.scale * jnp.sqrt(variance) / slope).reshape(y.shape)


@jax.jit
@at_full_precision
def _gaussian(model: Pair, y: Data, mask: Masks) -> Data:
    """The Gaussian conditional of the training data."""
    factors, scaling = model.params.factors, model.data_scaling
    given = factors.warp(flatten(scaling.normalise(y))), flatten(mask)
    warped = jax.lax.map(lambda one: factors.filled(*one), given)
    return scaling.restore(factors.warp.undo(warped)).reshape(y.shape)


class ConditionalSolver(GaussianSolver):
    """One pass. A search through ``d_y`` would blur what the latent has no room for."""

    def guess(self, rows: Rows) -> Guess:
        family, params, given = self.model.architecture, self.model.params, self.conditional(rows)
        image = images.decode(params.decoder, seen(params, given), family.unknown_shape)
        z = family.encode_unknown(params, image.mean)
        z = self.model.latent_forward(z) if self.options.space == "y" else z
        logits = None if self.options.solver == "lbfgs" else image.logits
        chances = None if logits is None else jax.nn.softmax(logits)
        return Guess(z, jnp.full(len(z), Status.CONVERGED), None, (given, image), chances)

    def quick_fit(self, rows: Rows, y: Data) -> Data:
        params, given = self.model.params, self.conditional(rows._replace(values=y))
        return params.factors.warp.undo(given.completed(params.factors)).reshape(y.shape)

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
        given, warp = guess.more[0].tempered(params.factors), params.factors.warp
        gaussian = given.completed(params.factors)
        y = blended(self.model, given, flatten(self.decode_data(z)))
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
    directions, powers = given.tempered(params.factors).known
    u = jnp.einsum("mj,bj,bij->bmi", normal(1, powers.shape[1]), (powers + 1) ** -0.5, directions)
    warp = params.factors.warp
    data = warp(flatten(model.data_scaling.normalise(y)))[:, None] + matmul(u, params.factors.axes)
    data = warp.undo(data).reshape(*u.shape[:2], *model.data_shape)
    return model.unknown_scaling.restore(x), model.data_scaling.restore(data)
