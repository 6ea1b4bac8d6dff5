"""Completing data by the training data's Gaussian conditional, and by a pair where that is better.

The pair's ``params`` have the data's ``factors``, and its own shares in the ``completion``. Those
depend on how much doubt the conditional leaves in an entry.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from pair_jax.core.pair import Pair
from pair_jax.core.solver import Rows
from pair_jax.inference.lsi import lsi
from pair_jax.learning.factors import FactorModel, Flat, Information
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import (
    Data,
    Masks,
    at_full_precision,
    flatten,
    matmul,
    root_mean_square,
)
from pair_jax.numerics.batching import in_batches

KNOTS = np.arange(-2.0, 4.0)
"""Of the shares: log10 of the conditional's variance in an entry, over that of its noise.

They reach from entries that the others all but fix, to those of which they say nothing.
"""
OWN = np.ones((2, len(KNOTS)))
"""The shares that leave the pair's own estimate as it is."""
_TIES = 0.01  # of a knot's mean evidence: too weak to move a share that the gaps decide
_MOST_GAPS = 2**20  # rows of the fit of the shares, which bounds its memory
_TEMPERS = [2.0**power for power in range(20)]  # times the noise's variance in training
_DOUBT = 8.0  # in −2 log likelihood: what any temper but 1 must gain
_TRIALS, _FIRST_MASK = 128, 5000  # past the masks of training

_Parts = tuple[Flat, tuple[Flat, Flat], Flat]


class Conditional(NamedTuple):
    """Warped data, each entry's inverse variance, and what those entries tell of the factors."""

    warped: Flat
    weights: Flat
    known: Information

    @classmethod
    def of(cls, factors: FactorModel, y: Data | Flat, weights: Flat) -> "Conditional":
        known = jax.lax.map(factors.information, weights)
        return cls(factors.warp(flatten(y)), weights, known)

    def tempered(self, factors: FactorModel) -> "Conditional":
        """With as much more noise as makes the evidence most probable, at any size of the signal.

        Model error looks like data, so that it shows among the weak factors and in no residual.
        """
        residual = jnp.where(self.weights > 0, self.warped - factors.mean, 0)
        evidence = factors.evidence(residual, self.weights, self.known)[:, None]
        powers, tempers = self.known.powers[:, None], jnp.asarray(_TEMPERS, residual.dtype)
        is_seen = powers > jnp.maximum(0.01, 1e-6 * powers.max(axis=-1, keepdims=True))
        variances = jnp.where(is_seen, powers + tempers[:, None], 1)
        squares = jnp.sum(is_seen * evidence**2 / (powers * variances + 1e-9), axis=-1)
        costs = is_seen.sum(axis=-1) * jnp.log(squares + 1e-30) + jnp.log(variances).sum(axis=-1)
        # Among a few factors, chance alone would favour some other temper.
        temper = tempers[jnp.argmin(costs + _DOUBT * (tempers > 1), axis=1), None]
        known = self.known._replace(powers=self.known.powers / temper)
        return Conditional(self.warped, self.weights / temper, known)

    def completed(self, factors: FactorModel, around: Flat | None = None) -> Flat:
        """The Gaussian conditional, about the usual data or ``around`` others. All are warped."""
        mean = factors.mean if around is None else around
        residual = jnp.where(self.weights > 0, self.warped - mean, 0)
        return mean + factors.explained(residual, self.weights, self.known)

    def doubt(self, factors: FactorModel) -> Flat:
        """In each entry, on the scale of `KNOTS`."""

        def variance(known: Information) -> Flat:
            return matmul(1 / (known.powers + 1), matmul(known.directions.T, factors.axes) ** 2)

        return jnp.log10(jax.lax.map(variance, self.known) / factors.variance + 1e-30)


