"""The calibration that families have unless they bring their own, and what it answers."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from pair_jax.core.pair import Calibration, Pair, Verdict
from pair_jax.core.result import Result
from pair_jax.numerics.arrays import (
    Array,
    Data,
    HostData,
    HostUnknowns,
    Latents,
    Masks,
    PerSample,
    Scalar,
    Unknowns,
    measured_mean,
    per_sample,
    root_mean_square,
)
from pair_jax.numerics.batching import in_batches, is_traced
from pair_jax.numerics.record import Record
from pair_jax.trust.intervals import COVERAGE, LEVELS, Intervals, with_intervals
from pair_jax.trust.scores import CAUSES, Novelty, Reference, p_values, scores

FEWEST = 16
"""Examples set aside, below which a model stays uncalibrated."""


class KeptPairs(Record):
    """Some of the examples set aside, in the user's units."""

    x: Unknowns
    y: Data


class Calibrated(Calibration):
    """Scores of familiar examples, and a model of their errors.

    Attributes:
        air: An entry of the unknown at or below it is background.
        axis: The axis of the data along which the training masks most often varied.
    """

    novelty: Novelty
    reference: Reference
    intervals: Intervals
    examples: KeptPairs
    air: Scalar
    axis: Scalar

    @property
    def usual_unknown(self) -> Float[Array, " entries"]:
        return self.novelty.mean

    @property
    def gap_axis(self) -> int:
        """It stays an array where the model itself is an argument of ``jax.jit``."""
        return cast(int, self.axis) if is_traced(self.axis) else int(self.axis)

    def kept_pairs(self) -> tuple[HostUnknowns, HostData]:
        return np.asarray(self.examples.x), np.asarray(self.examples.y)

    def inside(self, x: HostUnknowns) -> Bool[np.ndarray, "batch ..."]:
        return x > float(self.air)

    def relative_widths(self) -> Float[np.ndarray, " levels"]:
        factors = np.asarray(self.intervals.factors)
        return factors / factors[LEVELS.index(COVERAGE)]

    def with_intervals(self, model: Pair, result: Result, mask: Masks) -> Result:
        return with_intervals(model, self.intervals, result, mask)

    def judge(self, model: Pair, result: Result, y: Data, mask: Masks) -> Verdict:
        judge = functools.partial(_judge, self, model)
        return in_batches(judge, result.x, result.y, y, mask, result.deviation)

    def metrics(self, model: Pair, result: Result, y: Data, mask: Masks) -> dict[str, PerSample]:
        if result.z.shape[1:] != model.prior("y").mean.shape:
            raise ValueError("result must be what lsi gave in the latent space 'y'.")
        return in_batches(functools.partial(pair_metrics, model), result.x, result.z, y, mask)


@jax.jit
def _judge(
    known: Calibrated,
    model: Pair,
    x: Unknowns,
    completed: Data,
    y: Data,
    mask: Masks,
    deviation: Data | None,
) -> Verdict:
    if deviation is not None:  # the familiar examples had even noise, so this is evened out
        weights = 1 / ((deviation / model.data_scaling.scale) ** 2 + model.noise_variance / 100)
        typical = per_sample(measured_mean(weights, mask), weights)
        y = completed + (y - completed) * jnp.sqrt(weights / jnp.maximum(typical, 1e-30))
    values, conditions = scores(model, known.novelty, x, completed, y, mask)
    named = dict(zip(CAUSES, values.T, strict=True))
    return Verdict(named, *p_values(known.reference, values, conditions))


@jax.jit
def pair_metrics(
    model: Pair, x: Unknowns, z: Latents, y: Data, mask: Masks
) -> dict[str, PerSample]:
    """For estimates ``x`` that came from the latents ``z`` in Z_Y."""

    def error(estimate: Array, truth: Array, scale: Scalar | int = 1) -> Array:
        size = jnp.maximum(root_mean_square(truth / scale), 1e-12)
        return root_mean_square((estimate - truth) / scale) / size

    def misfit(latent: Array) -> Array:
        predicted, measured = (jnp.where(mask, v, 0) for v in (model.decode_data(latent), y))
        return error(predicted, measured, model.data_scaling.scale)

    z_x = model.encode_unknown(x)
    return {
        "data_autoencoder": misfit(z),
        "surrogate": misfit(model.latent_forward(z_x)),
        "unknown_autoencoder": error(model.decode_unknown(z_x), x, model.unknown_scaling.scale),
        "forward_map": error(model.latent_forward(z_x), z),
        "inverse_map": error(model.latent_inverse(z), z_x),
        "prior_distance": jnp.sqrt(model.prior("y").squared_distance(z) / z.shape[1]),
    }
