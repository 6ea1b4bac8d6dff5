"""Training a `Traces` pair: the reader, everything linear in closed form, then ``d_x``'s network.

The encoders' Gaussians are those of probabilistic PCA, which is the optimum of a linear variational
autoencoder, so there is no KL weight to choose.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from pair_jax.core.pair import Pair
from pair_jax.core.statistics import Gaussian, Scaling
from pair_jax.families.traces.model import Patterns, Traces, TracesParams, Waveforms
from pair_jax.families.traces.reader_training import ReaderExamples
from pair_jax.families.traces.spectra import aligned_spectra
from pair_jax.family import Preset
from pair_jax.inference.direct import invert
from pair_jax.layers.grid import to_grid
from pair_jax.learning.blend import best_blend
from pair_jax.learning.examples import Examples
from pair_jax.learning.loop import LossValue
from pair_jax.learning.losses import log_error_loss
from pair_jax.learning.stages import train_stage
from pair_jax.learning.task import Symmetry, Task
from pair_jax.numerics.arrays import Array, HostData, Latents, Unknowns, Variables, flatten
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.devices import spread
from pair_jax.numerics.linalg import leading_eigenpairs, principal_axes

_MOST_EXAMPLES = 4096
_MOST_FOR_AXES = 3072
_MOST_FEATURE_TRACES = 360
_NEGLECTED = 1e-5  # of the energy, along receivers and along time
_LEAST_NOISE = 0.01  # of the data's deviation
_RIDGE_WEIGHTS = (0.6, 1.5, 4.0, 10.0, 40.0)
_EXACT_SHARE = 0.125
_MOST_EPOCHS = 12


def fit_traces(
    task: Task,
    *,
    symmetries: Sequence[Symmetry] = (),
    steps: int = 4000,
    rounds: int = 2,
    width: int = 48,
    reader_width: int = 32,
    latent: int = 1024,
    learning_rate: float = 0.01,
    batch_size: int = 16,
) -> Pair:
    """``latent`` counts the waveform's principal components. The unknown has half as many.

    Each of the two networks trains for ``steps``.
    """
    task.require_enough()
    examples = task.examples
    sources, receivers, _ = examples.data_shape
    architecture = Traces(
        unknown_shape=examples.unknown_shape,
        data_shape=examples.data_shape,
        rounds=rounds,
        width=width,
        reader=reader_width,
        stride=min(-(-sources * receivers // _MOST_FEATURE_TRACES), receivers),
    )
    pair, x, estimates = _linear_part(architecture, task, symmetries, latent, steps)
    size, exact = (
        min(batch_size, len(x)),
        np.asarray(architecture.encode_unknown(pair.params, jnp.asarray(x))),
    )
    training, steps_per_epoch = task.training.lasting(steps, len(x), size, _MOST_EPOCHS)
    deviation = np.asarray(pair.params.unknown_deviation)

    def batch_at(epoch: int, step: int) -> tuple[Pair, np.ndarray, np.ndarray]:
        """Mostly estimates from data, and some samples of ``e_x``, so that ``d_x`` undoes both."""
        chosen, rng = training.batch_indices(len(x), size, epoch, step), training.rng(epoch, step)
        sampled = exact[chosen] + deviation * rng.standard_normal(
            (size, len(deviation)), np.float32
        )
        return (
            pair,
            np.where(rng.random((size, 1)) < _EXACT_SHARE, sampled, estimates[chosen]),
            x[chosen],
        )

    grid = to_grid(x[:1])
    network = train_stage(
        architecture.refiner,
        (grid, grid, 0, lambda x: x, np.zeros((1, 1))),
        _loss,
        batch_at,
        training,
        steps=steps_per_epoch,
        learning_rate=learning_rate,
        decay=0.2,
    )
    pair = pair.replace(params=pair.params.replace(network=network))
    blend = _blend(pair, task.held.sample(256))
    return pair.replace(params=pair.params.replace(blend=blend))


DEFAULT = Preset("default", fit_traces)
QUICK = Preset("quick", fit_traces, {"steps": 150, "width": 24, "latent": 256}, brief=True)
PRESETS = ()  # these two suit only time traces, so the application offers them


def _loss(network: Variables, batch: tuple[Pair, Latents, Unknowns]) -> LossValue:
    pair, z, x = batch
    decoded = pair.architecture.decode_unknown(pair.params.replace(network=network), spread(z))
    return log_error_loss(decoded, spread(x)), ({}, {})


def _linear_part(
    architecture: Traces, task: Task, symmetries: Sequence[Symmetry], latent: int, steps: int
) -> tuple[Pair, np.ndarray, np.ndarray]:
    """A pair without its network, the normalised unknowns, and their leave-one-out latents."""
    examples, rng = task.examples.subset(slice(_MOST_EXAMPLES)), task.training.rng()
    first = examples.sample(256).pairs()
    scalings = Scaling.of(first[0]), Scaling.of(first[1])
    patterns = _patterns(np.asarray(scalings[1].normalise(first[1])))
    x, cores = _compressed(architecture, patterns, examples, symmetries, scalings)
    data = _Components.of(cores, latent, rng)
    unknown = _Components.of(flatten(x), latent // 2, rng)
    del cores
    waveforms = Waveforms.on_device(x.dtype, **patterns, data_mean=data.mean, data_basis=data.basis)
    held = scalings[1].normalise(task.held.sample(32).pairs()[1])
    residual = architecture.decode_data(waveforms, architecture.waveform(waveforms, held)) - held
    # What d_y misses is smooth, so it does the harm of far more white noise.
    smoothness = held[0].size / len(data.mean)
    noise = smoothness * max(float(jnp.mean(residual**2)), _LEAST_NOISE**2)
    waves = ReaderExamples.of(architecture, waveforms, data.codes, task, noise)
    reading = waves.trained(unknown.codes[:, : -(-len(unknown.basis) // 2)], task, steps)
    features = waves.features(reading, rng)
    feature_mean = features.mean(axis=0)
    features -= feature_mean
    scale = np.sqrt(np.mean(features**2) * features.shape[1] + 1e-20)
    feature_map, estimates = _ridge(features / scale, unknown.codes, 1 + len(symmetries))
    misses = np.mean((estimates - unknown.codes) ** 2, axis=0)
    waveform = 1 / (1 / noise + 1 / data.variances)
    params = TracesParams.on_device(
        x.dtype,
        **waveforms,
        unknown_mean=unknown.mean,
        unknown_basis=unknown.basis,
        feature_mean=feature_mean,
        feature_map=feature_map / scale,
        forward_map=(unknown.codes.T @ data.codes / len(x)) / unknown.variances[:, None],
        unknown_deviation=(x[0].size / misses.sum() + 1 / unknown.variances) ** -0.5,
        data_deviation=np.sqrt(np.r_[waveform, misses / 4]),
        decoder_error=noise,
        complete_inverse=np.r_[waveform, unknown.variances] / noise,
        blend=1.0,
        reading=reading,
    )
    spreads = {"x": unknown.variances, "y": np.r_[data.variances, unknown.variances]}
    priors = {space: Gaussian(jnp.zeros_like(v), jnp.diag(1 / v)) for space, v in spreads.items()}
    pair = Pair(architecture, params, scalings[0], scalings[1], params.decoder_error, priors)
    return pair, x, estimates


class _Components(NamedTuple):
    """The leading principal components of some rows."""

    mean: Float[np.ndarray, " entries"]
    basis: Float[np.ndarray, "components entries"]
    codes: Float[np.ndarray, "rows components"]
    variances: Float[np.ndarray, " components"]

    @classmethod
    def of(cls, rows: np.ndarray, most: int, rng: np.random.Generator) -> "_Components":
        mean = rows.mean(axis=0)
        chosen = rows[rng.permutation(len(rows))[:_MOST_FOR_AXES]] - mean
        basis = principal_axes(chosen, min(most, len(chosen) // 2))[1]
        codes = rows @ basis.T - mean @ basis.T
        return cls(mean, basis, codes, np.mean(codes**2, axis=0))


def _patterns(y: HostData) -> Patterns:
    bases = []
    for axis, most in ((2, 20), (3, 32)):
        rows = np.moveaxis(y, axis, -1).reshape(-1, y.shape[axis])
        energies, basis = leading_eigenpairs((rows.T @ rows).astype(float), y.shape[axis])
        needed = np.searchsorted(np.cumsum(energies), (1 - _NEGLECTED) * energies.sum()) + 1
        bases.append(basis[: min(needed, most)])
    # Past the spectrum's peak, phases wrap too often to help.
    peak = np.argmax(np.mean(np.abs(np.fft.rfft(y[:8])[..., 1:]) ** 2, axis=(0, 1, 2))) + 1
    spectra = np.asarray(
        jax.jit(aligned_spectra, static_argnums=1)(y[:8], min(int(peak) + 1, 12))[0]
    )
    phase = np.angle(np.mean(spectra / (np.abs(spectra) + 1e-12), axis=(0, 1, 2)))
    return Patterns.on_device(
        y.dtype, receiver_basis=bases[0], time_basis=bases[1], usual_phase=phase
    )


def _compressed(
    architecture: Traces,
    patterns: Patterns,
    examples: Examples,
    symmetries: Sequence[Symmetry],
    scalings: tuple[Scaling, Scaling],
) -> tuple[np.ndarray, np.ndarray]:
    """Normalised unknowns and compressed data, with each example's variants next to it."""
    compress = jax.jit(lambda y: architecture.compress(patterns, scalings[1].normalise(y)))
    xs, cores = [], []
    for first in range(0, len(examples), 64):
        x, y = examples.pairs(slice(first, first + 64))
        variants = [(x, y), *(symmetry(x, y) for symmetry in symmetries)]
        xs.append(np.stack([x for x, _ in variants], axis=1))
        cores.append(np.stack([in_batches(compress, y) for _, y in variants], axis=1))
    x, core = (np.concatenate(parts).reshape(-1, *parts[0].shape[2:]) for parts in (xs, cores))
    return np.asarray(scalings[0].normalise(x)), core


