"""What the default pair does with samples that its network was not trained for.

Those have little noise, noise that varies, entries that are clipped, or values past the training
range. A first, ordinary solve shows which they are, and only they pay for the second. Its steps
are compiled one by one, so that requests of different kinds share most of them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pair_jax.core.pair import Pair
from pair_jax.core.result import Result, conclude, with_deviation
from pair_jax.core.solver import Rows, Trial
from pair_jax.families.hybrid.noise_probe import typical_deviation
from pair_jax.families.hybrid.polish import Entries, Images, Measured, State, background, brightness
from pair_jax.families.hybrid.solver import HybridSolver, even_deviation, evidence_of, family_of
from pair_jax.inference.solvers import Guess
from pair_jax.numerics.arrays import (
    Array,
    Data,
    Flags,
    Masks,
    PerSample,
    flatten,
    measured_mean,
    per_sample,
    root_mean_square,
)
from pair_jax.numerics.batching import if_any, in_batches, is_traced, repeated

_BATCH = 8
_CLEAN = 0.4  # of the usual noise level
_TOO_BRIGHT = 1.25  # times the ceiling
_FEWEST_TIES = 8


class _Chosen(NamedTuple):
    """Samples to solve again, the entries whose noise is wanted, and what the first solve found."""

    rows: Rows
    wanted: Masks
    bright: Flags
    distrusted: Masks | None


class ReweightingSolver(HybridSolver):
    """For a model that has a `Polish`."""

    @staticmethod
    def entry_weights(model: Pair, mask: Masks, deviation: Data) -> Data:
        """The polish weighs exactly, so the network need only be spared the worst entries."""
        deviation /= model.data_scaling.scale
        most = 3 * per_sample(typical_deviation(model, deviation, mask), mask)
        return jnp.where(deviation > most, (most / (deviation + 1e-12)) ** 2, mask)

    def run(self, rows: Rows) -> Result:
        return self._run(rows, rows.mask)

    def trial(self, rows: Rows, shown: Masks) -> Trial:
        trial = self.as_trial(rows, shown, self._run(rows.only(shown), rows.mask))
        return trial._replace(y=in_batches(_unless_clipped, trial.y, rows.values, rows.mask))

    def _run(self, rows: Rows, wanted: Masks) -> Result:
        if is_traced(self, rows):
            return in_batches(functools.partial(_both, self), rows, wanted)
        first, again, bright = in_batches(functools.partial(_first, self), rows)
        if not (chosen := np.flatnonzero(again)).size:
            return first
        # Repeats fill the last batch, so that only two shapes are ever compiled.
        size = 1 if len(chosen) == 1 else _BATCH
        filled = np.resize(chosen, -(-len(chosen) // size) * size)
        some = jax.tree.map(
            lambda a: np.asarray(a)[filled], _Chosen(rows, wanted, bright, first.distrusted)
        )
        second = in_batches(functools.partial(_second, self), some, size=size)

        def merged(old: Array, new: Array) -> Array:
            array = np.array(old)
            array[chosen] = np.asarray(new)[: len(chosen)]
            return jax.device_put(array)

        return jax.tree.map(merged, _with_even_deviation(self.model, first, wanted), second)


@jax.jit
def _both(solver: ReweightingSolver, rows: Rows, wanted: Masks) -> Result:
    first, again, bright = _first(solver, rows)

    def redone(first: Result) -> Result:
        return _second(solver, _Chosen(rows, wanted, bright, first.distrusted))

    return if_any(again, redone, _with_even_deviation(solver.model, first, wanted))


@jax.jit
def _first(solver: ReweightingSolver, rows: Rows) -> tuple[Result, Flags, Flags]:
    """The ordinary result, which samples need more, and which of them are too bright."""
    model = solver.model
    result, scale = solver.solve(rows), model.data_scaling.scale
    mask = rows.mask if result.distrusted is None else rows.mask & ~result.distrusted
    is_usable, ceiling = flatten(mask).any(axis=1), model.params.polish.ceiling
    linear = family_of(model).linear_estimate(model.params, result.z)
    peak = flatten(jnp.maximum(linear, model.unknown_scaling.normalise(result.x))).max(axis=1)
    bright = is_usable & ~(jnp.maximum(peak / ceiling, _gain(model, linear)) < _TOO_BRIGHT)
    # A factor is on the noise that the trial ended with, so it must not change the way there.
    level = result.noise if rows.factor is None else result.noise / rows.factor
    variance = (level * root_mean_square(result.y / scale)) ** 2
    usual = jnp.sqrt(model.noise_variance) / model.data_scaling.size
    again = bright | (level < _CLEAN * usual)
    if rows.deviation is not None:
        stated, mask_of_each = flatten(rows.deviation), flatten(mask)
        again |= (mask_of_each & (stated < stated.max(axis=1, keepdims=True))).any(axis=1)
    # The probes lean on the quietest entries, so a larger residual means uneven noise.
    chance = 9 / jnp.sqrt(flatten(mask).sum(axis=1) + 1)
    left = measured_mean(((rows.values - result.y) / scale) ** 2, mask)
    again |= (left > (1.25 + chance) * variance) & (rows.level is None and rows.deviation is None)
    again |= flatten(_ties(rows.values, mask) | _ties(-rows.values, mask)).any(axis=1)
    return result, again & is_usable, bright


def _second(solver: ReweightingSolver, chosen: _Chosen) -> Result:
    bright, distrusted = chosen.bright, chosen.distrusted
    rows, measured, guess, start, gain = _begin(solver, chosen.rows, distrusted, bright)

    def once(state: State) -> State:
        state = if_any(bright, measured.alone, state)
        centre = _with_network(solver, rows, measured, state, bright)
        return measured.polished(state._replace(x=centre))

    # Twice, as the first pass also finds out what is noise.
    state = repeated(2, once, start)
    return _conclude(solver.model, rows, chosen.wanted, guess, state, gain, distrusted)


@jax.jit
def _begin(
    solver: ReweightingSolver, rows: Rows, distrusted: Masks | None, bright: Flags
) -> tuple[Rows, Measured, Guess, State, PerSample]:
    """The trusted rows in normalised units, and what the linear solve makes of them.

    The data and the estimate of a sample that is too bright all over are divided by a gain.
    """
    model, params = solver.model, solver.model.params
    mask = rows.mask if distrusted is None else rows.mask & ~distrusted
    values = model.data_scaling.normalise(jnp.where(mask, rows.values, 0))
    rows, y = rows._replace(values=values, mask=mask), flatten(values)
    empty = background(params.floor)
    air = params.project(empty - params.unknown_mean[None]) + params.data_mean
    # Data that are cut off at the level of air are merely clean there.
    low = flatten(_ties(-values, mask)) & (y - air > params.probes.range[0] / 4)
    low &= params.floor == empty
    clipped = flatten(_ties(values, mask)).astype(y.dtype) - low
    guess = solver.guess(rows._replace(values=jnp.where(low, air, y).reshape(mask.shape)))
    assert guess.deviation is not None
    x = family_of(model).linear_estimate(params, guess.z)
    gain = jnp.where(bright, _gain(model, x), 1)
    x, y = empty + (x - empty) / per_sample(gain, x), air + (y - air) / gain[:, None]
    is_known = rows.deviation is not None or rows.level is not None
    factor = jnp.ones_like(gain) if rows.factor is None else rows.factor
    measured = Measured(params.replace(network=None), y, flatten(mask), clipped, factor, is_known)

    def unexplained(signs: Entries) -> Entries:
        step, _ = solver.problem(rows).solve(params.backproject(signs * measured.mask))
        return 1 - signs * params.project(step)

    deviation = jnp.broadcast_to((guess.deviation / gain)[:, None], y.shape)
    if rows.deviation is not None:
        deviation = flatten(rows.deviation) / model.data_scaling.scale / gain[:, None]
    elif not is_known:
        found = measured.noise(State(x, deviation), unexplained)
        # What the Gaussian prior took from a bright object is no noise.
        most = 1.5 * jnp.maximum(deviation, params.probes.range[0])
        deviation = jnp.where(bright[:, None], jnp.minimum(found, most), found)
    return rows, measured, guess, State(jnp.maximum(x, params.floor), deviation), gain


@jax.jit
def _with_network(
    solver: ReweightingSolver, rows: Rows, measured: Measured, state: State, bright: Flags
) -> Images:
    """It sees the data with clipped entries filled in, less whatever is too bright for it."""
    model, params, x = solver.model, solver.model.params, state.x
    residual, ceiling = measured.residual(x), params.polish.ceiling
    excess = jnp.where(per_sample(bright, x) & (x > ceiling), x - ceiling / 4, 0)
    y = measured.y - jnp.where(measured.clipped * residual < 0, residual, 0)
    y = (y - params.project(flatten(excess))).reshape(rows.mask.shape)
    problem = solver.problem(rows)
    noise = typical_deviation(model, state.deviation.reshape(y.shape), rows.mask)
    z, _ = problem.minimise(y)
    refined = family_of(model).refine(params, z, evidence_of(problem, y, noise, z)) + excess
    weights = measured.weights(state)
    new, old = (jnp.sum(weights * r**2, axis=1) for r in (measured.residual(refined), residual))
    # Far enough from its training, the network's answer contradicts the data.
    is_sound = new < jnp.where(bright, 2, 20) * jnp.maximum(old, measured.mask.sum(axis=1))
    return jnp.where(per_sample(is_sound, x), refined, x)


@jax.jit
def _conclude(
    model: Pair,
    rows: Rows,
    wanted: Masks,
    guess: Guess,
    state: State,
    gain: PerSample,
    distrusted: Masks | None,
) -> Result:
    scaling, mask = model.data_scaling, rows.mask
    empty = background(model.params.floor)
    state = State(
        empty + (state.x - empty) * per_sample(gain, state.x), state.deviation * gain[:, None]
    )
    y = scaling.restore(family_of(model).complete(model.params, state.x))
    x = model.unknown_scaling.restore(state.x)
    result = conclude(
        x,
        y,
        guess.z,
        guess.status,
        values=jnp.where(mask, scaling.restore(rows.values), 0),
        mask=mask,
        infinite=rows.infinite,
        scale=scaling.scale,
    )
    wanted = wanted if distrusted is None else wanted & ~distrusted
    deviation = jnp.where(wanted, state.deviation.reshape(mask.shape) * scaling.scale, 0)
    result = with_deviation(result, deviation, mask, scaling.scale)
    noise = result.noise if rows.level is None else rows.level
    return result.replace(noise=noise, distrusted=distrusted)


@jax.jit
def _with_even_deviation(model: Pair, result: Result, mask: Masks) -> Result:
    if result.deviation is not None:
        return result
    return result.replace(
        deviation=jnp.where(mask, even_deviation(model, result.y, result.noise), 0)
    )


@jax.jit
def _unless_clipped(predicted: Data, values: Data, mask: Masks) -> Data:
    """A clipped entry is only a bound, so what lies past it is no miss."""
    return jnp.where(_ties(values, mask) | _ties(-values, mask), jnp.nan, predicted)


def _gain(model: Pair, x: Images) -> PerSample:
    floor, polish = model.params.floor, model.params.polish
    return jnp.maximum(brightness(x, floor, polish.ceiling) / polish.brightness, 1)


def _ties(values: Data, mask: Masks) -> Masks:
    """The entries that share a sample's highest value, if they are too many for chance."""
    highest = jnp.max(flatten(values), axis=1, where=flatten(mask), initial=-jnp.inf)
    tied = mask & (values == per_sample(highest, values))
    return tied & per_sample(flatten(tied).sum(axis=1) >= _FEWEST_TIES, tied)
