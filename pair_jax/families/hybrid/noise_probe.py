"""Estimating white noise from the measured entries, by probes that training has calibrated.

A probe is an entry's distance from the mean, or its second difference along an axis. Its square is
the noise's variance plus a leak from the signal, which is known from training. Probes count by the
inverse variance of that square, so the estimate leans on air rays and smooth stretches of data.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from pair_jax.core.pair import Pair
from pair_jax.numerics.arrays import AnyArray, Array, Data, Masks, PerSample, flatten
from pair_jax.numerics.record import Record


class Probes(Record):
    """Each probe's mean square on noise-free data, and the least, usual and most deviation."""

    leaks: dict[str, Float[Array, "..."]]
    range: Float[Array, "3"]


def fit_probes(
    centred: np.ndarray, *, least: float, usual: float, most: float, dtype: np.dtype
) -> Probes:
    """From noise-free data less their mean, and the range of deviations to expect."""
    probes = _probes(centred, np.ones(centred.shape, bool))
    leaks = {name: np.mean(values**2, axis=0) for name, values, _ in probes}
    return Probes.on_device(dtype, leaks=leaks, range=np.array([least, usual, most], centred.dtype))


def probed_deviation(probes: Probes, centred: Data, mask: Masks) -> PerSample:
    """Each sample's noise. Where the probes say little, it falls back on the usual level."""
    least, usual, _ = probes.range
    excess = information = jnp.zeros(len(centred), centred.dtype)
    for name, values, measured in _probes(centred, mask):
        leak = probes.leaks[name]
        weights = jnp.where(measured, (usual**2 / (leak + least**2)) ** 2, 0)
        excess += flatten(weights * (values**2 - leak)).sum(axis=1)
        information += flatten(weights).sum(axis=1)
    doubt = 32  # the usual variance counts as a measurement that is good to a quarter
    variance = (excess + doubt * usual**2) / (information + doubt)
    return jnp.sqrt(jnp.maximum(variance, 0))


def typical_deviation(model: Pair, deviation: Data, mask: Masks) -> PerSample:
    """A geometric mean of normalised deviations, over the entries that have a signal above it."""
    params, scaling = model.params, model.data_scaling
    mean = params.data_mean.reshape(model.data_shape) + scaling.shift / scaling.scale
    deviation = jnp.clip(deviation, params.probes.range[0], 1e3)
    shares = mask * jnp.sqrt(mean**2 + params.probes.leaks["entry"]) / (1 + deviation**2) ** 2
    total = flatten(shares).sum(axis=1) + 1e-30
    return jnp.exp(flatten(shares * jnp.log(deviation)).sum(axis=1) / total)


def _probes(values: AnyArray, mask: AnyArray) -> Iterator[tuple[str, AnyArray, AnyArray]]:
    yield "entry", values, mask
    for axis in range(1, values.ndim):
        if values.shape[axis] >= 3:
            cuts = slice(None, -2), slice(1, -1), slice(2, None)
            before, at, after = ((slice(None),) * axis + (cut,) for cut in cuts)
            bend = (values[before] - 2 * values[at] + values[after]) / 6**0.5
            yield f"axis{axis - 1}", bend, mask[before] & mask[at] & mask[after]
