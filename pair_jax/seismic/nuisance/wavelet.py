"""Reading the source's wavelet off the traces, with no knowledge of the medium.

Most traces hold several arrivals, which hide the wavelet. A small network tells from each trace's
spectrum how plain it is, and what it says. The plainest decide. It learns on filtered examples.
"""

import functools

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from pair_jax.numerics.arrays import Variables
from pair_jax.numerics.record import Record
from pair_jax.seismic.nuisance.terms import WAVELET_DEVIATIONS, Terms

Sampled = Complex[Array, "*batch traces frequencies"]
Coefficients = Float[Array, "*batch coefficients"]

_BATCH, _TRACES, _WIDTH = 16, 48, 64
_NOISIEST = 0.35


class _Vote(nn.Module):
    @nn.compact
    def __call__(self, features: Array, used: Array) -> Array:
        hidden = nn.gelu(nn.Dense(_WIDTH)(nn.gelu(nn.Dense(_WIDTH)(features))))
        says, sure = jnp.split(nn.Dense(2 * len(WAVELET_DEVIATIONS))(hidden), 2, axis=-1)
        return jnp.sum(jax.nn.softmax(2 * sure - 1e4 * ~used[..., None], axis=-2) * says, axis=-2)


class WaveletReader(Record):
    """It looks at the frequencies ``angular``, whose first step is that of the rest.

    Attributes:
        middle: The usual time of arrival, in samples.
        errors: The deviation of each coefficient's estimate.
    """

    angular: Float[Array, " frequencies"]
    middle: Float[Array, ""]
    errors: Coefficients
    network: Variables | None = None

    def sampled(self, y: Float[Array, "... time"]) -> Complex[Array, "... frequencies"]:
        phases = jnp.arange(y.shape[-1])[:, None] * self.angular
        return y @ jnp.cos(phases) - 1j * (y @ jnp.sin(phases))

    def read(self, terms: Terms, spectra: Sampled, used: Bool[Array, " traces"]) -> Coefficients:
        """Twice, as the network leans towards the usual wavelet."""
        first = self._vote(spectra, used)
        return first + self._vote(spectra / self._response(terms, first), used)

    def trained(self, terms: Terms, spectra: Sampled, steps: int) -> "WaveletReader":
        """On the spectra of examples that all have the usual wavelet."""
        return self.replace(network=_descend(self, terms, spectra, steps))

    def _response(self, terms: Terms, coefficients: Coefficients) -> Complex[Array, " frequencies"]:
        amplitude, phase = terms.wavelet(coefficients, self.angular)
        return jnp.exp(amplitude + 1j * phase)

    def _vote(self, spectra: Sampled, used: Array) -> PyTree:
        assert self.network is not None
        return _Vote().apply(self.network, self._features(spectra), used)

    def _features(self, spectra: Sampled) -> Array:
        """Each spectrum about its centre of energy and in its own unit, and that centre."""
        rate = self.angular[1] - self.angular[0]
        turn = jnp.sum(spectra[..., :-1] * spectra[..., 1:].conj(), axis=-1, keepdims=True)
        late = jnp.angle(turn * jnp.exp(-1j * rate * self.middle) + 1e-20)
        aligned = spectra * jnp.exp(1j * self.angular * (self.middle + late / rate))
        aligned /= jnp.sqrt(jnp.mean(jnp.abs(aligned) ** 2, axis=-1, keepdims=True) + 1e-20)
        sizes = jnp.log(jnp.abs(aligned) + 0.03) / 2
        return jnp.concatenate([aligned.real, aligned.imag, sizes, 1.6 * late], axis=-1)


@functools.partial(jax.jit, static_argnums=3)
def _descend(reader: WaveletReader, terms: Terms, spectra: Sampled, steps: int) -> Variables:
    import optax  # slow to import, and inference needs none

    optimiser = optax.adamw(optax.cosine_decay_schedule(5e-3, steps), weight_decay=0.05)
    used, dtype = jnp.ones((_BATCH, _TRACES), bool), reader.angular.dtype
    usual = jnp.mean(jnp.abs(spectra) ** 2, axis=(0, 1))
    white = usual.sum() * (reader.angular[1] - reader.angular[0]) / np.pi

    def step(state: PyTree, key: Array) -> tuple[PyTree, None]:
        keys = jax.random.split(key, 5)
        examples = jax.random.randint(keys[0], (_BATCH, 1), 0, len(spectra))
        batch = spectra[examples, jax.random.randint(keys[1], used.shape, 0, spectra.shape[1])]
        truth = jax.random.normal(keys[2], (_BATCH, len(WAVELET_DEVIATIONS)), dtype)
        truth *= np.array(WAVELET_DEVIATIONS, dtype)
        batch *= jax.vmap(functools.partial(reader._response, terms))(truth)[:, None]
        level, colour = jax.random.uniform(keys[3], (2, _BATCH, 1, 1), dtype)
        deviation = _NOISIEST * level**2 * jnp.sqrt(colour * usual + (1 - colour) * white)
        batch += deviation * jax.random.normal(keys[4], batch.shape, batch.dtype)

        def loss(network: Variables) -> Array:
            return jnp.abs(reader.replace(network=network)._vote(batch, used) - truth).mean()

        updates, moments = optimiser.update(jax.grad(loss)(state[0]), state[1], state[0])
        return (optax.apply_updates(state[0], updates), moments), None

    key = jax.random.key(0, impl="rbg")
    network = _Vote().init(key, reader._features(spectra[0, :1]), used[0, :1])
    state, _ = jax.lax.scan(step, (network, optimiser.init(network)), jax.random.split(key, steps))
    return dict(state[0])
