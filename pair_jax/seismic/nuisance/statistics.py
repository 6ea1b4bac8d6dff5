"""Fitting `CleanTraces` to clean, complete traces."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from pair_jax.numerics.arrays import flatten
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.linalg import principal_axes
from pair_jax.seismic.nuisance.clean_traces import CleanTraces, faded
from pair_jax.seismic.nuisance.terms import KINDS, WAVELET_DEVIATIONS, Terms
from pair_jax.seismic.nuisance.wavelet import WaveletReader

Examples = Float[np.ndarray, "examples sources receivers time"]

FEWEST, SHORTEST = 16, 16  # examples, and samples in a trace
_CENTRES, _WIDTH = np.array([0.5, 0.95, 1.5]), 0.22  # of the usual frequency
_MOST_TRIALS, _COMPONENTS = 128, 96
_TRACES, _MOST_STEPS = 256, 2500  # of an example, and of training, for the wavelet
_ODD_WAVELET = 4.0  # two deviations in each coefficient
_MARGIN = 1.5  # over the evidence of all but the strangest clean examples


def fit_clean_traces(y: Examples, spreads: int = 1, *, tolerant: bool = True) -> CleanTraces:
    """The sources fall into ``spreads`` equal runs, each with receivers of its own.

    Args:
        tolerant: A wrong scale or wavelet does the pair little harm, so slight signs will do.
    """
    if y.ndim != 4 or y.shape[-1] < SHORTEST or len(y) < FEWEST:
        raise ValueError(
            f"Estimating nuisance takes {FEWEST} examples or more of time traces, (sources, "
            f"receivers, time). These have shape {y.shape}."
        )
    first = np.asarray(y[:64], float)
    size = float(np.median(np.sqrt(np.mean(first**2, axis=(1, 2, 3)))))
    known = _outline(first / size, spreads, size, y.dtype)
    _, phases, _ = jax.jit(jax.vmap(known.measured))(y[:8] / known.size)
    known = known.replace(phases=np.angle(np.exp(1j * np.asarray(phases)).mean(axis=(0, 1, 2))))

    trials = min(len(y) // 3, _MOST_TRIALS)
    rows = np.asarray(in_batches(functools.partial(_attributes, known), y, size=8))
    mean = rows.mean(axis=0)
    tried, rest = flatten(rows[:trials] - mean), flatten(rows[trials:] - mean)
    axes = principal_axes(rest, min(_COMPONENTS, len(rest) // 2))[1]
    left = (tried - tried @ axes.T @ axes).reshape(-1, *mean.shape[2:])
    known = CleanTraces.on_device(
        y.dtype,
        **known.replace(
            reader=_trained(known, y[trials:], y[:trials]),
            mean=mean,
            basis=(np.std(rest @ axes.T, axis=0)[:, None] * axes).reshape(-1, *mean.shape),
            variances=(1.5 * np.median(np.abs(left), axis=0)) ** 2 + 1e-5,
        ),
    )
    noisy, masks = _recorded(y[:trials])
    evidence = in_batches(functools.partial(_evidence, known), noisy, masks, size=1)
    strange = np.quantile(np.asarray(evidence), 0.97, axis=0)
    thresholds = 1 + _MARGIN * strange * [3, 1, 1, 1, 1]
    if tolerant:
        thresholds[[0, -1]] = strange[0], min(strange[-1], _ODD_WAVELET)
    strict = None if tolerant else np.ones(())
    return CleanTraces.on_device(y.dtype, **known.replace(thresholds=thresholds, strict=strict))


def _trained(known: CleanTraces, y: Examples, tried: Examples) -> WaveletReader:
    rng, traces = np.random.default_rng(0), y.shape[1] * y.shape[2]

    def spectra(some: Examples) -> jax.Array:
        chosen = [one.reshape(traces, -1)[rng.integers(traces, size=_TRACES)] for one in some]
        return jax.jit(lambda y: known.reader.sampled(faded(y) / known.size))(np.array(chosen))

    reader = known.reader.trained(known.terms, spectra(y), min(300 + 3 * len(y), _MOST_STEPS))
    read = functools.partial(reader.read, known.terms, used=jnp.ones(_TRACES, bool))
    errors = np.asarray(jax.jit(jax.vmap(read))(spectra(tried)))
    return reader.replace(errors=np.sqrt(np.mean(errors**2, axis=0)) + 1e-3)


def _outline(y: Examples, spreads: int, size: float, dtype: np.dtype) -> CleanTraces:
    """All that follows from the usual spectrum and the usual times of arrival."""
    from scipy.signal.windows import tukey  # slow to import, and reconstructing needs none

    _, sources, receivers, count = y.shape
    tapered = y * tukey(count, 0.2)
    power = np.mean(np.abs(np.fft.rfft(tapered, 2 * count)) ** 2, axis=(0, 1, 2))
    power /= power.sum()
    angular = np.linspace(0, np.pi, count + 1)
    usual = power @ angular
    width = max(_WIDTH * usual, angular[1])
    # Each trace goes on as a stationary process of the usual spectrum would, and fades.
    lags = np.fft.irfft(power, 2 * count)[:count]
    covariance = scipy.linalg.toeplitz(np.r_[lags * np.hanning(2 * count)[count:], 0 * lags])
    own = covariance[:count, :count] + 0.01 * lags[0] * np.eye(count)
    energy = np.mean(y**2, axis=(0, 1, 2))
    # The first samples are passed over, as resampling wraps the record's end round into them.
    silent = int(np.argmax(energy[2:] > 1e-4 * energy.max()))
    step = max(2 * np.pi / count, usual / 8)
    half = int(min(4 * np.pi / usual, count // 2))
    terms = Terms.on_device(
        dtype,
        spreads=np.repeat(np.eye(spreads), sources // spreads, axis=1),
        receivers=np.ones(receivers),
        extension=np.linalg.solve(own, covariance[:count, count:]),
        bands=np.exp(-(((angular - usual * _CENTRES[:, None]) / width) ** 2) / 2) + 1e-9,
        power=power,
        window=tukey(2 * half + 3, 0.6)[1:-1],
    )
    window = tukey(silent + 2, 0.5)[1:-1] * (silent >= 6)
    return CleanTraces.on_device(
        dtype,
        terms=terms,
        reader=WaveletReader.on_device(
            dtype,
            angular=np.arange(0.25 * usual, max(2.6 * usual, 0.3 * usual + step), step),
            middle=energy @ np.arange(count) / energy.sum(),
            errors=np.ones(len(WAVELET_DEVIATIONS)),
        ),
        size=size,
        energy=energy / energy.sum(),
        quiet=np.pad(window, (2, count - 2 - silent)),
        **dict.fromkeys(("phases", "mean", "basis", "variances"), 0),
        thresholds=np.zeros(len(KINDS)),
    )


def _recorded(y: Examples) -> tuple[Examples, np.ndarray]:
    """With noise and missing receivers, but no nuisance."""
    rng, noisy, masks = np.random.default_rng(0), [], []
    for index, one in enumerate(y):
        kept = max(round((1, 0.5, 0.5, 0.1)[index % 4] * one.shape[1]), 1)
        masks.append(np.broadcast_to(rng.permutation(one.shape[1])[:, None] < kept, one.shape))
        deviation = (0, 0, 0.25)[index % 3] * np.sqrt(np.mean(one**2))
        noisy.append(masks[-1] * (one + deviation * rng.standard_normal(one.shape, np.float32)))
    return np.array(noisy, y.dtype), np.array(masks)


@jax.jit
def _attributes(known: CleanTraces, y: jax.Array) -> jax.Array:
    none = jnp.zeros(y.shape[1:3], bool)
    return jax.vmap(lambda one: known.attributes(one / known.size, none)[0])(y)


@jax.jit
def _evidence(known: CleanTraces, y: jax.Array, mask: jax.Array) -> jax.Array:
    return known.estimate(y[0], mask[0]).evidence[None]
