"""The nuisance parameters as one vector, and what they do to one sample's traces.

In a trace's log-spectrum they all add up: gains to the amplitudes, shifts to the phases, and the
wavelet to both. So over a few bands of frequency they are a linear model.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from pair_jax.numerics.arrays import matmul
from pair_jax.numerics.record import Record
from pair_jax.seismic.nuisance.found import Nuisance

Traces = Float[Array, "sources receivers time"]
TraceFlags = Bool[Array, "sources receivers"]
Spectra = Complex[Array, "sources receivers frequencies"]
Attributes = Float[Array, "sources receivers 2 bands"]
"""The log amplitude and the phase of each band."""
Vector = Float[Array, " parameters"]

KINDS = ("scale", "source gains", "receiver gains", "shifts", "wavelet")
# Prior deviations: of logs, but for the shifts, which are in radians at the usual frequency.
_DEVIATIONS = (10.0, 0.4, 0.4, 0.5)
WAVELET_DEVIATIONS = (0.35, 0.25, 0.08, 0.45, 0.15)


class Terms(Record):
    """Spectra are those of traces that ``extension`` has continued to twice their length.

    Attributes:
        spreads: Which sources share receivers.
        bands: The weight of each frequency in each band.
        power: The usual power spectrum. It sums to 1.
        window: It keeps the wavelet's filter short.
    """

    spreads: Float[Array, "spreads sources"]
    receivers: Float[Array, " receivers"]
    extension: Float[Array, "time time"]
    bands: Float[Array, "bands frequencies"]
    power: Float[Array, " frequencies"]
    window: Float[Array, " taps"]

    @property
    def angular(self) -> Float[Array, " frequencies"]:
        return jnp.linspace(0, jnp.pi, len(self.power), dtype=self.power.dtype)

    @property
    def kinds(self) -> np.ndarray:
        """Each parameter's index in `KINDS`."""
        spreads, sources = self.spreads.shape
        sizes = 1, sources, spreads * len(self.receivers), sources, len(WAVELET_DEVIATIONS)
        return np.repeat(np.arange(len(KINDS)), sizes)

    def in_bands(self, values: Float[Array, "... frequencies"]) -> Float[Array, "... bands"]:
        """The mean over each band, as the usual spectrum weighs it."""
        weights = self.bands * self.power
        return matmul(values, weights.T) / weights.sum(axis=1)

    def spectra(self, y: Traces) -> Spectra:
        return jnp.fft.rfft(jnp.concatenate([y, matmul(y, self.extension)], axis=-1))

    def wavelet(
        self, coefficients: Float[Array, " 5"], angular: Float[Array, " frequencies"]
    ) -> Float[Array, "2 frequencies"]:
        """A cubic in the log amplitude, and a parabola in the phase, level outside the signal.

        The phase has no slope: a delay that all shots share looks just like a slower medium.
        """
        relative = angular / self._usual
        powers = (jnp.clip(relative, 0.2, 2.2) - 1) ** jnp.arange(1, 4)[:, None]
        ends = jnp.clip(5 * jnp.minimum(relative, jnp.pi - angular), 0, 1)
        phase = coefficients[3] + coefficients[4] * powers[1]
        return jnp.stack([matmul(coefficients[:3], powers), ends * phase])

    def effect(self, vector: Vector) -> Attributes:
        scale, sources, receivers, shifts, wavelet = self._parts(vector)
        gains = scale + sources[:, None] + matmul(self.spreads.T, receivers)
        amplitude, phase = self.in_bands(self.wavelet(wavelet, self.angular))
        delays = phase - shifts[:, None, None] * self.in_bands(self.angular) / self._usual
        return jnp.stack(jnp.broadcast_arrays(gains[..., None] + amplitude, delays), axis=2)

    def gathered(self, values: Attributes) -> Vector:
        """The transpose of `effect`."""
        return jax.linear_transpose(self.effect, jnp.zeros(len(self.kinds), values.dtype))(values)[
            0
        ]

    def information(self, weights: Attributes) -> Float[Array, "parameters parameters"]:
        units = jnp.eye(len(self.kinds), dtype=weights.dtype)
        return jax.lax.map(
            lambda unit: self.gathered(weights * self.effect(unit)), units, batch_size=32
        )

    def precision(self, used: TraceFlags) -> Float[Array, "parameters parameters"]:
        """Of the prior. It also holds the mean of the shifts, and of each kind of gain, at 0."""
        kinds, dtype = self.kinds, self.power.dtype
        deviations = np.r_[np.take(_DEVIATIONS, kinds[kinds < 4]), WAVELET_DEVIATIONS]
        means = (kinds == np.array([[1], [2], [3]])) * self.seen(used)
        means = (100 * means / jnp.maximum(means.sum(axis=1, keepdims=True), 1)).astype(dtype)
        return jnp.diag(jnp.asarray(deviations**-2, dtype)) + matmul(means.T, means)

    def seen(self, used: TraceFlags) -> Bool[Array, " parameters"]:
        """The parameters that act on one of these traces."""
        sources, receivers = used.any(axis=1), matmul(self.spreads, used.astype(self.power.dtype))
        shared = jnp.full(1 + len(WAVELET_DEVIATIONS), used.any())
        return jnp.concatenate([shared[:1], sources, receivers.ravel() > 0, sources, shared[1:]])

    def named(self, vector: Vector, turned: TraceFlags) -> Nuisance:
        """With no trace left out."""
        scale, sources, receivers, shifts, wavelet = self._parts(vector)
        amplitude, phase = self.wavelet(wavelet, self.angular)
        half = len(self.window) // 2
        change = jnp.roll(jnp.fft.irfft(jnp.expm1(amplitude + 1j * phase)), half)
        taps = (change[: len(self.window)] * self.window).at[half].add(1)
        gains = jnp.exp(scale[0]), jnp.exp(sources), jnp.exp(receivers)
        none = jnp.zeros_like(turned)
        return Nuisance(*gains, shifts / self._usual, taps, turned, none, none)

    def gains(self, found: Nuisance) -> Float[Array, "sources receivers 1"]:
        """All the factors of each trace, with its sign."""
        gains = found.source_gains[:, None] * matmul(self.spreads.T, found.receiver_gains)
        return (jnp.where(found.reversed, -found.scale, found.scale) * gains)[..., None]

    def applied(self, found: Nuisance, y: Traces) -> Traces:
        """From the model's data to the measured."""
        return self.gains(found) * self._filtered(y, self._response(found))

    def removed(self, found: Nuisance, y: Traces) -> Traces:
        """From measured data to the model's."""
        response = self._response(found)
        inverse = response.conj() / jnp.maximum(jnp.abs(response) ** 2, 0.02)
        return self._filtered(y / self.gains(found), inverse)

    @property
    def _usual(self) -> Float[Array, ""]:
        return jnp.sum(self.power * self.angular)

    def _parts(self, vector: Vector) -> list[Array]:
        parts = jnp.split(vector, np.flatnonzero(np.diff(self.kinds)) + 1)
        parts[2] = parts[2].reshape(len(self.spreads), -1)
        return parts

    def _response(self, found: Nuisance) -> Complex[Array, "sources 1 frequencies"]:
        lags = jnp.arange(len(found.filter)) - len(found.filter) // 2
        wavelet = jnp.sum(found.filter[:, None] * jnp.exp(-1j * lags[:, None] * self.angular), 0)
        return wavelet * jnp.exp(-1j * found.shifts[:, None, None] * self.angular)

    def _filtered(self, y: Traces, response: Complex[Array, "sources 1 frequencies"]) -> Traces:
        return y + jnp.fft.irfft((response - 1) * self.spectra(y))[..., : y.shape[-1]]


def solved(
    normal: Float[Array, "size size"], descent: Float[Array, " size"], free: Bool[Array, " size"]
) -> tuple[Float[Array, " size"], Float[Array, "size size"]]:
    """The step in the ``free`` parameters alone, and its covariance."""
    unit = jnp.where(free, normal.diagonal() ** -0.5, 0)
    scaled = unit[:, None] * normal * unit + jnp.diag(jnp.where(free, 3e-6, 1).astype(unit.dtype))
    inverse = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(scaled), jnp.diag(unit))
    covariance = unit[:, None] * inverse
    return matmul(covariance, descent), covariance
