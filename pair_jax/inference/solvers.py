"""The solvers that families share: L-BFGS for any pair, and a linear solve for an affine one."""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import PyTree

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result, Status, conclude, with_deviation
from pair_jax.core.solver import Options, Request, Rows, Solver, Trial, solve
from pair_jax.inference import lbfgs
from pair_jax.inference.direct import data_decoder, unknown_decoder
from pair_jax.inference.linear_lsi import Factors, LinearLsi, prepare
from pair_jax.inference.robust import find_corrupt
from pair_jax.inference.weights import entry_weights, prior_strength
from pair_jax.numerics.arrays import (
    Array,
    Codes,
    Data,
    HostWeights,
    Latents,
    Masks,
    PerSample,
    Scalar,
    Unknowns,
    Weights,
    flatten,
    measured_mean,
    per_sample,
)
from pair_jax.numerics.batching import is_traced, namespace, on_each_core
from pair_jax.numerics.devices import is_accelerated

_NOT_LINEAR = "The linear solver needs an affine data decoder and no regulariser."
_LIGHT_DATA, _LIGHT_BATCH = 512, 256  # entries, and as many such samples as a core's cache holds


class Guess(NamedTuple):
    """What is known before L-BFGS: a latent, its `Status`, and perhaps the noise's deviation.

    ``more`` is whatever else a solver wants to hand to its own later steps.
    """

    z: Latents
    status: Codes
    deviation: PerSample | None = None
    more: PyTree = None
    probabilities: Array | None = None


