"""Pairs made of four Flax networks and two dense latent maps, as in the paper."""

import abc
import dataclasses
import inspect
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from pair_jax.family import Architecture
from pair_jax.numerics.arrays import Array, Params


class Networks(NamedTuple):
    """Flax modules for ``e_x``, ``d_x``, ``e_y`` and ``d_y``, to pass to `fit`.

    Each maps a batch in normalised units, and each latent is a vector. A module whose ``__call__``
    has a ``training`` argument is told whether it is being trained.
    """

    encode_unknown: nn.Module
    decode_unknown: nn.Module
    encode_data: nn.Module
    decode_data: nn.Module


@dataclasses.dataclass(frozen=True, kw_only=True)
class Autoencoders(Architecture):
    """The families that the paper's loss trains end to end.

    Attributes:
        inverse_only: Keep only ``d_x ∘ m← ∘ e_y``: the paper's encoder-decoder baseline.
    """

    inverse_only: bool = False

    @abc.abstractmethod
    def networks(self) -> Networks:
        """Unbound modules. A variational encoder returns the mean, then the deviation's log."""

    @abc.abstractmethod
    def latent_sizes(self) -> tuple[int, int]:
        """Of Z_X and Z_Y."""

    def _apply(self, name: str, params: Params, values: Array) -> Array:
        if self.inverse_only and name not in params["params"]:
            raise ValueError("An encoder-decoder baseline has only the direct inverse.")
        # Running statistics, so that samples in a batch never affect one another.
        return jnp.asarray(PairModule(self).apply(params, name, values, False, method="run"))

    def _mean(self, code: Array) -> Array:
        return jnp.split(code, 2, axis=1)[0] if self.variational else code

    def _deviation(self, name: str, params: Params, values: Array) -> Array | None:
        if not self.variational:
            return None
        return jnp.exp(jnp.split(self._apply(name, params, values), 2, axis=1)[1])

    def encode_unknown(self, params: Params, x: Array) -> Array:
        return self._mean(self._apply("encode_unknown", params, x))

    def decode_unknown(self, params: Params, z: Array) -> Array:
        return self._apply("decode_unknown", params, z)

    def encode_data(self, params: Params, y: Array) -> Array:
        return self._mean(self._apply("encode_data", params, y))

    def decode_data(self, params: Params, z: Array) -> Array:
        return self._apply("decode_data", params, z)

    def latent_forward(self, params: Params, z: Array) -> Array:
        return self._apply("latent_forward", params, z)

    def latent_inverse(self, params: Params, z: Array) -> Array:
        return self._apply("latent_inverse", params, z)

    def unknown_deviation(self, params: Params, x: Array) -> Array | None:
        return self._deviation("encode_unknown", params, x)

    def data_deviation(self, params: Params, y: Array) -> Array | None:
        return self._deviation("encode_data", params, y)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Custom(Autoencoders):
    """The user's own networks. They are code, so a saved model holds only their weights."""

    modules: Networks = dataclasses.field(repr=False)
    latents: tuple[int, int]

    family: ClassVar[str] = "custom"

    def networks(self) -> Networks:
        return Networks(*(module.clone() for module in self.modules))

    def latent_sizes(self) -> tuple[int, int]:
        return self.latents


class PairModule(nn.Module):
    """All six networks under one Flax scope."""

    config: Autoencoders

    def setup(self) -> None:
        networks, (unknown, data) = self.config.networks(), self.config.latent_sizes()
        self.encode_unknown, self.decode_unknown, self.encode_data, self.decode_data = networks
        self.latent_forward, self.latent_inverse = nn.Dense(data), nn.Dense(unknown)

    def run(self, name: str, values: Array, training: bool) -> Array:
        return call(getattr(self, name), values, training)

    def __call__(self, x: Array, y: Array) -> tuple[dict[str, Array], Array]:
        """The training-mode predictions of ``x`` and ``y``, and the latents' KL divergence."""
        z_y, data_divergence = self._sample("encode_data", y)
        if self.config.inverse_only:
            inverse = self.run("decode_unknown", self.latent_inverse(z_y), True)
            return {"inverse": inverse}, data_divergence
        z_x, unknown_divergence = self._sample("encode_unknown", x)
        # One pass through each decoder, so its batch statistics fit both kinds of latent.
        xs = self.run("decode_unknown", jnp.concatenate([z_x, self.latent_inverse(z_y)]), True)
        ys = self.run("decode_data", jnp.concatenate([z_y, self.latent_forward(z_x)]), True)
        n = len(x)
        predictions = {"unknown": xs[:n], "data": ys[:n], "inverse": xs[n:], "surrogate": ys[n:]}
        return predictions, unknown_divergence + data_divergence

    def _sample(self, encoder: str, values: Array) -> tuple[Array, Array]:
        code = self.run(encoder, values, True)
        if not self.config.variational:
            return code, jnp.zeros(())
        mean, log_deviation = jnp.split(code, 2, axis=1)
        deviation = jnp.exp(log_deviation)
        divergence = jnp.sum((mean**2 + deviation**2 - 1) / 2 - log_deviation, axis=1).mean()
        return mean + deviation * jax.random.normal(self.make_rng("latent"), mean.shape), divergence


def call(module: Any, values: Array, training: bool) -> Array:
    told = "training" in inspect.signature(module.__call__).parameters
    return module(values, training=training) if told else module(values)