def stated_variance(model: Pair, rows: Rows) -> Flat | None:
    """Of the noise in the warped data, if the user gave it. The rows' values are normalised."""
    scaling, factors = model.data_scaling, model.params.factors
    y = jnp.where(flatten(rows.mask), flatten(rows.values), factors.warp.undo(factors.mean))
    if rows.deviation is not None:
        return (flatten(rows.deviation) / scaling.scale * factors.warp.slope(y)) ** 2
    if rows.level is None:
        return None
    size = root_mean_square(y + scaling.shift / scaling.scale)
    return ((rows.level * size)[:, None] * factors.warp.slope(y)) ** 2


def conditional(model: Pair, rows: Rows, strength: Flat | float = 1.0) -> Conditional:
    """With the noise of training, or the stated one if that is more, times the prior's strength."""
    variance, stated = model.params.factors.variance, stated_variance(model, rows)
    variance = variance if stated is None else jnp.maximum(variance, stated)
    return Conditional.of(
        model.params.factors, rows.values, flatten(rows.mask) / variance / strength
    )


def blended(model: Pair, given: Conditional, learned: Flat) -> Data:
    """Completed data in the user's units, from the pair's own normalised estimate of them."""
    y, changes, doubt = _parts(model.params.factors, given, learned)
    for change, shares in zip(changes, model.params.completion, strict=True):
        y += jnp.interp(doubt, KNOTS, shares) * change
    return model.data_scaling.restore(y).reshape(-1, *model.data_shape)


def _parts(factors: FactorModel, given: Conditional, learned: Flat) -> _Parts:
    """The conditional about ``learned`` lies on the way: it mends what that misses in the data."""
    centres = None, factors.warp(learned)
    gaussian, mended = (factors.warp.undo(given.completed(factors, one)) for one in centres)
    return gaussian, (mended - gaussian, learned - mended), given.doubt(factors)


def with_shares(pair: Pair, task: Task) -> tuple[Pair, float]:
    """With those that fill held examples' gaps best, and their error over the pair's own."""
    y = task.held.sample(_TRIALS).pairs()[1]
    y = y[np.arange(_TRIALS) % len(y)]
    masks = np.stack([task.mask(_FIRST_MASK + index) for index in range(_TRIALS)])
    pair = _sharing(pair, OWN)
    learned, truth = (
        flatten(np.asarray(pair.data_scaling.normalise(values)))
        for values in (lsi(pair, y, masks, check=False).y, y)
    )
    gaps = ~flatten(masks) & np.isfinite(learned)
    parts = in_batches(functools.partial(_tried, pair.params.factors), truth, gaps, learned)
    gaps &= task.training.rng().random(gaps.shape, np.float32) * gaps.sum() < _MOST_GAPS
    gaussian, changes, doubt = jax.tree.map(lambda part: np.asarray(part)[gaps], parts)
    each = np.eye(len(KNOTS))
    design = np.stack([np.interp(doubt, KNOTS, one) * step for step in changes for one in each], 1)
    # Each gap counts by its error over the conditional's, or wide gaps would decide for all.
    weights = (1 + 10 ** doubt.clip(max=KNOTS[-1])) ** -0.5
    design, wanted = weights[:, None] * design, weights * (truth[gaps] - gaussian)
    # A knot that no gap reached takes its neighbours' shares.
    ties = np.kron(np.eye(len(changes)), np.diff(each, axis=0))
    ties *= _TIES * np.linalg.norm(design, axis=0).mean() + 1e-12
    problem = np.concatenate([design, ties]), np.pad(wanted, (0, len(ties)))
    shares = scipy.optimize.lsq_linear(*problem, bounds=(0, 1), method="bvls").x
    best, own = (np.linalg.norm(design @ some - wanted) for some in (shares, OWN.ravel()))
    return _sharing(pair, shares.reshape(OWN.shape)), float(best / (own + 1e-30))


@jax.jit
@at_full_precision
def _tried(factors: FactorModel, y: Flat, gaps: Masks, learned: Flat) -> _Parts:
    given = Conditional.of(factors, y, ~gaps / factors.variance)
    return _parts(factors, given.tempered(factors), learned)


def _sharing(pair: Pair, shares: np.ndarray) -> Pair:
    return pair.replace(params=pair.params.replace(completion=jnp.asarray(shares, pair.dtype)))