class LatentSolver(Solver):
    """L-BFGS from the encoded data. Past `solve`, the rows' values are in normalised units."""

    model: Pair
    options: Options
    weight: Scalar

    @classmethod
    def of(cls, model: Pair, request: Request) -> Self:
        if not model.priors:
            raise ValueError("An encoder-decoder baseline has only the direct inverse: use invert.")
        if request.options.solver == "linear":
            raise ValueError(_NOT_LINEAR)
        has_kernels = any(jnp.ndim(leaf) > 2 for leaf in jax.tree.leaves(model.params))
        options = _decided(request.options, "lbfgs", convolutional=has_kernels)
        return cls(model, options, prior_strength(model, request.prior_weight, request.levels))

    @property
    def in_turn(self) -> bool:
        return (self.options.solver, self.options.batching) == ("lbfgs", "map")

    def run(self, rows: Rows) -> Result:
        is_light = (
            math.prod(self.model.data_shape) <= _LIGHT_DATA and not self.options.regulariser_x
        )
        if self.options.solver == "lbfgs" and not self.in_turn and is_light:
            return on_each_core(functools.partial(solve, self), rows, size=_LIGHT_BATCH)
        return super().run(rows)

    def deviation(self, rows: Rows) -> Data | None:
        if rows.level is None:
            return rows.deviation
        xp = namespace(rows)
        unit = xp.abs(flatten(rows.values)).max(axis=1) + 1e-30
        squares = measured_mean((rows.values / per_sample(unit, rows.values)) ** 2, rows.mask)
        return per_sample(rows.level * unit * squares**0.5, rows.mask) * rows.mask

    def heeded(self, factor: PerSample) -> PerSample:
        """The noise only weighs the data against the prior, and so does nothing without one."""
        xp = namespace(self, factor)
        least = xp.asarray(self.least_factor())
        return xp.where(xp.asarray(self.weight) > 0, xp.maximum(factor, least), 1)

    def least_factor(self) -> Scalar | float:
        """Below it, the pair's own error would swamp the noise."""
        return _least_factor(self.model)

    def trial(self, rows: Rows, shown: Masks) -> Trial:
        return self.as_trial(rows, shown, self.run(rows.only(shown)))

    def as_trial(self, rows: Rows, shown: Masks, found: Result) -> Trial:
        deviation = self.assumed(rows, found) if rows.deviation is None else rows.deviation
        unknown = cast(PerSample, np.full(len(shown), np.nan, self.model.dtype))
        return Trial(found.x, found.y, deviation, self.classical(rows, shown, found), unknown)

    def assumed(self, rows: Rows, found: Result) -> Data:
        """The noise behind an answer that was told of none, which is that of training."""
        xp, model = namespace(self), self.model
        usual = xp.sqrt(xp.asarray(model.noise_variance)) * xp.asarray(model.data_scaling.scale)
        return xp.broadcast_to(usual, rows.mask.shape)

    def classical(self, rows: Rows, shown: Masks, found: Result) -> Data:
        """The data as a linear model of the examples completes them, if the pair has one."""
        return cast(Data, np.broadcast_to(np.array(np.nan, self.model.dtype), shown.shape))

    def solve(self, rows: Rows) -> Result:
        scaling, values, distrusted = self.model.data_scaling, rows.values, None
        rows = rows._replace(values=scaling.normalise(values))
        if self.options.robust:
            distrusted = self._corrupt_entries(rows)
            mask = rows.mask & ~distrusted
            values = jnp.where(mask, values, 0)
            rows = rows._replace(values=scaling.normalise(values), mask=mask)
        guess = self.guess(rows)
        z, status = self._descend(rows, guess) if self.options.solver == "lbfgs" else guess[:2]
        x = self.decode_unknown(rows, z, guess)
        y, level = self.complete(rows, x, z, guess)
        result = conclude(
            x,
            y,
            self._settle(rows, z),
            status,
            values=values,
            mask=rows.mask,
            infinite=rows.infinite,
            scale=scaling.scale,
            level=level,
        )
        return with_deviation(result, rows.deviation, rows.mask, scaling.scale).replace(
            distrusted=distrusted, probabilities=guess.probabilities
        )

    @staticmethod
    def entry_weights(model: Pair, mask: Masks, deviation: Data) -> Data:
        return entry_weights(model, mask, deviation)

    def weights(self, rows: Rows) -> Weights:
        if rows.deviation is not None:
            return self.entry_weights(self.model, rows.mask, rows.deviation)
        if rows.factor is None:
            return rows.mask
        return rows.mask / per_sample(rows.factor**2, rows.mask)

    def guess(self, rows: Rows) -> Guess:
        z = self._encode(rows, rows.values, rows.jitter)
        return Guess(z, jnp.full(len(z), Status.ITERATION_LIMIT))

    def quick_latent(self, rows: Rows, y: Data) -> Latents:
        """A cheap fit to ``y`` under the rows' masks, by which corrupt entries are found."""
        return self._encode(rows, y, 0.0)

    def quick_fit(self, rows: Rows, y: Data) -> Data:
        return self.decode_data(self.quick_latent(rows, y))

    def decode_data(self, z: Latents) -> Data:
        return data_decoder(self.model, self.options.space)(z)

    def decode_unknown(self, rows: Rows, z: Latents, guess: Guess) -> Unknowns:
        """The estimate, in the user's units."""
        return unknown_decoder(self.model, self.options.space)(self._settle(rows, z))

    def complete(
        self, rows: Rows, x: Unknowns, z: Latents, guess: Guess
    ) -> tuple[Data, PerSample | None]:
        """The completed data in the user's units, and their noise level if it is known."""
        return self.model.data_scaling.restore(self.decode_data(z)), rows.level

    def _settle(self, rows: Rows, z: Latents) -> Latents:
        if self.options.space == "x":
            return z
        return self.model.architecture.settle(self.model.params, z, rows.jitter)

    def _encode(self, rows: Rows, y: Data, jitter: Latents | float) -> Latents:
        if rows.deviation is not None:  # what is mostly noise would mislead the encoder
            y /= 1 + (rows.deviation / self.model.data_scaling.scale) ** 2
        z = self.model.architecture.encode_data(self.model.params, y)
        deviation = self.model.architecture.data_deviation(self.model.params, y)
        z += 0 if deviation is None else jitter * deviation
        return z if self.options.space == "y" else self.model.latent_inverse(z)

    def _corrupt_entries(self, rows: Rows) -> Array:
        predict = functools.partial(self.quick_fit, rows)
        usual = self.decode_data(self.model.prior(self.options.space).mean[None])
        own_error = jnp.sqrt(self.model.noise_variance) / 2
        weights = self.weights(rows)
        relative: Data | float = 1.0
        if rows.deviation is not None:
            typical = per_sample(measured_mean(weights, rows.mask), weights)
            relative = jnp.where(weights > 0, jnp.sqrt(typical / weights), 1e6)
        return find_corrupt(predict, rows.values, rows.mask, usual, own_error, relative)

    def _descend(self, rows: Rows, guess: Guess) -> tuple[Latents, Codes]:
        """L-BFGS, for each sample on its own."""
        samples = rows, guess, self.weights(rows)
        starts = guess.z if rows.start is None else rows.start
        iterations, is_together = self.options.iterations, self.options.batching == "vmap"
        if is_together and not self.options.jaxopt:
            objectives = jax.vmap(self._objective)
            return lbfgs.minimise_each(objectives, starts, samples, iterations=iterations)
        minimise = lbfgs.minimise
        if self.options.jaxopt:
            from pair_jax.inference.jaxopt_lbfgs import minimise  # jaxopt is slow to import

        def one(given: tuple[PyTree, Array]) -> tuple[Array, Array]:
            objective = functools.partial(self._objective, given[0])
            return minimise(objective, given[1], iterations=iterations)

        given = samples, starts
        return jax.vmap(one)(given) if is_together else jax.lax.map(one, given)

    def _objective(self, sample: tuple[Rows, Guess, Weights], z: Array) -> Scalar:
        model, options = self.model, self.options
        row, guess, weights = jax.tree.map(lambda array: array[None], sample)
        residual = jnp.where(row.mask, self.decode_data(z[None]) - row.values, 0)
        value = jnp.sum(weights * residual**2)
        value += self.weight * model.prior(options.space).squared_distance(z - row.pull[0])
        # Regularisers weigh against the misfit in the user's units, at a mean weight of 1.
        if weights.dtype != bool:
            value /= jnp.maximum(measured_mean(weights, row.mask)[0], 1e-30)
        if options.regulariser_z:
            value += options.regulariser_z(z) / model.data_scaling.scale**2
        if options.regulariser_x:
            x = self.decode_unknown(row, z[None], guess)[0]
            value += options.regulariser_x(x) / model.data_scaling.scale**2
        return value


