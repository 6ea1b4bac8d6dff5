"""The nuisance of a batch: a first estimate, then least squares in turn with the latent."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from pair_jax.inference.memory import remembered
from pair_jax.inference.nuisance.acquisition import Acquisition, Search, median
from pair_jax.inference.nuisance.found import Nuisance
from pair_jax.inference.nuisance.terms import KINDS, TraceFlags, Traces, solved
from pair_jax.inference.observations import Observations
from pair_jax.inference.result import Result
from pair_jax.numerics.arrays import Data, Masks, flatten, matmul
from pair_jax.numerics.batching import in_batches, is_traced, on_each_core
from pair_jax.pair import Pair

_ROUNDS, _SOURCE_STEPS = 3, 2
_LEAST_NOISE, _NOISE_MARGIN = 0.04, 1.3
_LEFT_OVER = 0.2  # the noise that counts as the error of estimated gains or shifts
# The data decoder absorbs another scale or wavelet, so only the physics can refine those.
_SHARED = [KINDS.index("scale"), KINDS.index("wavelet")]
_IN_TURN = functools.partial(in_batches, size=1)


def acquisition_for(model: Pair, wanted: bool | None) -> Acquisition | None:
    """The model's own or, if it has none and one is ``wanted``, that of the examples it keeps."""
    if wanted is not None and not wanted:
        return None
    if wanted is None or model.acquisition:
        return model.acquisition
    if len(model.data_shape) != 3 or not model.calibration:
        raise ValueError(
            "nuisance=True needs a calibrated model of time traces, (sources, receivers, time)."
        )
    return _of_kept_examples(model)


@remembered
def _of_kept_examples(model: Pair) -> Acquisition:
    from pair_jax.inference.nuisance.statistics import fit_acquisition  # SciPy is slow to import

    y = model.calibration.kept_pairs()[1]
    return fit_acquisition(y, 2 - y.shape[1] % 2, tolerant=False)


def searched(
    known: Acquisition, observed: Observations, complete: Callable[[Observations], Data]
) -> tuple[Search, Observations]:
    """With the data as they would have been in training. ``complete`` is LSI's fit to such data."""
    y, mask = observed.values, observed.mask
    search, corrected, first = _each(_begin, known, y, mask, apply=on_each_core)
    for _ in range(_ROUNDS):
        # Traces that are found wanting later are filled in, which spares preparing another mask.
        plain = Observations(_on_host(corrected), _on_host(first), observed.infinite, single=False)
        search, corrected, changed = _each(_refine, known, search, y, mask, complete(plain))
        if not is_traced(changed) and not changed.any():
            break
    values, trusted, deviation = _on_host(
        _each(_trusted, known, search, corrected, mask, observed.deviation)
    )
    return search, dataclasses.replace(observed, values=values, mask=trusted, deviation=deviation)


def with_noise(known: Acquisition, search: Search, observed: Observations) -> Observations:
    """Corrected data with the deviation of white noise that would do the harm of theirs."""
    deviation = _on_host(_each(_deviation, known, search, observed.values, observed.mask))
    return dataclasses.replace(observed, deviation=deviation)


def named(known: Acquisition, search: Search) -> Nuisance:
    """Of a batch."""
    found: Nuisance = _each(found_in, known, search)
    return found


def as_recorded(known: Acquisition, search: Search, result: Result, mask: Masks) -> Result:
    """A result for corrected data, with its data as they were recorded."""
    arrays = result.y, result.y_samples, result.deviation, result.distrusted, mask
    names = "nuisance", "y", "y_samples", "deviation", "distrusted"
    return result.replace(**dict(zip(names, _each(_recorded, known, search, *arrays), strict=True)))


def as_trained(model: Pair, result: Result, y: PyTree, mask: PyTree) -> tuple[Result, Data]:
    """A result and its data without their nuisance and noise, to compare with clean examples."""
    if result.nuisance is None:
        return result, y
    known = acquisition_for(model, True)
    assert known is not None
    completed, y = _each(_familiar, known, result.nuisance, result.y, y, mask)
    return result.replace(y=completed, deviation=None), y


