"""One sample's search: a first estimate, then least squares in turn with the latent."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from pair_jax.numerics.arrays import flatten, matmul
from pair_jax.seismic.nuisance.clean_traces import CleanTraces, Search, median
from pair_jax.seismic.nuisance.found import Nuisance
from pair_jax.seismic.nuisance.terms import KINDS, TraceFlags, Traces, solved

_LEAST_NOISE, _NOISE_MARGIN = 0.04, 1.3
_LEFT_OVER = 0.2  # the noise that counts as the error of estimated gains or shifts
# The data decoder absorbs another scale or wavelet, so only the physics can refine those.
_SHARED = [KINDS.index("scale"), KINDS.index("wavelet")]

_SOURCE_STEPS = 2


def refitted(
    known: CleanTraces, search: Search, corrected: Traces, used: TraceFlags, predicted: Traces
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
    known: CleanTraces, search: Search, y: Traces, mask: Array, simulated: Traces
) -> Search:
    """The nuisance that best takes ``simulated`` to ``y``, with the scale and the wavelet free."""
    used = known.whole(mask) & ~search.dead & ~search.wild

    def step(_: Array, search: Search) -> Search:
        corrected = corrected_with(known, search, y, mask, simulated)
        return refitted(known, search, corrected, used, simulated)

    freed = search._replace(free=search.free | np.isin(known.terms.kinds, _SHARED))
    return jax.lax.fori_loop(0, _SOURCE_STEPS, step, freed)


def found_in(known: CleanTraces, search: Search) -> Nuisance:
    found = known.terms.named(search.vector, search.turned)
    return found.replace(scale=found.scale * search.unit, dead=search.dead, wild=search.wild)


def begin(known: CleanTraces, y: Traces, mask: Array) -> tuple[Search, Traces, Array]:
    search = known.estimate(y, mask)
    mask &= ~(search.dead | search.wild)[..., None]
    return search, mask * known.terms.removed(found_in(known, search), mask * y), mask


def corrected_with(
    known: CleanTraces, search: Search, y: Traces, mask: Array, predicted: Traces
) -> Traces:
    """The model's data for ``y``, with the prediction where nothing is trusted."""
    found, trusted = found_in(known, search), mask & ~(search.dead | search.wild)[..., None]
    predicted = jnp.nan_to_num(predicted)
    filled = jnp.where(trusted, y, known.terms.applied(found, predicted))
    return jnp.where(trusted, known.terms.removed(found, filled), predicted)


def refine(
    known: CleanTraces, search: Search, y: Traces, mask: Array, predicted: Traces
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


def trusted_part(
    known: CleanTraces, search: Search, corrected: Traces, mask: Array, deviation: Traces | None
) -> tuple[Traces, Array, Traces | None]:
    mask &= ~(search.dead | search.wild)[..., None]
    gains = jnp.abs(known.terms.gains(found_in(known, search)))
    return mask * corrected, mask, None if deviation is None else mask * deviation / gains


def white_equivalent(known: CleanTraces, search: Search, y: Traces, mask: Array) -> Traces:
    bands = known.noise(y / known.size, known.whole(mask)) / known.terms.bands.sum(axis=1)
    level = jnp.sqrt(jax.lax.stop_gradient(bands).mean() / y.shape[-1])
    level += _LEFT_OVER * (search.free & ~np.isin(known.terms.kinds, _SHARED)).any()
    # In steps, so that like samples share what is prepared for their mask.
    stepped = jnp.where(level > _LEAST_NOISE, 2 ** jnp.round(jnp.log2(level)), 0)
    return mask * stepped * known.size


def without_noise(
    known: CleanTraces, found: Nuisance, completed: Traces, y: Traces, mask: Array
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
