"""What is read off each trace before anything is learned."""

import jax.numpy as jnp

from pair_jax.numerics.arrays import Array, matmul

_AMPLITUDE_FLOOR = 0.05  # of a trace's typical amplitude


def aligned_spectra(traces: Array, frequencies: int) -> tuple[Array, Array]:
    """Each trace's lowest frequencies about its centre of energy, and the phase of that delay."""
    time = jnp.arange(traces.shape[-1], dtype=traces.dtype)
    angular = 2 * jnp.pi * jnp.arange(1, frequencies + 1, dtype=traces.dtype) / len(time)
    delay = matmul(traces**2, time) / (jnp.sum(traces**2, axis=-1) + 1e-12)
    cos, sin = (matmul(traces, wave(time[:, None] * angular)) for wave in (jnp.cos, jnp.sin))
    phase = angular * delay[..., None]
    return (cos - 1j * sin) * jnp.exp(1j * phase), phase


def _unwrapped(spectra: Array, delay: Array, usual_phase: Array) -> Array:
    """Only what the delay leaves of a phase can wrap."""
    return jnp.angle(spectra * jnp.exp(-1j * usual_phase) + 1e-12) - delay


def log_spectra(traces: Array, usual_phase: Array) -> Array:
    """Log amplitudes and unwrapped phases."""
    spectra, delay = aligned_spectra(traces, len(usual_phase))
    sizes = jnp.abs(spectra + 1e-12)
    floor = _AMPLITUDE_FLOOR * jnp.sqrt(jnp.mean(sizes**2, axis=-1, keepdims=True)) + 1e-6
    phases = _unwrapped(spectra, delay, usual_phase)
    return jnp.concatenate([jnp.log(sizes + floor), phases], axis=-1)


def attributes(traces: Array, usual_phase: Array) -> Array:
    """For a network: spectra up to twice as high, where phases wrap. No unit of the data shows."""
    traces /= jnp.sqrt(jnp.mean(traces**2, axis=(1, 2, 3), keepdims=True) + 1e-12)
    spectra, delay = aligned_spectra(traces, min(2 * len(usual_phase), traces.shape[-1] // 2))
    powers = spectra.real**2 + spectra.imag**2 + 1e-12
    sizes, usual = jnp.sqrt(powers), jnp.sqrt(powers.mean(axis=-1, keepdims=True))
    turns, low = spectra / (sizes + 0.3 * usual), len(usual_phase)
    phases = _unwrapped(spectra[..., :low], delay[..., :low], usual_phase)
    parts = jnp.log(sizes + _AMPLITUDE_FLOOR * usual), phases, turns.real, turns.imag
    return jnp.concatenate(parts, axis=-1)