def corrected_by(model: Pair, result: Result, y: Data, mask: Masks) -> Data:
    """``y`` without the result's nuisance, if it has any."""
    known = result.nuisance and acquisition_for(model, True)
    return _each(_removed, known, result.nuisance, y, mask) if known else y


def refitted(
    known: Acquisition, search: Search, corrected: Traces, used: TraceFlags, predicted: Traces
) -> Search:
    """A Gauss-Newton step in the free parameters, towards data that ``predicted`` explains."""
    terms, predicted = known.terms, jnp.nan_to_num(predicted) / known.size
    residual = jnp.where(used[..., None], corrected / known.size - predicted, 0)
    spectra, left = terms.spectra(predicted), terms.spectra(residual)
    pull = matmul(spectra.conj() * left, terms.bands.T + 0j)
    energies = used[..., None] * matmul(spectra.real**2 + spectra.imag**2, terms.bands.T)
    # What is left is no white noise, and so counts as far more of it.
    variance = 30 * jnp.sum(residual**2) / jnp.maximum(used.sum(), 1) + 1e-2
    precision = terms.precision(used)
    normal = terms.information(jnp.stack([energies] * 2, axis=2) / variance) + precision
    descent = terms.gathered(jnp.stack([pull.real, pull.imag], axis=2) / variance)
    step = solved(normal, descent - matmul(precision, search.vector), search.free)[0]
    return search._replace(vector=search.vector + step)


def with_source(
    known: Acquisition, search: Search, y: Traces, mask: Array, simulated: Traces
) -> Search:
    """The nuisance that best takes ``simulated`` to ``y``, with the scale and the wavelet free."""
    used = known.whole(mask) & ~search.dead & ~search.wild

    def step(_: Array, search: Search) -> Search:
        corrected = corrected_with(known, search, y, mask, simulated)
        return refitted(known, search, corrected, used, simulated)

    freed = search._replace(free=search.free | np.isin(known.terms.kinds, _SHARED))
    return jax.lax.fori_loop(0, _SOURCE_STEPS, step, freed)


def found_in(known: Acquisition, search: Search) -> Nuisance:
    found = known.terms.named(search.vector, search.turned)
    return found.replace(scale=found.scale * search.unit, dead=search.dead, wild=search.wild)


def _each(
    function: Callable[..., PyTree],
    known: Acquisition,
    search: PyTree,
    *arrays: PyTree,
    apply: Callable[..., PyTree] = _IN_TURN,
) -> PyTree:
    """``function`` of each sample."""
    one = jax.tree_util.Partial(_for_one(function), known)
    return apply(one, jax.tree.leaves(search)[0], search, *arrays)


