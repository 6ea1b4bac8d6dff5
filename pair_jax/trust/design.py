"""What to measure: the angles or receivers that leave the least expected error."""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from pair_jax.core.pair import Pair
from pair_jax.inference.direct import data_decoder
from pair_jax.inference.lsi import lsi
from pair_jax.numerics.arrays import Array, flatten, root_mean_square
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.linalg import leading_eigenpairs, spd_inverse
from pair_jax.progress import progress_bar
from pair_jax.trust.diagnostics import require_calibration

_MOST_DIRECTIONS = 768
_MOST_RANK = 128  # of what one slice says about the latent
_MOST_EXCHANGED = 32
_EVEN_PHASES = (0.0, 0.25, 0.5, 0.75)


def design(
    model: Pair,
    keep: int,
    *,
    allowed: Sequence[int] | None = None,
    measured: Sequence[int] = (),
    axis: int | None = None,
    progress: bool = False,
) -> Int[np.ndarray, " keep"]:
    """The indices of the ``keep`` slices of the data that are best to measure, in order.

    The pair is linearised about its mean latent, where the expected squared error in Z_X has a
    closed form (an A-optimal design). Slices are added greedily, then exchanged one by one. These
    choices and evenly spaced ones then reconstruct the model's calibration examples, and the one
    with the least true error wins.

    Args:
        allowed: The slices to choose from. By default, all.
        measured: Slices that are measured already. They are not returned.
        axis: The axis of one sample's data that the indices count along. By default the one that
            had the gaps in training: angles for CT, and receivers for seismic.

    Examples:
        >>> import pair_jax as pj
        >>> x = np.random.default_rng(0).normal(size=(200, 3))
        >>> model = pj.fit(x, pj.add_noise(x @ np.eye(3, 5, 1), 0.05), preset="linear")
        >>> pj.design(model, 3).tolist()
        [1, 2, 3]
    """
    require_calibration(model)
    axis = model.calibration.gap_axis if axis is None else axis
    axis = np.lib.array_utils.normalize_axis_index(
        -1 if axis is None else axis, len(model.data_shape)
    )
    length, model = model.data_shape[axis], model.in_parts
    given = _indices("measured", measured, length)
    free = np.setdiff1d(
        _indices("allowed", range(length) if allowed is None else allowed, length), given
    )
    if not isinstance(keep, int | np.integer) or not 1 <= keep <= len(free):
        raise ValueError(f"keep must be from 1 to the {len(free)} that are free, got {keep!r}.")
    if keep == len(free):
        return free
    choices: list[list[int] | np.ndarray] = [
        *_optimised(_Posterior(model, axis), keep, free, given),
        *_even(keep, free),
    ]
    candidates = np.unique(np.sort(np.stack(choices), axis=1), axis=0)
    x, y = model.calibration.kept_pairs()
    errors = []
    with progress_bar("Trying designs", len(candidates), show=progress) as advance:
        for chosen in candidates:
            mask = np.isin(np.arange(length), [*chosen, *given])
            found = lsi(model, y, mask.reshape(-1, *[1] * (y.ndim - 2 - axis)), check=False)
            sizes = root_mean_square(x)
            errors.append(np.nanmean(root_mean_square(found.x - x)[sizes > 0] / sizes[sizes > 0]))
            advance()
    return candidates[np.argmin(errors)]


def _indices(name: str, values: Sequence[int], length: int) -> np.ndarray:
    array = np.asarray(values)
    if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= length):
        raise ValueError(f"{name} must list indices from 0 to {length - 1}.")
    return np.unique(array).astype(int)


def _even(keep: int, free: np.ndarray) -> Iterator[np.ndarray]:
    yield free[np.round(np.linspace(0, len(free) - 1, keep)).astype(int)]
    for phase in _EVEN_PHASES:
        yield free[((np.arange(keep) + phase) * len(free) / keep).astype(int)]


def _optimised(
    posterior: "_Posterior", keep: int, free: np.ndarray, given: np.ndarray
) -> Iterator[list[int]]:
    chosen: list[int] = []

    def add_best() -> None:
        rest = np.setdiff1d(free, chosen)
        chosen.append(int(rest[np.argmax(posterior.gains()[rest])]))
        posterior.update(chosen[-1], 1)

    for index in given:
        posterior.update(index, 1)
    for _ in range(keep):
        add_best()
    yield list(chosen)
    for _ in range(min(2 * keep, _MOST_EXCHANGED)):
        posterior.update(chosen.pop(0), -1)
        add_best()
    yield chosen


class _Posterior:
    """The covariance ``Σ`` of a whitened latent, kept as ``J Σ`` and ``J Σ L`` for each ``J``.

    ``J`` is a slice of the Jacobian, and ``‖Lᵀ u‖²`` the squared error in Z_X of a latent ``u``.
    """

    def __init__(self, model: Pair, axis: int) -> None:
        covariance = spd_inverse(np.asarray(model.prior("y").precision))
        variances, directions = leading_eigenpairs(covariance, _MOST_DIRECTIONS)
        steps = directions * np.sqrt(variances)[:, None]
        data, unknown = map(np.asarray, in_batches(functools.partial(_tangents, model), steps))
        # A floor on the noise keeps the exchanges stable for noise-free data.
        deviation = np.sqrt(max(float(model.noise_variance), 1e-4))
        slices = [_compressed(flatten(part).T) for part in np.moveaxis(data, axis + 1, 0)]
        self.slices = np.stack(slices).astype(float) / deviation
        weights, axes = leading_eigenpairs((unknown @ unknown.T).astype(float), len(steps))
        self.seen, self.scored = self.slices.copy(), self.slices @ (axes.T * np.sqrt(weights))

    def gains(self) -> np.ndarray:
        """By how much each slice would lower the expected squared error."""
        surprise = np.eye(self.slices.shape[1]) + self.seen @ self.slices.swapaxes(1, 2)
        effect = self.scored @ self.scored.swapaxes(1, 2)
        return np.trace(np.linalg.solve(surprise, effect), axis1=1, axis2=2)

    def update(self, index: int, sign: int) -> None:
        """Measure a slice or, with a ``sign`` of −1, forget it (Woodbury's identity)."""
        row, seen = self.slices[index], self.seen.reshape(-1, self.seen.shape[2])
        step = (seen @ row.T) @ np.linalg.inv(sign * np.eye(len(row)) + self.seen[index] @ row.T)
        self.scored -= (step @ self.scored[index]).reshape(self.scored.shape)
        seen -= step @ self.seen[index]


def _compressed(rows: np.ndarray) -> np.ndarray:
    """At most `_MOST_RANK` rows with nearly the same Gram matrix."""
    if len(rows) <= _MOST_RANK:
        return rows
    values, axes = np.linalg.eigh(rows.T @ rows)
    return (axes * np.sqrt(np.maximum(values, 0))).T[-_MOST_RANK:]


@jax.jit
def _tangents(model: Pair, steps: Array) -> tuple[Array, Array]:
    def both(z: Array) -> tuple[Array, Array]:
        return data_decoder(model, "y")(z), model.latent_inverse(z)

    return jax.jvp(both, (jnp.broadcast_to(model.prior("y").mean, steps.shape),), (steps,))[1]
