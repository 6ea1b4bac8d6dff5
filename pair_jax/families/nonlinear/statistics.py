"""What the nonlinear pair takes from its examples in closed form, or chooses on those set aside."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from pair_jax.core.observations import observe
from pair_jax.core.pair import Pair
from pair_jax.core.solver import Options
from pair_jax.families.nonlinear.params import Coordinates
from pair_jax.families.nonlinear.solver import PosteriorSolver, answers
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import flatten
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.linalg import principal_axes

_Rows = Float[np.ndarray, "rows entries"]
_MOST_DIRECTIONS = 16
_TEMPERS = (1, 2, 4, 8)
_TRIALS, _KNOTS = 256, 3
_FIRST_MASK = 5000  # past those of training


def coordinates(values: _Rows, few: int, most: int, *, whiten: bool) -> Coordinates:
    """The entries themselves if they are ``few``, and otherwise the ``most`` principal axes."""
    mean, scale = values.mean(axis=0), values.std(axis=0)
    if values.shape[1] <= few:
        return Coordinates.on_device(values.dtype, mean=mean, scale=scale + 1e-6 * scale.max())
    variances, axes = principal_axes((values - mean)[:: -(-len(values) // 4096)], most)
    kept = variances > 1e-7 * variances[0]
    lengths = np.sqrt(variances if whiten else np.full_like(variances, variances[kept].mean()))
    axes = (lengths[:, None] * axes)[kept]
    return Coordinates.on_device(values.dtype, mean=mean, scale=np.ones_like(mean), axes=axes)


def residual_model(residuals: _Rows) -> tuple[_Rows, Float[np.ndarray, " entries"]]:
    """The directions that residuals share by more than chance, and each entry's own variance."""
    count, entries = residuals.shape
    total = np.mean(residuals**2, axis=0)
    total += total.mean() * (4 / count + 1e-6)
    variances, axes = principal_axes(residuals / total**0.5, min(_MOST_DIRECTIONS, entries // 2))
    # The edge of Marchenko and Pastur's law for white residuals.
    kept = variances > 1.1 * (1 + np.sqrt(entries / count)) ** 2
    shared = np.sqrt(variances[kept, None] - 0.5) * axes[kept]
    own = np.maximum(1 - np.sum(shared**2, axis=0), 0.05)
    if not len(shared):  # an array with no rows could not be saved
        shared = np.zeros((1, entries))
    return (shared * total**0.5).astype(total.dtype), (own * total).astype(total.dtype)


def with_trust(pair: Pair, task: Task) -> Pair:
    """With the temper, and LSI's share in the answer, that do best on the examples set aside."""
    x, y = task.held.pairs(np.arange(_TRIALS) % len(task.held))
    masks = np.stack([task.mask(_FIRST_MASK + index) for index in range(_TRIALS)])
    rows = pair.rows(observe(y, masks, pair.data_shape, pair.dtype))
    truth = flatten(np.asarray(pair.unknown_scaling.normalise(x)))
    options = Options(
        space="y",
        solver="posterior",
        iterations=pair.architecture.iterations,
        batching="vmap",
        regulariser_z=None,
        regulariser_x=None,
        robust=False,
    )
    best, least = pair, np.inf
    for temper in _TEMPERS:
        tempered = _with_search(pair, temper=temper)
        solver = PosteriorSolver(tempered, options, pair.noise_variance)
        found = in_batches(functools.partial(answers, solver), rows)
        searched, proposed = (flatten(np.asarray(array)) - truth for array in found[:2])
        trust, error = _shares(np.nan_to_num(searched), proposed, np.asarray(found.log_spread))
        if error >= least:
            break
        best, least = _with_search(tempered, trust=trust), error
    return best


def _with_search(pair: Pair, **values: ArrayLike) -> Pair:
    arrays = {name: jnp.asarray(value, pair.dtype) for name, value in values.items()}
    return pair.replace(params=pair.params.replace(search=pair.params.search.replace(**arrays)))


def _shares(searched: _Rows, proposed: _Rows, spread: np.ndarray) -> tuple[np.ndarray, float]:
    """From both errors: the best share in each band of the spread, and the log error left."""
    shares, trust, total = np.linspace(0, 1, 11), [], 0.0
    for band in np.array_split(np.argsort(spread), _KNOTS):
        mixed = (proposed[band] + share * (searched - proposed)[band] for share in shares)
        errors = [np.linalg.norm(error, axis=1).mean() for error in mixed]
        trust.append((np.median(spread[band]), shares[np.argmin(errors)]))
        total += np.log(min(errors) + 1e-30)
    return np.transpose(trust), total