class AffineSolver(LatentSolver):
    """A linear solve, unless a regulariser or the request calls for L-BFGS.

    ``factors`` and ``exact`` are as in `LinearLsi`.
    """

    factors: Factors | None
    exact: bool = struct.field(pytree_node=False)

    starts_linear: ClassVar[bool] = False
    """Whether L-BFGS too starts from the linear solution."""

    @classmethod
    def of(cls, model: Pair, request: Request) -> Self:
        options = request.options
        regularised = options.regulariser_z or options.regulariser_x
        if regularised and options.solver == "linear":
            raise ValueError(_NOT_LINEAR)
        chosen = "lbfgs" if regularised or options.solver == "lbfgs" else "linear"
        options = _decided(options, chosen, convolutional=bool(options.regulariser_x))
        weight = prior_strength(model, request.prior_weight, request.levels)
        factors, exact = None, False
        if (chosen == "linear" or cls.starts_linear) and not is_traced(model, weight):
            shared, exact = cls.shared_weights(model, request)
            if shared is not None:
                factors = prepare(model, shared, options.space, float(weight))
        return cls(model, options, weight, factors, exact and not options.robust)

    @classmethod
    def shared_weights(cls, model: Pair, request: Request) -> tuple[HostWeights | None, bool]:
        """Weights worth preparing, and whether they are certain to be every sample's."""
        observed = request.observed
        if observed.deviation is None:
            return request.shared_mask()
        if is_traced(observed.deviation):
            return None, False
        with jax.ensure_compile_time_eval():
            weights = np.asarray(entry_weights(model, observed.mask, observed.deviation))
        weights = weights[observed.usable]
        return (weights[0], True) if (weights == weights[0]).all() else (weights.mean(0), False)

    def classical(self, rows: Rows, shown: Masks, found: Result) -> Data:
        return found.y

    def problem(self, rows: Rows) -> LinearLsi:
        return LinearLsi(
            model=self.model,
            space=self.options.space,
            weight=self.weight,
            weights=self.weights(rows),
            factors=self.factors,
            exact=self.exact and rows.factor is None,
            pull=rows.pull,
        )

    def guess(self, rows: Rows) -> Guess:
        if self.options.solver == "lbfgs" and not self.starts_linear:
            return super().guess(rows)
        z, converged = self.problem(rows).minimise(rows.values)
        return Guess(z, jnp.where(converged, Status.CONVERGED, Status.ITERATION_LIMIT))

    def quick_latent(self, rows: Rows, y: Data) -> Latents:
        return self.problem(rows).minimise(y)[0]


@jax.jit
def _least_factor(model: Pair) -> Scalar:
    least = model.architecture.entry_variance(model, jnp.zeros((), model.dtype))
    return jnp.sqrt(least / model.noise_variance)


def _decided(options: Options, solver: str, *, convolutional: bool) -> Options:
    batching = options.batching
    if batching == "auto":
        batching = "map" if convolutional and not is_accelerated() else "vmap"
    return dataclasses.replace(options, solver=solver, batching=batching)
