"""The nuisance of time traces, as `lsi` and `mlsi` see it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pair_jax.core.nuisance import NuisanceModel
from pair_jax.core.observations import Observations
from pair_jax.core.result import Result
from pair_jax.numerics.arrays import (
    Data,
    HostData,
    Mask,
    Masks,
    PerSample,
    as_batch_of_one,
    first_of,
)
from pair_jax.numerics.batching import in_batches, is_traced, on_each_core
from pair_jax.seismic.nuisance import search as steps
from pair_jax.seismic.nuisance.augment import in_the_field
from pair_jax.seismic.nuisance.clean_traces import CleanTraces, Search
from pair_jax.seismic.nuisance.found import Nuisance, harm_left
from pair_jax.seismic.nuisance.statistics import fit_clean_traces
from pair_jax.seismic.nuisance.terms import Traces

_ROUNDS = 3


class Acquisition(CleanTraces, NuisanceModel):
    """`CleanTraces`, over batches."""

    @classmethod
    def of_examples(cls, y: HostData) -> Self:
        if y.ndim != 4:
            raise ValueError("nuisance=True needs time traces, (sources, receivers, time).")
        return cls.of(fit_clean_traces(y, spreads=2 - y.shape[1] % 2, tolerant=False))

    def search(
        self, observed: Observations, complete: Callable[[Observations], Data]
    ) -> tuple[Search, Observations]:
        y, mask = observed.values, observed.mask
        state, corrected, first = on_each_core(self._each(steps.begin), y, mask)
        for _ in range(_ROUNDS):
            # Traces that are found wanting later are filled in, which spares preparing a new mask.
            plain = Observations(_on_host(corrected), _on_host(first), observed.infinite, False)
            state, corrected, changed = self._map(steps.refine, state, y, mask, complete(plain))
            if not is_traced(changed) and not changed.any():
                break
        values, trusted, deviation = _on_host(
            self._map(steps.trusted_part, state, corrected, mask, observed.deviation)
        )
        return state, dataclasses.replace(
            observed, values=values, mask=trusted, deviation=deviation
        )

    def with_noise(self, state: Search, corrected: Observations) -> Observations:
        deviation = self._map(steps.white_equivalent, state, corrected.values, corrected.mask)
        return dataclasses.replace(corrected, deviation=_on_host(deviation))

    def named(self, state: Search) -> Nuisance:
        return cast(Nuisance, self._map(steps.found_in, state))

    def residual(self, state: Search, y: Traces, mask: Mask, simulated: Traces) -> Traces:
        # Variable projection: at its best, a change of the nuisance adds nothing to the gradient.
        best = steps.with_source(self, state, y, mask, jax.lax.stop_gradient(simulated))
        recorded = self.terms.applied(steps.found_in(self, best), simulated)
        return (recorded - y) / self.terms.gains(steps.found_in(self, state))

    def refined(
        self, state: Search, y: Traces, mask: Mask, simulated: Traces
    ) -> tuple[Search, Traces]:
        best = steps.with_source(self, state, y, mask, simulated)
        return best, mask * steps.corrected_with(self, best, y, mask, simulated)

    def as_recorded(self, result: Result, mask: Masks) -> Result:
        data = {
            name: getattr(result, name) for name in ("y", "y_samples", "deviation", "distrusted")
        }
        return result.replace(**self._map(_recorded, result.nuisance, data, mask))

    def removed(self, result: Result, y: Data, mask: Masks) -> Data:
        return self._map(_removed, result.nuisance, y, mask)

    def as_trained(self, result: Result, y: Data, mask: Masks) -> tuple[Result, Data]:
        completed, y = self._map(steps.without_noise, result.nuisance, result.y, y, mask)
        return result.replace(y=completed, deviation=None), y

    def noise_level(self, result: Result) -> PerSample | None:
        return harm_left(result.nuisance, result.noise) if self.strict is None else None

    def spoiled(self, y: HostData, rng: np.random.Generator) -> HostData:
        return in_the_field(self, y, rng)

    def _each(self, step: Callable[..., PyTree]) -> Callable[..., PyTree]:
        return jax.tree_util.Partial(_for_a_batch_of_one(step), self)

    def _map(self, step: Callable[..., PyTree], *batches: PyTree) -> PyTree:
        return in_batches(self._each(step), *batches, size=1)


@functools.cache
def _for_a_batch_of_one(step: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return jax.jit(lambda known, *batches: as_batch_of_one(step(known, *first_of(batches))))


def _on_host(arrays: PyTree) -> PyTree:
    return arrays if is_traced(arrays) else jax.tree.map(np.asarray, arrays)


def _recorded(known: CleanTraces, found: Nuisance, data: PyTree, mask: Mask) -> PyTree:
    applied, gains = functools.partial(known.terms.applied, found), known.terms.gains(found)
    left_out = mask & (found.dead | found.wild)[..., None]
    return {
        "y": applied(data["y"]),
        "y_samples": jax.tree.map(lambda members: jax.lax.map(applied, members), data["y_samples"]),
        "deviation": jax.tree.map(lambda deviation: deviation * jnp.abs(gains), data["deviation"]),
        "distrusted": left_out if data["distrusted"] is None else left_out | data["distrusted"],
    }


def _removed(known: CleanTraces, found: Nuisance, y: Traces, mask: Mask) -> Traces:
    return known.terms.removed(found, jnp.where(mask, y, 0))
