"""A variational pair for data that are time traces, ``(sources, receivers, time)``.

A waveform is far from linear in the medium, because a late arrival is a shifted wiggle. Its
log-spectrum is much closer (the Rytov approximation), and a small network brings it closer still.
So Z_Y has two parts: principal components of the waveforms, which ``d_y`` reads and LSI solves for,
and a projection of that network's features, which ``m←`` reads.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from pair_jax.core.pair import Pair
from pair_jax.families.traces.reader import Reader, Reading
from pair_jax.families.traces.spectra import attributes, log_spectra
from pair_jax.family import AffineFamily
from pair_jax.layers.grid import from_grid, to_grid
from pair_jax.layers.refiner import Refiner
from pair_jax.numerics.arrays import (
    AnyArray,
    Array,
    Data,
    HostWeights,
    Latents,
    Scalar,
    Unknowns,
    Variables,
    flatten,
    matmul,
)
from pair_jax.numerics.record import Record


class Patterns(Record):
    """The smooth patterns along receivers and time, and the phases of the useful frequencies."""

    receiver_basis: Float[Array, "receiver_patterns receivers"]
    time_basis: Float[Array, "time_patterns time"]
    usual_phase: Float[Array, " frequencies"]


class Waveforms(Patterns):
    """With the principal components of data that are compressed into those patterns."""

    data_mean: Float[Array, " core"]
    data_basis: Float[Array, "waveform core"]


class TracesParams(Waveforms):
    """All the arrays of a `Traces` pair, in normalised units.

    Attributes:
        feature_map: From centred `Traces.features` to Z_X.
        decoder_error: The variance of white noise that does the harm of what ``d_y`` misses.
        complete_inverse: The diagonal of the inverse of LSI's normal matrix for complete data.
        blend: How much of the network's change to keep.
        network: The refiner's, once it is trained.
        reading: The reader's, if there is one.
    """

    unknown_mean: Float[Array, " entries"]
    unknown_basis: Float[Array, "components entries"]
    feature_mean: Float[Array, " features"]
    feature_map: Float[Array, "features components"]
    forward_map: Float[Array, "components waveform"]
    unknown_deviation: Float[Array, " components"]
    data_deviation: Float[Array, " waveform+components"]
    decoder_error: Scalar
    complete_inverse: Float[Array, " waveform+components"]
    blend: Scalar
    network: Variables | None = None
    reading: Reading | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traces(AffineFamily[TracesParams]):
    """Z_X holds principal components of the unknown, and ``d_x`` sharpens them with a network.

    Attributes:
        stride: The features are those of every ``stride``-th receiver.
        reader: The width of the `Reader`. With 0 the features are the log-spectra themselves.
    """

    rounds: int = 2
    width: int = 48
    stride: int = 4
    reader: int = 0

    family: ClassVar[str] = "traces"
    params_type = TracesParams
    prior_weight: ClassVar[float] = 1.0
    variational: ClassVar[bool] = True
    iterations: ClassVar[int] = 25

    @property
    def refiner(self) -> Refiner:
        return Refiner(self.rounds, self.width, patch=4, levels=3)

    def encode_unknown(self, params: TracesParams, x: Unknowns) -> Latents:
        return matmul(flatten(x) - params.unknown_mean, params.unknown_basis.T)

    def decode_unknown(self, params: TracesParams, z: Latents) -> Unknowns:
        assert params.network is not None
        mean = to_grid(params.unknown_mean.reshape(1, *self.unknown_shape))
        linear = mean + to_grid(matmul(z, params.unknown_basis).reshape(-1, *self.unknown_shape))
        context = jnp.zeros((len(z), 1), z.dtype)
        x: PyTree = self.refiner.apply(
            params.network, linear, mean, -1e9, lambda x: linear - x, context
        )
        return from_grid(linear + params.blend * (x - linear), self.unknown_shape)

    def encode_data(self, params: TracesParams, y: Data) -> Latents:
        return self.settle(params, self.waveform(params, y), 0.0)

    def decode_data(self, params: Waveforms, z: Latents) -> Data:
        return matmul(self._along(params, z, params.receiver_basis), params.time_basis)

    def latent_forward(self, params: TracesParams, z: Latents) -> Latents:
        return jnp.concatenate([matmul(z, params.forward_map), z], axis=1)

    def latent_inverse(self, params: TracesParams, z: Latents) -> Latents:
        return z[:, len(params.data_basis) :]

    def unknown_deviation(self, params: TracesParams, x: Unknowns) -> Latents:
        return jnp.broadcast_to(params.unknown_deviation, (len(x), len(params.unknown_basis)))

    def data_deviation(self, params: TracesParams, y: Data) -> Latents:
        return jnp.broadcast_to(params.data_deviation, (len(y), len(params.data_deviation)))

    def settle(self, params: TracesParams, z: Latents, jitter: Latents | float) -> Latents:
        count = len(params.data_basis)
        features = self.features(params, params.reading, z)
        spectral = matmul(features - params.feature_mean, params.feature_map)
        return jnp.concatenate(
            [z[:, :count], spectral + (jitter * params.data_deviation)[..., count:]], axis=1
        )

    def misfit_variance(self, model: Pair, levels: Float[AnyArray, " batch"]) -> Scalar:
        return super().misfit_variance(model, levels) + model.params.decoder_error

    def entry_variance(self, model: Pair, deviation: Data) -> Data:
        return deviation**2 + model.params.decoder_error

    def preconditioner(self, params: TracesParams) -> Float[Array, "latent latent"]:
        return jnp.diag(params.complete_inverse)

    def information(
        self, params: TracesParams, space: str, weights: HostWeights
    ) -> Float[np.ndarray, "latent latent"]:
        information, forward = self.waveform_information(params, weights), params.forward_map
        if space == "y":
            return np.pad(information, (0, len(forward)))
        return np.asarray(forward) @ information @ np.asarray(forward).T

    def waveform_information(
        self, params: Waveforms, weights: HostWeights
    ) -> Float[np.ndarray, "waveform waveform"]:
        patterns = np.kron(params.receiver_basis, params.time_basis)
        basis = np.asarray(params.data_basis)
        blocks = basis.reshape(len(basis), len(weights), -1).swapaxes(0, 1)
        weighted = [
            block @ ((patterns * kept.ravel()) @ patterns.T)
            for block, kept in zip(blocks, weights, strict=True)
        ]
        return np.concatenate(weighted, axis=1) @ basis.T

    def compress(self, params: Patterns, y: Data) -> Float[Array, "batch core"]:
        """Data in the few smooth patterns, along receivers and time, that they are made of."""
        return flatten(matmul(params.receiver_basis, matmul(y, params.time_basis.T)))

    def waveform(self, params: Waveforms, y: Data) -> Latents:
        """The first part of the latent."""
        return matmul(self.compress(params, y) - params.data_mean, params.data_basis.T)

    def features(
        self, params: Waveforms, reading: Reading | None, z: Latents
    ) -> Float[Array, "batch features"]:
        """Of the waveforms that ``z`` stands for."""
        traces = matmul(self.read_patterns(params, z), params.time_basis)
        if reading is not None:
            return flatten(self.read(reading, attributes(traces, params.usual_phase)))
        spectra = flatten(log_spectra(traces, params.usual_phase))
        return jnp.concatenate([spectra, z[:, : len(params.data_basis) // 4]], axis=1)

    def read(self, reading: Reading, seen: Array) -> Array:
        assert reading.network is not None
        standard = (seen - reading.mean) / reading.deviation
        return jnp.asarray(Reader(self.reader).apply(reading.network, standard))

    @property
    def read_receivers(self) -> slice:
        return slice(self.stride // 2, None, self.stride)

    def read_patterns(self, params: Waveforms, z: Latents) -> Array:
        """The traces that features are read from, as weights of the patterns along time."""
        return self._along(params, z, params.receiver_basis[:, self.read_receivers])

    def _along(self, params: Waveforms, z: Latents, receivers: Array) -> Array:
        basis = params.data_basis
        core = matmul(z[:, : len(basis)], basis) + params.data_mean
        return matmul(receivers.T, core.reshape(len(z), self.data_shape[0], len(receivers), -1))
