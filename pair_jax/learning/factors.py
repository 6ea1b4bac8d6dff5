"""A factor model of the data: a Gaussian that fills any gaps, after a monotone transform."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pair_jax.numerics.arrays import AnyArray, Mask, Scalar, matmul
from pair_jax.numerics.linalg import principal_axes
from pair_jax.numerics.record import Record

Flat = Float[AnyArray, "batch entries"]
_Rows = Float[np.ndarray, "rows entries"]

_KNEES = (0.001, 0.03, 0.3, 0.7)  # as quantiles of the data's magnitude
_WORTH_WARPING = 0.05  # in the log density of an entry
_TRIED = 2048, 512, 64  # examples, entries and factors, on which the knees are compared
_FACTORS = 256  # each sample solves an eigenproblem of this size
_FEW_ENTRIES = 4  # for each factor
_MOST_EXAMPLES, _MOST_IF_LONG = 8192, 3072


class Warp(Record):
    """``asinh(y / knee)``: linear below the knee, and a logarithm of either sign above it."""

    knee: Scalar | None = None

    def __call__(self, y: AnyArray) -> Array:
        return jnp.asarray(y) if self.knee is None else jnp.arcsinh(y / self.knee)

    def undo(self, warped: AnyArray) -> Array:
        if self.knee is None:
            return jnp.asarray(warped)
        return self.knee * jnp.sinh(jnp.clip(warped, -60, 60))

    def slope(self, y: AnyArray) -> Array:
        return jnp.ones_like(y) if self.knee is None else 1 / jnp.hypot(y, self.knee)


class Information(NamedTuple):
    """What some entries tell: directions among the factors, as columns, and the power of each."""

    directions: Float[Array, "*batch factors factors"]
    powers: Float[Array, "*batch factors"]


class FactorModel(Record):
    """Warped data as ``mean + u @ axes``, for standard normal ``u``, and independent noise."""

    knee: Scalar | None = None
    mean: Float[Array, " entries"]
    axes: Float[Array, "factors entries"]
    variance: Float[Array, " entries"]

    @property
    def warp(self) -> Warp:
        return Warp(knee=self.knee)

    def information(self, weights: Float[AnyArray, " entries"]) -> Information:
        """For each entry's inverse variance, which is 0 in a gap."""
        powers, directions = jnp.linalg.eigh(matmul(self.axes * weights, self.axes.T))
        return Information(directions, jnp.maximum(powers, 0))

    def evidence(
        self, residual: Flat, weights: Flat, known: Information
    ) -> Float[Array, "batch factors"]:
        """Along the known directions. Over ``powers + 1``, it is the factors' posterior mean."""
        return jnp.einsum("bi,bij->bj", matmul(residual * weights, self.axes.T), known.directions)

    def explained(self, residual: Flat, weights: Flat, known: Information) -> Flat:
        """The Gaussian conditional of all entries, less their mean."""
        along = self.evidence(residual, weights, known) / (known.powers + 1)
        return matmul(jnp.einsum("bj,bij->bi", along, known.directions), self.axes)

    def filled(self, warped: Float[Array, " entries"], mask: Mask) -> Float[Array, " entries"]:
        """One sample's Gaussian conditional, which alone needs no eigenproblem."""
        weighted = self.axes * (mask / self.variance)
        precision = matmul(weighted, self.axes.T) + jnp.eye(len(weighted), dtype=weighted.dtype)
        factors = jnp.linalg.solve(precision, matmul(weighted, warped - self.mean))
        return self.mean + matmul(factors, self.axes)


def fit_warp(y: _Rows, held: _Rows) -> Warp:
    """The one under which a factor model finds the ``held`` data most probable."""
    count, entries, factors = _TRIED
    y = y[:: -(-len(y) // count)]
    varying = np.flatnonzero(np.ptp(y, axis=0))
    chosen = np.random.default_rng(0).permutation(varying)[:entries]
    y, held = y[:, chosen].astype(float), held[:, chosen].astype(float)
    sizes = np.abs(y[y != 0])

    def density(knee: float | None) -> float:
        known, new = (v if knee is None else np.arcsinh(v / knee) for v in (y, held))
        mean, axes, variance = _analysed(known, new, min(factors, -(-len(chosen) // 2)))
        covariance, new = axes.T @ axes + np.diag(variance), new - mean
        squares = np.sum(new.T * np.linalg.solve(covariance, new.T), axis=0).mean()
        # An exact zero is no small number, and must not reward a small knee.
        at = np.where(held == 0, np.median(sizes), held)
        stretch = 0 if knee is None else -np.log(np.hypot(at, knee)).mean()
        return float(stretch - (squares + np.linalg.slogdet(covariance)[1]) / (2 * len(chosen)))

    knees = {density(knee): knee for knee in np.quantile(sizes, _KNEES)}
    is_worth = max(knees) > density(None) + _WORTH_WARPING
    return Warp.on_device(float, knee=knees[max(knees)] if is_worth else None)


def fit_factors(y: _Rows, held: _Rows, warp: Warp, count: int = _FACTORS) -> FactorModel:
    """With up to ``count`` factors. The ``held`` data give the noise's level."""
    most = _MOST_EXAMPLES if y.shape[1] <= _MOST_IF_LONG else _MOST_IF_LONG
    known, new = (np.asarray(warp(v), float) for v in (y[:: -(-len(y) // most)], held))
    mean, axes, variance = _analysed(known, new, count)
    return FactorModel.on_device(y.dtype, knee=warp.knee, mean=mean, axes=axes, variance=variance)


def _analysed(y: _Rows, held: _Rows, count: int) -> tuple[np.ndarray, _Rows, np.ndarray]:
    """Principal axes of the data over their noise, which is found in turn from what they leave."""
    mean = y.mean(axis=0)
    y, held, total = y - mean, held - mean, y.var(axis=0)
    floor, count = (
        1e-5 * total + 1e-9 * total.mean(),
        max(min(count, len(y) // 2, len(mean) - 1), 1),
    )
    variance = total + floor
    if len(mean) <= _FEW_ENTRIES * count:
        # So many factors would take up the noise of the entries that hold little else. What the
        # other entries cannot predict is a closer start (Guttman, 1953).
        variance = 1 / np.diag(np.linalg.inv(y.T @ y / len(y) + np.diag(floor)))
    # With nearly as many factors as entries, what is left would not tell the entries apart.
    for factors in (min(count, -(-len(mean) // 2)),) * 2 + (count,):
        scale = np.sqrt(variance)
        powers, axes = principal_axes(y / scale, factors)
        left, new = (
            np.mean((v - v @ axes.T @ axes) ** 2, axis=0) for v in (y / scale, held / scale)
        )
        room = np.maximum(1 - np.sum(axes**2, axis=0), 0)
        level = new.sum() / max(room.sum(), 1)
        shape = (left * new.sum() / (left.sum() + 1e-300) + 0.05 * level) / (room + 0.05)
        variance = variance * (shape if 2 * factors <= len(mean) + 1 else level) + floor
    lengths = np.sqrt(np.maximum(powers - level, 1e-3 * powers))
    return mean, lengths[:, None] * axes * scale, variance