@functools.cache
def _for_one(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    def one(known: Acquisition, _: Array, *batch: PyTree) -> PyTree:
        found = function(known, *jax.tree.map(lambda array: array[0], batch))
        return jax.tree.map(lambda array: array[None], found)

    return jax.jit(one)


def _on_host(arrays: PyTree) -> PyTree:
    return arrays if is_traced(arrays) else jax.tree.map(np.asarray, arrays)


def _begin(known: Acquisition, y: Traces, mask: Array) -> tuple[Search, Traces, Array]:
    search = known.estimate(y, mask)
    mask &= ~(search.dead | search.wild)[..., None]
    return search, mask * known.terms.removed(found_in(known, search), mask * y), mask


def corrected_with(
    known: Acquisition, search: Search, y: Traces, mask: Array, predicted: Traces
) -> Traces:
    """The model's data for ``y``, with the prediction where nothing is trusted."""
    found, trusted = found_in(known, search), mask & ~(search.dead | search.wild)[..., None]
    predicted = jnp.nan_to_num(predicted)
    filled = jnp.where(trusted, y, known.terms.applied(found, predicted))
    return jnp.where(trusted, known.terms.removed(found, filled), predicted)


def _refine(
    known: Acquisition, search: Search, y: Traces, mask: Array, predicted: Traces
) -> tuple[Search, Traces, Array]:
    corrected = corrected_with(known, search, y, mask, predicted)
    used = known.whole(mask) & ~search.dead & ~search.wild
    own, usual, left, opposed = (
        jnp.mean((values / known.size) ** 2, axis=-1)
        for values in (corrected, predicted, corrected - predicted, corrected + predicted)
    )
    noise = median(left, used)
    allowed = 5 * noise + 0.3 * usual + 0.02
    is_off = used & (left > allowed)
    turned = is_off & (opposed < jnp.minimum(allowed + usual / 2, left / 3))
    bad, found = is_off & ~turned, found_in(known, search)
    gains = jnp.minimum(jnp.abs(known.terms.gains(found)[..., 0] / found.scale), 1)
    dead = bad & (own * gains**2 < 0.4 * usual + 2 * noise)
    free = search.free & ~np.isin(known.terms.kinds, _SHARED)
    search = search._replace(
        vector=jax.lax.cond(
            free.any(),
            lambda: refitted(
                known, search._replace(free=free), corrected, used & ~is_off, predicted
            ),
            lambda: search,
        ).vector,
        turned=search.turned ^ turned,
        dead=search.dead | dead,
        wild=search.wild | (bad & ~dead),
    )
    return (
        search,
        mask * corrected_with(known, search, y, mask, predicted),
        (free.any() | is_off.any()),
    )


def _trusted(
    known: Acquisition, search: Search, corrected: Traces, mask: Array, deviation: Traces | None
) -> tuple[Traces, Array, Traces | None]:
    mask &= ~(search.dead | search.wild)[..., None]
    gains = jnp.abs(known.terms.gains(found_in(known, search)))
    return mask * corrected, mask, None if deviation is None else mask * deviation / gains


def _deviation(known: Acquisition, search: Search, y: Traces, mask: Array) -> Traces:
    bands = known.noise(y / known.size, known.whole(mask)) / known.terms.bands.sum(axis=1)
    level = jnp.sqrt(jax.lax.stop_gradient(bands).mean() / y.shape[-1])
    level += _LEFT_OVER * (search.free & ~np.isin(known.terms.kinds, _SHARED)).any()
    # In steps, so that like samples share what is prepared for their mask.
    stepped = jnp.where(level > _LEAST_NOISE, 2 ** jnp.round(jnp.log2(level)), 0)
    return mask * stepped * known.size


def _recorded(
    known: Acquisition,
    search: Search,
    y: Traces,
    members: Array | None,
    deviation: Traces | None,
    distrusted: Array | None,
    mask: Array,
) -> tuple[PyTree, ...]:
    found = found_in(known, search)
    applied = functools.partial(known.terms.applied, found)
    left_out = mask & (search.dead | search.wild)[..., None]
    return (
        found,
        applied(y),
        None if members is None else jax.lax.map(applied, members),
        None if deviation is None else deviation * jnp.abs(known.terms.gains(found)),
        left_out if distrusted is None else left_out | distrusted,
    )


def _removed(known: Acquisition, found: Nuisance, y: Traces, mask: Array) -> Traces:
    return known.terms.removed(found, jnp.where(mask, y, 0))


def _familiar(
    known: Acquisition, found: Nuisance, completed: Traces, y: Traces, mask: Array
) -> tuple[Traces, Traces]:
    residual = known.terms.removed(found, jnp.where(mask, y - completed, 0)) / known.size
    completed, used = known.terms.removed(found, completed), known.whole(mask)
    # Noise of any colour is what the residual already holds before the first arrival.
    early = jnp.sum(used[..., None] * (residual * known.quiet) ** 2)
    noise = early / jnp.maximum(used.sum() * jnp.sum(known.quiet**2), 1)
    energy = jnp.sum(mask * residual**2) / jnp.maximum(flatten(mask).sum(), 1)
    residual *= jnp.sqrt(jnp.maximum(1 - _NOISE_MARGIN * noise / (energy + 1e-12), 0))
    unit = jnp.sqrt(jnp.mean((completed / known.size) ** 2)) + 1e-6
    return completed / unit, (completed + known.size * residual) / unit
