"""Whether a reconstruction can be believed, judged without the truth."""

import jax
import numpy as np
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from pair_jax.core.observations import Observations
from pair_jax.core.pair import Pair
from pair_jax.core.result import Result
from pair_jax.inference.complex import result_in_parts
from pair_jax.inference.lsi import lsi
from pair_jax.inference.preparation import as_trained, nuisance_model, observe_for
from pair_jax.numerics.arrays import Array, Forward, Masks
from pair_jax.numerics.batching import namespace
from pair_jax.trust.calibrated import FEWEST
from pair_jax.trust.scores import THRESHOLD

REASONS = (
    "the estimate is unlike the training examples, so it may show the model's habits and not the "
    "object",
    "no single object explains the data under this physics. Check the geometry and the order of "
    "the axes, or the coil maps and whether the object reaches past the field of view. If those "
    "are right, it may have moved. For corrupt entries, try --robust",
    "the values are far larger or smaller than in training. Check the units, unless the object "
    "is of another size or material",
    "the views do not line up. Check the axis (--centre), the angles with their step and sense, "
    "and the source's distance. If the sample moved, try --align",
    "the estimate holds almost nothing of what was measured. Check what the values are (--values) "
    "and the flat field, or that forward is the physics of these data",
)
"""What each `Diagnosis.cause` means, and what to do about it."""


class Diagnosis(struct.PyTreeNode):
    """What `diagnose` found, for each sample.

    Attributes:
        metrics: The PAIR metrics, as relative errors on the measured entries: ``data_autoencoder``,
            ``surrogate``, ``unknown_autoencoder``, ``forward_map`` and ``inverse_map``. Then the
            ``prior_distance`` of the latent, and the scores ``novelty``, ``inconsistency`` and
            ``size``, from which the p-value comes. A size-free pair adds ``misalignment`` and
            ``erasure``. For it, those two and ``inconsistency`` are harmless up to 1.
        p_value: The share of familiar samples, under a like mask and noise, that look at least as
            strange. For a size-free pair it also falls to 0.05 as a misfit grows harmful. It is NaN
            for a sample that has no estimate.
        flagged: Whether the p-value is below 0.05, or NaN.
        cause: Which score is strangest: 0 for novelty, 1 for inconsistency, 2 for size, 3 for
            misalignment and 4 for erasure.
    """

    metrics: dict[str, Float[Array, "*batch"]]
    p_value: Float[Array, "*batch"]
    flagged: Bool[Array, "*batch"]
    cause: Int[Array, "*batch"]

    @property
    def reasons(self) -> list[str]:
        """For each sample, why it is flagged and what to check. It is empty if it is not."""
        pairs = zip(np.ravel(self.p_value), np.ravel(self.cause), strict=True)
        return [
            "it has no estimate" if np.isnan(p) else REASONS[cause] * bool(p < THRESHOLD)
            for p, cause in pairs
        ]


def diagnose(
    model: Pair,
    y: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    result: Result | None = None,
    forward: Forward | None = None,
    deviation: ArrayLike | None = None,
) -> Diagnosis:
    """Say whether the estimate explains the data, and is like what the model was trained on.

    A flag means that the physics or the prior may not fit. No flag is no guarantee: a
    small detail that no example has can be lost unnoticed.

    Args:
        y: One sample or a batch. NaN means missing.
        mask: True where measured.
        deviation: Each entry's noise, as in `lsi`. By default that of ``result``, if it has one.
        result: What `lsi` gave for them, to save solving again.
        forward: For a size-free pair, the physics, as in `lsi`.

    Examples:
        >>> import numpy as np, pair_jax as pj
        >>> x = np.random.default_rng(0).normal(size=(200, 3))
        >>> model = pj.fit(x, pj.add_noise(x @ np.tri(3, 5, 1), 0.05), preset="linear")
        >>> bool(pj.diagnose(model, [20, 20, 20, 20, np.nan]).flagged)
        True
    """
    require_calibration(model)
    model = model if forward is None else model.with_physics(forward, y)
    observed, _ = observe_for(model, y, mask, deviation, model.acquisition)
    result, model = result and result_in_parts(model, result), model.in_parts
    if result is None:
        result = lsi(model, observed.values, observed.mask, deviation=observed.deviation)
    elif observed.single:
        result = jax.tree.map(lambda array: array[None], result)
    assert result is not None
    if len(result.x) != len(observed.values):
        raise ValueError("result must be what lsi gave for these data, in the latent space 'y'.")
    if observed.deviation is not None:
        result = result.replace(deviation=observed.deviation)
    trusted = _trusted(observed, result)
    known = nuisance_model(model, result.nuisance is not None)
    y = known.removed(result, observed.values, trusted) if known else observed.values
    metrics = model.calibration.metrics(model, result, y, trusted)
    verdict = judge(model, observed, result)
    return observed.as_given(verdict.replace(metrics=metrics | verdict.metrics))


def require_calibration(model: Pair) -> None:
    if not model.calibration:
        raise ValueError(
            f"This model is not calibrated. That takes fit, with {8 * FEWEST} examples or more and "
            "calibrate=True."
        )


def judge(model: Pair, observed: Observations, result: Result) -> Diagnosis:
    """The p-value of a batch, without the metrics that cost another pass through the networks."""
    trusted = _trusted(observed, result)
    result, y = as_trained(model, result, observed.values, trusted)
    scores, p_value, cause = model.calibration.judge(model, result, y, trusted)
    flagged = ~(namespace(p_value).asarray(p_value) >= THRESHOLD)
    return Diagnosis(scores, p_value, jax.device_put(flagged), cause)


def _trusted(observed: Observations, result: Result) -> Masks:
    return observed.mask if result.distrusted is None else observed.mask & ~result.distrusted
