"""Training the `Reader` on waveforms as LSI leaves them: noisy, gapped and not quite corrected."""

import dataclasses
import functools
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Float

from pair_jax.families.traces.model import Traces, Waveforms
from pair_jax.families.traces.reader import FEATURES, Reader, Reading
from pair_jax.families.traces.spectra import attributes
from pair_jax.layers.blocks import AdamDense
from pair_jax.learning.loop import LossValue
from pair_jax.learning.stages import train_stage
from pair_jax.learning.task import Task
from pair_jax.numerics.arrays import Array, Variables, flatten, matmul
from pair_jax.numerics.batching import in_batches
from pair_jax.numerics.devices import spread

Codes = Float[np.ndarray, "rows components"]

_BATCH, _MOST_EPOCHS, _RATE = 32, 12, 0.01
_MASKS, _GAPPED_SHARE = 10, 0.2
_NOISIEST = 0.2  # of the waveform's norm: what LSI keeps of 30% noise in the signal's own band
# What is left once the nuisance is out: of each log gain, of the wavelet's slope and of its phase.
_GAINS, _SLOPE, _TURN = 0.05, 0.1, 0.15
_DROPOUT = 0.5


class Drawn(NamedTuple):
    """Codes, with a log gain for each source and each receiver, and a wavelet's two errors."""

    codes: Codes
    sources: Float[np.ndarray, "rows sources"]
    receivers: Float[np.ndarray, "rows receivers"]
    wavelet: Float[np.ndarray, "rows 2"]


class _WithHead(nn.Module):
    """The reader under a linear map, which only training uses. ``kept`` drops out features."""

    width: int
    outputs: int

    @nn.compact
    def __call__(self, seen: Array, kept: Array | float) -> Array:
        features = flatten(Reader(self.width, name="reader")(seen))
        features *= kept / jnp.sqrt(jnp.mean(features**2) + 1e-12)
        zeros = nn.initializers.zeros
        return AdamDense(self.outputs, use_bias=False, kernel_init=zeros, name="head")(features) / 8


@dataclasses.dataclass(frozen=True)
class ReaderExamples:
    """The ``codes`` of complete waveforms, and what LSI makes of them under a mask."""

    architecture: Traces
    waveforms: Waveforms
    codes: Codes
    gapped: Codes

    @classmethod
    def of(
        cls, architecture: Traces, waveforms: Waveforms, codes: Codes, task: Task, noise: float
    ) -> "ReaderExamples":
        """``noise`` is the variance that LSI assumes of clean data."""
        gapped, variances = np.empty_like(codes), np.mean(codes**2, axis=0)
        rng = task.training.rng(1)
        for index, rows in enumerate(np.array_split(rng.permutation(len(codes)), _MASKS)):
            information = architecture.waveform_information(waveforms, task.mask(index))
            normal = information.astype(float) + np.diag(noise / variances)
            gapped[rows] = codes[rows] @ scipy.linalg.solve(normal, information, assume_a="sym").T
        return cls(architecture, waveforms, codes, gapped)

    def drawn(self, rows: np.ndarray, rng: np.random.Generator) -> Drawn:
        (sources, receivers, time), count = self.architecture.data_shape, len(rows)
        is_gapped = rng.random((count, 1)) < _GAPPED_SHARE
        codes = np.where(is_gapped, self.gapped[rows], self.codes[rows])
        level = _NOISIEST * rng.random((count, 1)) ** 3
        level *= np.sqrt(sources * receivers * time / codes.shape[1])
        drawn = [codes + level * rng.standard_normal(codes.shape)]
        for size, deviation in ((sources, _GAINS), (receivers, _GAINS), (2, [_SLOPE, _TURN])):
            strength = np.maximum(rng.uniform(-1, 1.5, (count, 1)), 0)
            drawn.append(strength * rng.normal(0, deviation, (count, size)))
        return Drawn._make(array.astype(codes.dtype) for array in drawn)

    def features(self, reading: Reading, rng: np.random.Generator) -> np.ndarray:
        """Of one draw of each row."""
        read = functools.partial(_read, self.architecture, self.waveforms, reading)
        return np.array(in_batches(read, self.drawn(np.arange(len(self.codes)), rng)))

    def trained(self, targets: Codes, task: Task, steps: int) -> Reading:
        """So that a linear map, which is then dropped, takes its features to the ``targets``."""
        architecture, count = self.architecture, len(self.codes)
        size, targets = min(_BATCH, count), targets / np.sqrt(np.mean(targets**2))
        training, steps_per_epoch = task.training.lasting(steps, count, size, _MOST_EPOCHS)
        training = dataclasses.replace(training.stage("reader", "the reader"), on_epoch=None)
        some = self.drawn(np.linspace(0, count - 1, 256).astype(int), training.rng(2))
        seen = np.asarray(_attributes(architecture, self.waveforms, some))
        deviation = np.sqrt(seen.var(axis=0).mean(axis=(0, 1))) + 1e-6
        reading = Reading.on_device(seen.dtype, mean=seen.mean(axis=0), deviation=deviation)

        network = _WithHead(architecture.reader, targets.shape[1])

        def batch_at(epoch: int, step: int) -> tuple:
            rows = training.batch_indices(count, size, epoch, step)
            rng, shape = training.rng(epoch, step, 2), (size, seen[0, ..., 0].size * FEATURES)
            kept = 1 + _DROPOUT * np.sqrt(12) * (rng.random(shape, np.float32) - 0.5)
            return self.waveforms, (targets[rows], kept.astype(seen.dtype), self.drawn(rows, rng))

        def loss(variables: Variables, batch: tuple) -> LossValue:
            targets, kept, drawn = spread(batch[1])
            standard = (_attributes(architecture, batch[0], drawn) - reading.mean) / deviation
            errors = jnp.mean((network.apply(variables, standard, kept) - targets) ** 2, axis=1)
            return jnp.sqrt(errors + 1e-6).mean(), ({}, {})

        learned = train_stage(
            network,
            (seen[:1], 1.0),
            loss,
            batch_at,
            training,
            steps=steps_per_epoch,
            learning_rate=_RATE,
            decay=0.1,
        )
        return reading.replace(network={"params": learned["params"]["reader"]})


@functools.partial(jax.jit, static_argnums=0)
def _attributes(
    architecture: Traces,
    waveforms: Waveforms,
    drawn: Drawn,
) -> Array:
    time, wavelet = architecture.data_shape[-1], drawn.wavelet
    relative = jnp.arange(time // 2 + 1) / len(waveforms.usual_phase)
    response = jnp.exp(wavelet[:, :1] * jnp.minimum(relative, 2) + 1j * wavelet[:, 1:])
    # Filtering the few patterns along time costs far less than filtering the traces.
    basis = jnp.fft.irfft(response[:, None] * jnp.fft.rfft(waveforms.time_basis), time)
    traces = matmul(architecture.read_patterns(waveforms, jnp.asarray(drawn.codes)), basis[:, None])
    gains = drawn.sources[:, :, None] + drawn.receivers[:, None, architecture.read_receivers]
    return attributes(jnp.exp(gains)[..., None] * traces, waveforms.usual_phase)


@functools.partial(jax.jit, static_argnums=0)
def _read(architecture: Traces, waveforms: Waveforms, reading: Reading, drawn: Drawn) -> Array:
    return flatten(architecture.read(reading, _attributes(architecture, waveforms, drawn)))
