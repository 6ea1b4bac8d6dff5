"""TV at its best: the weight tuned against the truth, which no user could do."""

from collections.abc import Callable, Mapping

import numpy as np

from pair_jax.core.observations import observe
from pair_jax.ct.projector import Projector
from pair_jax.ct.tv import tv
from pair_jax.ct.tv_weight import weight_from_noise
from pair_jax.numerics.arrays import root_mean_square

_LOG_FACTORS = np.log(2) * np.array([-2.5, -1.5, -0.5, 0.5, 1.5])  # around the automatic weight


def tuned_tv(
    projector: Projector,
    sets: Mapping[str, tuple[np.ndarray, np.ndarray]],
    mask: np.ndarray,
    *,
    tuning_images: int = 12,
    deviation: Callable[[np.ndarray], np.ndarray] | None = None,
    tolerance: float = 1e-4,
) -> dict[str, tuple[np.ndarray, float]]:
    """For each set of images and sinograms: TV's estimates, and the weight that gave them.

    The weight minimises the mean relative error of ``tuning_images`` spread over the set.
    ``deviation`` gives the noise of each entry of some sinograms, for weighted TV.
    """

    def solve_all(problems: list[tuple[np.ndarray, np.ndarray, float]]) -> list[np.ndarray]:
        y = np.concatenate([y for y, _, _ in problems])
        masks = np.concatenate([np.broadcast_to(mask, y.shape) for y, mask, _ in problems])
        weights = np.concatenate([np.full(len(y), weight) for y, _, weight in problems])
        noise = deviation(y) if deviation else None
        x = tv(projector, y, masks, weight=weights, deviation=noise, tolerance=tolerance)
        return np.split(np.asarray(x), np.cumsum([len(y) for y, _, _ in problems])[:-1])

    subsets = {}
    for name, (x, y) in sets.items():
        chosen = np.linspace(0, len(x) - 1, min(tuning_images, len(x))).astype(int)
        observed = observe(y[chosen], _rows(mask, chosen), y.shape[1:], np.float32)
        exactness = observed.mask / deviation(y[chosen]) ** 2 if deviation else None
        weights = np.mean(weight_from_noise(projector, observed, exactness)) * np.exp(_LOG_FACTORS)
        subsets[name] = (x[chosen], y[chosen]), observed, weights
    # One call for every set and weight, so that they share a factorisation.
    trials = solve_all(
        [(y, np.asarray(o.mask), w) for (_, y), o, weights in subsets.values() for w in weights]
    )
    best = {}
    for index, (name, ((x, _), _, weights)) in enumerate(subsets.items()):
        own = trials[index * len(weights) :][: len(weights)]
        errors = [np.mean(root_mean_square(trial - x) / root_mean_square(x)) for trial in own]
        best[name] = _lowest_point(weights, errors)
    estimates = solve_all([(y, mask, best[name]) for name, (_, y) in sets.items()])
    return {name: (x, best[name]) for name, x in zip(sets, estimates, strict=True)}


def _rows(mask: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return mask[chosen] if mask.ndim == 3 else mask


def _lowest_point(weights: np.ndarray, errors: list[float]) -> float:
    """The vertex of the parabola through the least error and its neighbours."""
    middle = int(np.clip(np.argmin(errors), 1, len(errors) - 2))
    around = slice(middle - 1, middle + 2)
    logs = np.log(weights[around])
    bend, slope, _ = np.polyfit(logs - logs[1], errors[around], 2)
    if not bend > 0:
        return float(weights[np.argmin(errors)])
    return float(weights[middle] * np.exp(np.clip(-slope / (2 * bend), -1, 1)))
