"""A first estimate of the nuisance, by variable projection, before any latent is known.

The log amplitudes and phases of complete examples are close to a Gaussian of low rank, whose
coordinates stand in for the latent. Solving for those and the nuisance together is then a weighted
linear problem. A kind of nuisance is kept only if it is larger than clean examples show.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pair_jax.numerics.arrays import matmul
from pair_jax.numerics.record import Record
from pair_jax.seismic.nuisance.terms import (
    KINDS,
    Attributes,
    Terms,
    TraceFlags,
    Traces,
    Vector,
    solved,
)
from pair_jax.seismic.nuisance.wavelet import WaveletReader

_FREE_STEPS, _STEPS = 2, 3
_ALIKE = 4.0  # neighbouring attributes that err together
_TAIL = 4.0  # degrees of freedom of the residuals' Student distribution
_WHOLE = 0.98  # of a trace's usual energy must be measured, for its spectrum to count
_FAINTEST = 0.02  # of the usual amplitude: a trace below it is dead
_LOUD = 9.0  # times the usual noise power


class Search(NamedTuple):
    """One sample's nuisance so far.

    Attributes:
        unit: A first guess at the scale, which ``vector`` corrects.
        free: Which parameters are of a kind that the data show.
        evidence: For each of the `KINDS`.
    """

    unit: Float[Array, ""]
    vector: Vector
    free: Bool[Array, " parameters"]
    turned: TraceFlags
    dead: TraceFlags
    wild: TraceFlags
    evidence: Float[Array, " kinds"]


class CleanTraces(Record):
    """What clean, complete traces look like.

    Attributes:
        size: The root mean square of a usual trace.
        energy: The share of it at each time.
        quiet: A window before the first arrival, where there is only noise. It may be all zero.
        phases: Of each band, about a trace's centre of energy.
        basis: The principal components of the attributes, each times its deviation.
        variances: Of what those leave.
        thresholds: The evidence that each of the `KINDS` needs.
        strict: Present if the pair was trained and calibrated on clean data alone.
    """

    terms: Terms
    reader: WaveletReader
    size: Float[Array, ""]
    energy: Float[Array, " time"]
    quiet: Float[Array, " time"]
    phases: Float[Array, " bands"]
    mean: Attributes
    basis: Float[Array, "components sources receivers 2 bands"]
    variances: Float[Array, "2 bands"]
    thresholds: Float[Array, " kinds"]
    strict: Float[Array, ""] | None = None

    def whole(self, mask: Bool[Array, "sources receivers time"]) -> TraceFlags:
        return matmul(mask.astype(self.energy.dtype), self.energy) >= _WHOLE

    def noise(self, y: Traces, used: TraceFlags) -> Float[Array, " bands"]:
        """The noise's energy in each band of a trace, from the time before the first arrival."""
        spectra = jnp.abs(jnp.fft.rfft(y * self.quiet, 2 * y.shape[-1])) ** 2
        power = jnp.sum(used[..., None] * spectra, axis=(0, 1)) / jnp.maximum(used.sum(), 1)
        return matmul(self.terms.bands, power) / jnp.maximum(jnp.mean(self.quiet**2), 1e-9)

    def measured(self, y: Traces) -> tuple[Array, Array, Array]:
        """Each band's energy, its phase about the trace's delay, and the phase of that delay."""
        terms, count = self.terms, y.shape[-1]
        spectra = jnp.fft.rfft(faded(y), 2 * count)
        # The centre of energy on a circle, which noise that fills the record does not move.
        turn = jnp.sum(terms.power[1:-1] ** 0.5 * spectra[..., :-2] * spectra[..., 2:].conj(), -1)
        middle, rate = self.reader.middle, 2 * np.pi / count
        delay = (middle + jnp.angle(turn * jnp.exp(-1j * rate * middle)) / rate)[..., None]
        aligned = matmul(spectra * jnp.exp(1j * terms.angular * delay), terms.bands.T + 0j)
        energies = matmul(jnp.abs(spectra) ** 2, terms.bands.T)
        return energies, jnp.angle(aligned), delay * terms.in_bands(terms.angular)

    def attributes(self, y: Traces, used: TraceFlags) -> tuple[Attributes, Attributes]:
        """Of traces in units of ``size``, with the variance that the noise gives them."""
        (energies, phases, delays), noise = self.measured(y), self.noise(y, used)
        signal = jnp.maximum(energies - noise, 0.3 * noise) + 1e-6
        values = jnp.log(signal) / 2, _wrapped(phases - self.phases) - delays
        spread = noise / signal / self.terms.bands.sum(axis=1)
        return jnp.stack(values, axis=2), jnp.stack([spread, 2 * spread], axis=2)

    def estimate(self, y: Traces, mask: Bool[Array, "sources receivers time"]) -> Search:
        unit, dead, wild = self._screened(y, mask)
        terms, used = self.terms, self.whole(mask) & ~dead & ~wild
        y = jnp.where(used[..., None], y / unit / self.size, 0)
        sign, turned = self._polarities(y, used)
        kinds, count = terms.kinds, len(self.basis)
        basis, precision = self.basis.reshape(count, -1), terms.precision(used)
        neutral = jnp.where(kinds == 0, -jnp.log(unit), 0)
        upright = faded(jnp.where(turned[..., None], -sign, sign) * y).reshape(-1, y.shape[-1])
        wavelet = self.reader.read(terms, self.reader.sampled(upright), used.ravel()) * used.any()
        oddness = jnp.mean((wavelet / self.reader.errors) ** 2)
        wavelet *= oddness > self.thresholds[-1]
        neutral = neutral.at[-len(wavelet) :].set(wavelet)

        def step(index: Array, state: tuple) -> tuple:
            vector, free, trust, evidence = state
            corrected = terms.removed(terms.named(vector, turned), sign * y)
            values, noise = self.attributes(corrected, used)
            left, variances = values - self.mean, _ALIKE * self.variances + noise
            weights = used[..., None, None] * trust / variances
            weighted = weights * self.basis
            own = matmul(weighted.reshape(count, -1), basis.T) + jnp.eye(count, dtype=y.dtype)
            cross = jax.vmap(terms.gathered)(weighted)
            normal = jnp.block([[own, cross], [cross.T, terms.information(weights) + precision]])
            descent = jnp.r_[
                matmul(basis, (weights * left).ravel()),
                terms.gathered(weights * left) - matmul(precision, vector),
            ]
            moves, covariance = solved(normal, descent, jnp.r_[np.ones(count, bool), free])
            left -= matmul(moves[:count], basis).reshape(left.shape) + terms.effect(moves[count:])
            squares = used[..., None, None] * left**2 / (self.variances + noise)
            usual = jnp.sum(trust * squares) / jnp.maximum(used.sum() * self.variances.size, 1)
            trust = (_TAIL + 1) / (_TAIL + squares / jnp.maximum(usual, 0.1))
            vector += moves[count:]
            is_judged = index == _FREE_STEPS - 1
            shown = _evidence(kinds, vector - neutral, covariance[count:, count:], terms.seen(used))
            evidence = jnp.where(is_judged, jnp.r_[shown / (usual + 0.5), oddness], evidence)
            free &= ~is_judged | (evidence > self.thresholds)[kinds]
            return jnp.where(free, vector, neutral), free, trust, evidence

        first, movable = jnp.where(kinds == 0, 0, neutral), kinds < len(KINDS) - 1
        start = first, movable, jnp.ones_like(self.mean), 0 * self.thresholds
        vector, free, _, evidence = jax.lax.fori_loop(0, _STEPS, step, start)
        # With no whole trace, only the size of the data tells their unit, and only roughly.
        is_rough = ~used.any() & (kinds == 0) & (jnp.abs(jnp.log(unit)) > np.log(3))
        vector, free = jnp.where(is_rough, 0, vector), free | is_rough
        unit, vector = jnp.where(free[0], unit, 1), vector.at[0].multiply(free[0])
        return Search(sign * unit, vector, free, turned, dead, wild, evidence)

    def _screened(self, y: Traces, mask: Array) -> tuple[Array, TraceFlags, TraceFlags]:
        """A first unit, and the traces that are plainly dead or wild."""
        share = matmul(mask.astype(y.dtype), self.energy)
        known, largest = share > 0.05, jnp.abs(y).max(axis=-1, keepdims=True)
        y = y / jnp.where(largest > 0, largest, 1)  # so that no unit overflows
        power = jnp.mean(y**2, axis=-1)
        sizes = largest[..., 0] * jnp.sqrt(power / jnp.maximum(share, 0.05)) / self.size
        unit = jnp.nan_to_num(median(sizes, known & (sizes > 0)), nan=1.0)
        sizes, whole = sizes / unit, self.whole(mask)
        dead = whole & ((sizes < _FAINTEST) | (jnp.ptp(y, axis=-1) == 0))
        # Noise shows before the first arrival, and at the frequencies that the source lacks.
        early = jnp.sum((y * self.quiet) ** 2, axis=-1) / jnp.maximum(jnp.sum(self.quiet**2), 1)
        empty = self.terms.power < 2e-3 * self.terms.power.max()
        spectra = jnp.abs(jnp.fft.rfft(y, 2 * y.shape[-1])) ** 2
        high = jnp.sum(empty * spectra, axis=-1) / jnp.maximum(empty.sum(), 1) / y.shape[-1]
        junk = jnp.maximum(early, high) / jnp.maximum(power, 1e-30)
        loud = junk * sizes**2 > _LOUD * median(junk * sizes**2, whole & ~dead)
        return unit, dead, whole & ~dead & loud & (junk > 0.25)

    def _polarities(self, y: Traces, used: TraceFlags) -> tuple[Array, TraceFlags]:
        """The sign of all the data, and the traces of reversed sources and receivers."""
        spreads, strength = self.terms.spreads, matmul(self.terms.bands, self.terms.power)
        turns = jnp.sum(strength * jnp.exp(1j * (self.measured(y)[1] - self.phases)), axis=-1)
        turns = used * turns / strength.sum()
        # Doubled, the angle that the wavelet gives all traces does not depend on their signs.
        votes = jnp.real(turns * jnp.exp(-0.5j * jnp.angle(jnp.sum(turns**2))))
        counts, shots = used.astype(y.dtype), jnp.ones((len(y), 1), y.dtype)
        for _ in range(2):
            against = matmul(spreads, shots * votes) < -0.2 * matmul(spreads, counts) - 0.6
            receivers = matmul(spreads.T, 1 - 2 * against.astype(y.dtype))
            against = jnp.sum(receivers * votes, axis=1) < -0.2 * counts.sum(axis=1) - 0.6
            shots = (1 - 2 * against.astype(y.dtype))[:, None]
        sign = jnp.where(jnp.sum(counts * shots * receivers) < 0, -1, 1).astype(y.dtype)
        return sign, used & (sign * shots * receivers < 0)


def _evidence(
    kinds: np.ndarray, vector: Vector, covariance: Array, seen: Array
) -> Float[Array, " kinds"]:
    """Wald's statistic for each parameter that is seen, by kind, but for the wavelet."""
    values = []
    for kind in range(len(KINDS) - 1):
        own = np.flatnonzero(kinds == kind)
        block = covariance[np.ix_(own, own)]
        weighted = solved(block + 1e-12 * np.eye(len(own), dtype="f4"), vector[own], seen[own])[0]
        values.append(jnp.sum(weighted * vector[own]) / jnp.maximum(seen[own].sum(), 1))
    return jnp.stack(values)


def faded(y: Float[Array, "... time"]) -> Float[Array, "... time"]:
    """A record may end within an arrival, which would spread over all frequencies."""
    left = np.arange(y.shape[-1], 0, -1) / y.shape[-1]
    return y * (np.sin(np.minimum(10 * left, 1) * np.pi / 2) ** 2).astype(y.dtype)


def median(values: Array, where: Array) -> Array:
    return jnp.nanmedian(jnp.where(where, values, jnp.nan))


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi
