"""Whether a reconstruction can be believed, judged without the truth."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike

from pair_jax.inference.lsi import lsi
from pair_jax.inference.observations import Observations, observe
from pair_jax.inference.result import Result
from pair_jax.numerics.arrays import Array, root_mean_square
from pair_jax.numerics.batching import in_batches
from pair_jax.pair import Pair
from pair_jax.trust.calibration import FEWEST
from pair_jax.trust.scores import CAUSES, p_values, scores

THRESHOLD = 0.05


class Diagnosis(struct.PyTreeNode):
    """What `diagnose` found, for each sample.

    Attributes:
        metrics: The PAIR metrics, as relative errors on the measured entries: ``data_autoencoder``,
            ``surrogate``, ``unknown_autoencoder``, ``forward_map`` and ``inverse_map``. Then the
            ``prior_distance`` of the latent, and the scores ``novelty``, ``inconsistency`` and
            ``size``, from which the p-value comes.
        p_value: The share of familiar samples, under a like mask and noise, that look at least as
            strange. It is NaN for a sample that has no estimate.
        flagged: Whether the p-value is below 0.05, or NaN.
        cause: Which score is strangest: 0 for novelty, 1 for inconsistency and 2 for size.
    """

    metrics: dict[str, Array]
    p_value: Array
    flagged: Array
    cause: Array


def diagnose(
    model: Pair, y: ArrayLike, mask: ArrayLike | None = None, *, result: Result | None = None
) -> Diagnosis:
    """Say whether data are like those that the model was trained on.

    A flag means that the estimate rests on a prior that may not fit. No flag is no guarantee: a
    small detail that no example has can be lost unnoticed.

    Args:
        y: One sample or a batch. NaN means missing.
        mask: True where measured.
        result: What `lsi` gave for them, to save solving again.
    """
    require_calibration(model)
    observed = observe(y, mask, model.data_shape, model.dtype)
    if result is None:
        result = lsi(model, observed.values, observed.mask)
    elif observed.single:
        result = jax.tree.map(lambda array: array[None], result)
    assert result is not None
    if len(result.x) != len(observed.values) or result.z.shape[1:] != model.prior("y").mean.shape:
        raise ValueError("result must be what lsi gave for these data, in the latent space 'y'.")
    verdict = judge(model, observed, result)
    arrays = result.x, result.z, observed.values, _trusted(observed, result)
    metrics = in_batches(functools.partial(pair_metrics, model), *arrays)
    return observed.as_given(verdict.replace(metrics=metrics | verdict.metrics))


def require_calibration(model: Pair) -> None:
    if "reference" not in model.calibration:
        raise ValueError(
            f"This model is not calibrated. That takes fit, with {8 * FEWEST} examples or more and "
            "calibrate=True."
        )


def judge(model: Pair, observed: Observations, result: Result) -> Diagnosis:
    """The p-value of a batch, without the metrics that cost another pass through the networks."""
    arrays = result.x, result.y, observed.values, _trusted(observed, result)
    return in_batches(functools.partial(_judge, model), *arrays)


def _trusted(observed: Observations, result: Result) -> Any:
    return observed.mask if result.distrusted is None else observed.mask & ~result.distrusted


@jax.jit
def _judge(model: Pair, x: Array, completed: Array, y: Array, mask: Array) -> Diagnosis:
    values, conditions = scores(model, x, completed, y, mask)
    p_value, cause = p_values(model.calibration["reference"], values, conditions)
    return Diagnosis(
        dict(zip(CAUSES, values.T, strict=True)), p_value, ~(p_value >= THRESHOLD), cause
    )


@jax.jit
def pair_metrics(model: Pair, x: Array, z: Array, y: Array, mask: Array) -> dict[str, Array]:
    """For estimates ``x`` that came from the latents ``z`` in Z_Y."""

    def error(estimate: Array, truth: Array, scale: Any = 1) -> Array:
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
