"""How measurements differ from simulations: by a gain, a drift and a correlated error.

A few measurements show that difference. Each training example then gets its own draw of it, so that
any family learns to see past it.
"""

import dataclasses
import logging
from typing import Self

import numpy as np
from jaxtyping import Float

from pair_jax.learning.examples import Examples
from pair_jax.learning.factors import Warp, fit_warp
from pair_jax.numerics.arrays import Shape, flatten
from pair_jax.numerics.linalg import principal_axes

_Rows = Float[np.ndarray, "rows entries"]
_MOST_EXAMPLES, _MOST_AXES = 3072, 512
_SPREAD = 0.5  # of the log of the error's size, from one measurement to the next

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True)
class Discrepancy:
    """Among warped data.

    Attributes:
        usual: The simulations' mean. The gain multiplies what differs from it.
        drift: The change that scaling the usual data would make.
        weights: The gain less 1, and the drift, that each measurement had.
        errors: What those left of each, in the data's shape.
    """

    warp: Warp
    usual: Float[np.ndarray, " entries"]
    drift: Float[np.ndarray, " entries"]
    weights: Float[np.ndarray, "measurements 2"]
    errors: Float[np.ndarray, "measurements ..."]
    relative: float

    @classmethod
    def of(
        cls, examples: Examples, y: np.ndarray, x: np.ndarray | None, simulated: np.ndarray | None
    ) -> Self:
        """From measured ``y``, with NaN in its gaps, and if known its unknowns or simulations."""
        known_x, known = map(flatten, examples.sample(_MOST_EXAMPLES).pairs())
        warp = fit_warp(known[1::2], known[::2][:256])
        known, measured = (np.asarray(warp(flatten(v)), float) for v in (known, y))
        usual = known.mean(axis=0)
        plain = np.asarray(warp.undo(usual))
        drift = plain * np.asarray(warp.slope(plain), float)
        if simulated is not None:
            signals, rest = np.asarray(warp(flatten(simulated)), float) - usual, 0 * known[:1]
        elif x is not None:
            signals, rest = _regressed(known_x.astype(float), known - usual, flatten(x))
        else:
            signals, rest = np.zeros_like(measured), known - usual
        powers, axes = principal_axes(rest, min(_MOST_AXES, len(usual) // 2))
        fits = [
            _fitted(one - usual - signal, np.stack([signal, drift]), powers, axes)
            for one, signal in zip(measured, signals, strict=True)
        ]
        weights, errors = map(np.array, zip(*fits, strict=True))
        relative = float(np.sqrt(np.mean(errors**2) / np.nanmean((measured - usual) ** 2)))
        gain, shift = weights.mean(axis=0)
        _log.info(
            "The measurements differ by a gain of %.2f, a drift of %.1f%% and an error of %.1f%%.",
            *(1 + gain, 100 * shift, 100 * relative),
        )
        return cls(warp, usual, drift, weights, errors.reshape(y.shape), relative)

    def applied(self, y: np.ndarray, seed: int) -> np.ndarray:
        """Simulated data as if measured."""
        rng, count, out = np.random.default_rng([seed, 2]), len(self.errors), np.empty(y.shape, "f")
        roots = [_root(self.errors, axis) for axis in range(1, y.ndim)] if y.ndim > 2 else []
        centre, size = self.weights.mean(axis=0), np.sqrt(np.mean(self.errors**2))
        # Few measurements understate the spread, so their mean and the error's size count too.
        least = np.array([self.relative, size / (np.sqrt(np.mean(self.drift**2)) + size + 1e-30)])
        spread = np.sqrt(self.weights.var(axis=0) + (centre**2 + least**2) / count)
        for first in range(0, len(y), 256):
            clean = np.asarray(self.warp(flatten(np.asarray(y[first : first + 256], "f"))))
            gain, drift = (centre + spread * rng.standard_normal((len(clean), 2))).T[..., None]
            error = rng.standard_normal((len(clean), count)) @ flatten(self.errors) / count**0.5
            error += size * flatten(_coloured(rng, (len(clean), *y.shape[1:]), roots))
            error *= np.exp(_SPREAD * rng.standard_normal((len(clean), 1))) / 2**0.5
            found = self.warp.undo(clean + gain * (clean - self.usual) + drift * self.drift + error)
            out[first : first + 256] = np.reshape(found, (-1, *y.shape[1:]))
        return out


def _regressed(x: _Rows, y: _Rows, new: _Rows) -> tuple[_Rows, _Rows]:
    """A linear guess at the centred data of ``new`` unknowns, and what it leaves of ``y``."""
    mean = x.mean(axis=0)
    axes = principal_axes(x - mean, max(min(_MOST_AXES, len(x) // 8), 1))[1]
    slopes = axes.T @ np.linalg.lstsq((x - mean) @ axes.T, y)[0]
    return (new - mean) @ slopes, y - (x - mean) @ slopes


def _fitted(
    left: np.ndarray, terms: _Rows, powers: np.ndarray, axes: _Rows
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the ``terms`` in what is ``left``, and the error beside them.

    Along the ``axes``, some of it is the unknown's doing. The error is the rest, at the level that
    makes the whole most probable. In gaps it is 0.
    """
    seen, error = np.isfinite(left), np.zeros_like(left)
    left, terms = left[seen], terms[:, seen]
    _, sizes, basis = np.linalg.svd(np.sqrt(powers)[:, None] * axes[:, seen], full_matrices=False)

    def at(level: float) -> tuple[float, np.ndarray, np.ndarray]:
        def unexplained(values: np.ndarray) -> np.ndarray:
            return values - values @ basis.T * (sizes**2 / (sizes**2 + level)) @ basis

        # Neither weight is likely to pass a third, which matters if the data cannot tell.
        normal = unexplained(terms) @ terms.T + 9 * level * np.eye(2)
        weights = np.linalg.solve(normal, unexplained(terms) @ left)
        rest = left - weights @ terms
        # Model error looks like data, so its level shows along their axes and not beside them.
        cost = np.sum((rest @ basis.T) ** 2 / (sizes**2 + level) + np.log(sizes**2 + level))
        return cost, weights, unexplained(rest)

    whole = np.mean(left**2) + 1e-30
    beside = np.mean(at(1e-8 * whole)[2] ** 2) + 1e-8 * whole
    levels = np.geomspace(beside, whole if len(sizes) else beside, 24)
    _, weights, error[seen] = min(map(at, levels), key=lambda found: found[0])
    return weights, error / np.sqrt(seen.mean())


def _root(errors: np.ndarray, axis: int) -> np.ndarray:
    """Colours white noise as the errors are along one axis, and keeps its mean power."""
    rows = np.moveaxis(errors, axis, -1).reshape(-1, errors.shape[axis])
    values, vectors = np.linalg.eigh(rows.T @ rows)
    values = 0.98 * values.clip(0) / (values.mean() + 1e-300) + 0.02
    return vectors * np.sqrt(values) @ vectors.T


def _coloured(rng: np.random.Generator, shape: Shape, roots: list[np.ndarray]) -> np.ndarray:
    noise = rng.standard_normal(shape)
    for axis, root in enumerate(roots, start=1):
        noise = np.moveaxis(np.moveaxis(noise, axis, -1) @ root, -1, axis)
    return noise
