"""Three ways in which a sample can be unlike the training examples, and their joint p-value.

* Novelty: the estimate is far from every example.
* Inconsistency: the residual is not white, so no unknown explains the data.
* Size: the data or the estimate are of another magnitude, as with wrong units.

Each is compared with its values on examples set aside, after allowing for the mask and the noise.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.core.pair import Pair
from pair_jax.numerics.arrays import (
    Array,
    Codes,
    Data,
    HostUnknowns,
    Masks,
    PerSample,
    SameArray,
    Unknowns,
    flatten,
    matmul,
    root_mean_square,
)
from pair_jax.numerics.linalg import principal_axes
from pair_jax.numerics.record import Record

CAUSES = ("novelty", "inconsistency", "size")
THRESHOLD = 0.05
"""A sample with a lower p-value is flagged."""
_SHARES = np.array([0.8, 0.15, 0.05], np.float32)  # of the false alarms
_LEAST_DEVIATIONS = np.array([0.02, 0.05, 0.1], np.float32)
_COMPONENTS = 64
_NEIGHBOURS = 4


Scores = Float[Array, "batch causes"]
Conditions = Float[Array, "batch conditions"]


class Novelty(Record):
    """A summary of the normalised training unknowns: their weighted principal components."""

    mean: Float[Array, " entries"]
    weights: Float[Array, " entries"]
    basis: Float[Array, "components entries"]
    codes: Float[Array, "examples components"]


class Reference(Record):
    """How familiar examples' scores follow the conditions, and the ``excess`` that is left."""

    centre: Float[Array, " conditions"]
    slopes: Float[Array, "conditions causes"]
    range: Float[Array, "2 conditions"]
    deviations: Float[Array, " causes"]
    excess: Float[Array, "trials causes"]


def fit_novelty(x: HostUnknowns, dtype: np.dtype) -> Novelty:
    mean = flatten(x).mean(axis=0)
    centred = flatten(x) - mean
    # An entry that hardly ever varies says more when it does.
    variance = np.mean(centred**2, axis=0)
    weights = (variance + 0.05 * variance.mean()) ** -0.5
    centred *= weights
    basis = principal_axes(centred[:: -(-len(x) // 1024)], _COMPONENTS)[1]
    return Novelty.on_device(
        dtype, mean=mean, weights=weights, basis=basis, codes=centred @ basis.T
    )


@jax.jit
def scores(
    model: Pair, known: Novelty, x: Unknowns, completed: Data, y: Data, mask: Masks
) -> tuple[Scores, Conditions]:
    """The score of each cause, and the conditions that the scores are allowed for."""
    scale = model.data_scaling.scale
    centred = (flatten(model.unknown_scaling.normalise(x)) - known.mean) * known.weights
    codes = matmul(centred, known.basis.T)
    squares = jnp.sum(known.codes**2, axis=1) - 2 * matmul(codes, known.codes.T)
    nearest = -jax.lax.top_k(-squares, min(_NEIGHBOURS, len(known.codes)))[0].mean(axis=1)
    novelty = jnp.log(jnp.maximum(nearest + jnp.sum(centred**2, axis=1), 1e-6)) / 2

    share = jnp.maximum(flatten(mask).mean(axis=1, dtype=x.dtype), 1e-6)
    residual = jnp.where(mask, (completed - y) / scale, 0)
    energy = root_mean_square(residual) ** 2 / share
    white, floor = _white_variance(residual, mask, energy), 0.1 * model.noise_variance + 1e-4
    inconsistency = jnp.log((energy + floor) / (white + floor)) / 2

    peak = jnp.log(flatten(jnp.abs(x / model.unknown_scaling.scale)).max(axis=1) + 1e-6)
    size = jnp.log(root_mean_square(completed / scale) + 1e-6) + peak
    conditions = jnp.ones_like(share), jnp.log(share + 0.01), jnp.log(white + floor) / 2
    return jnp.stack([novelty, inconsistency, size / 2], axis=1), jnp.stack(conditions, axis=1)


def _white_variance(residual: Data, mask: Masks, energy: PerSample) -> PerSample:
    """Half the mean square of the steps between measured neighbours, along the smoothest axis."""
    for axis in range(1, residual.ndim):
        both = jnp.delete(mask, 0, axis) & jnp.delete(mask, -1, axis)
        pairs = flatten(both).sum(axis=1)
        steps = flatten(jnp.where(both, jnp.diff(residual, axis=axis), 0) ** 2).sum(axis=1)
        energy = jnp.where(pairs >= 64, jnp.minimum(energy, steps / (2 * pairs + 1e-6)), energy)
    return energy


def fit_reference(values: np.ndarray, conditions: np.ndarray, dtype: np.dtype) -> Reference:
    """From the `scores` of familiar examples."""
    centre = conditions.mean(axis=0) * [0, 1, 1]
    design = conditions - centre
    ridge = np.diag([0, 0.05, 0.05]) * len(values)  # conditions that never varied get no slope
    slopes = np.linalg.solve(design.T @ design + ridge, design.T @ values)
    # Wrong units also change the apparent noise, which must not excuse them.
    slopes[:, 2] = values[:, 2].mean(), 0, 0
    excess = _excess(values - design @ slopes, np)
    return Reference.on_device(
        dtype,
        centre=centre,
        slopes=slopes,
        range=np.stack([conditions.min(axis=0), conditions.max(axis=0)]),
        deviations=np.maximum(np.sqrt(np.mean(excess**2, axis=0)), _LEAST_DEVIATIONS),
        excess=excess,
    )


@jax.jit
def p_values(
    reference: Reference, values: Scores, conditions: Conditions
) -> tuple[PerSample, Codes]:
    """The share of familiar samples that look at least as strange, and the index of the cause."""
    excess, each = strangeness(reference, values, conditions)
    p_value = jnp.where(jnp.isnan(values).any(axis=1), jnp.nan, jnp.minimum(each.min(axis=1), 1))
    # Wrong units make everything strange, so size is named first. But an unfamiliar object is
    # often a little larger or smaller too, and then its units are not to blame.
    mild = (excess[:, 2] < np.log(2)) & (each[:, :2].min(axis=1) < THRESHOLD)
    return p_value, jnp.where((each[:, 2] < THRESHOLD) & ~mild, 2, each[:, :2].argmin(axis=1))


def strangeness(
    reference: Reference, values: Scores, conditions: Conditions
) -> tuple[Scores, Scores]:
    """How far each score is past the familiar ones, and its own p-value."""
    design = jnp.clip(conditions, *reference.range) - reference.centre
    excess = _excess(values - matmul(design, reference.slopes), jnp)
    observed = jnp.mean(reference.excess >= excess[:, None], axis=1)
    # A normal tail ranks what lies beyond every example.
    tail = jax.scipy.stats.norm.sf(excess / reference.deviations)
    return excess, jnp.maximum(observed, tail) / _SHARES


def _excess(residuals: SameArray, xp: ModuleType) -> SameArray:
    """Size is strange in either direction."""
    return xp.where(np.array([False, False, True]), xp.abs(residuals), residuals)