def _ridge(features: np.ndarray, targets: np.ndarray, group: int) -> tuple[np.ndarray, np.ndarray]:
    """The best ridge regression, and its estimates with each ``group`` of rows left out.

    A regression fits its own examples too well, and the network must learn from honest estimates.
    """
    if features.shape[1] > len(features):  # the same problem in as many columns as there are rows
        axes, triangle = scipy.linalg.qr(features.T, mode="economic")
        coefficients, estimates = _ridge(triangle.T, targets, group)
        return axes @ coefficients, estimates
    moments, fits = features.T @ features, []
    for weight in _RIDGE_WEIGHTS:
        factor = scipy.linalg.cholesky(moments + weight * np.eye(len(moments), dtype=moments.dtype))
        whitened = scipy.linalg.solve_triangular(factor, features.T, trans="T").T
        projected, rows = whitened.T @ targets, whitened.reshape(-1, group, len(factor))
        residuals = (targets - whitened @ projected).reshape(len(rows), group, -1)
        misses = np.linalg.solve(
            np.eye(group, dtype=rows.dtype) - rows @ rows.swapaxes(1, 2), residuals
        )
        coefficients = scipy.linalg.solve_triangular(factor, projected)
        fits.append((np.mean(misses**2), coefficients, targets - misses.reshape(targets.shape)))
    return min(fits, key=lambda fit: fit[0])[1:]


def _blend(pair: Pair, held: Examples) -> Array:
    x, y = held.pairs()
    linear, refined = (
        invert(pair.replace(params=pair.params.replace(blend=jnp.asarray(share, x.dtype))), y)
        for share in (0, 1)
    )
    return jnp.asarray(best_blend(linear, refined, x), x.dtype)
