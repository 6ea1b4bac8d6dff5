"""Pairs made of four Flax networks and two dense latent maps, as in the paper."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from pair_jax.core.pair import Calibration, Pair
from pair_jax.family import Family
from pair_jax.layers.own_networks import Networks, call, in_mode
from pair_jax.numerics.arrays import Array, Data, Latents, Unknowns, Variables
from pair_jax.numerics.record import Record

if TYPE_CHECKING:
    from pair_jax.learning.task import Task


class Weights(Record):
    """Flax's variables for all six networks. As a mapping it has one key for each collection.

    Attributes:
        params: What is trained.
        batch_stats: The running statistics of batch normalisation.
        others: Any further collections of the user's modules.
    """

    params: Variables
    batch_stats: Variables | None = None
    others: Variables | None = None

    @classmethod
    def of(cls, entries: Mapping[str, PyTree]) -> Self:
        others = dict(entries)
        params, batch_stats = others.pop("params"), others.pop("batch_stats", None)
        return cls(params=params, batch_stats=batch_stats, others=others or None)

    def _entries(self) -> Variables:
        collections = super()._entries()
        return collections.pop("others", {}) | collections


@dataclasses.dataclass(frozen=True, kw_only=True)
class Autoencoders(Family[Weights]):
    """The families that the paper's loss trains end to end.

    Attributes:
        inverse_only: Keep only ``d_x ∘ m← ∘ e_y``: the paper's encoder-decoder baseline.
    """

    inverse_only: bool = False

    params_type = Weights

    @abc.abstractmethod
    def networks(self) -> Networks:
        """Unbound modules. A variational encoder returns the mean, then the deviation's log."""

    @abc.abstractmethod
    def latent_sizes(self) -> tuple[int, int]:
        """Of Z_X and Z_Y."""

    def calibrate(self, model: Pair, task: "Task", *, brief: bool) -> Calibration:
        return Calibration() if self.inverse_only else super().calibrate(model, task, brief=brief)

    def _apply(self, name: str, params: Weights, values: Array) -> Array:
        if self.inverse_only and name not in params.params:
            raise ValueError("An encoder-decoder baseline has only the direct inverse.")
        # Running statistics, so that samples in a batch never affect one another.
        return jnp.asarray(PairModule(self, False).apply(dict(params), name, values, method="run"))

    def _mean(self, code: Array) -> Array:
        return jnp.split(code, 2, axis=1)[0] if self.variational else code

    def _deviation(self, name: str, params: Weights, values: Array) -> Array | None:
        if not self.variational:
            return None
        return jnp.exp(jnp.split(self._apply(name, params, values), 2, axis=1)[1])

    def encode_unknown(self, params: Weights, x: Unknowns) -> Latents:
        return self._mean(self._apply("encode_unknown", params, x))

    def decode_unknown(self, params: Weights, z: Latents) -> Unknowns:
        return self._apply("decode_unknown", params, z)

    def encode_data(self, params: Weights, y: Data) -> Latents:
        return self._mean(self._apply("encode_data", params, y))

    def decode_data(self, params: Weights, z: Latents) -> Data:
        return self._apply("decode_data", params, z)

    def latent_forward(self, params: Weights, z: Latents) -> Latents:
        return self._apply("latent_forward", params, z)

    def latent_inverse(self, params: Weights, z: Latents) -> Latents:
        return self._apply("latent_inverse", params, z)

    def unknown_deviation(self, params: Weights, x: Unknowns) -> Latents | None:
        return self._deviation("encode_unknown", params, x)

    def data_deviation(self, params: Weights, y: Data) -> Latents | None:
        return self._deviation("encode_data", params, y)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Custom(Autoencoders):
    """The user's own networks. They are code, so a saved model holds only their weights."""

    modules: Networks = dataclasses.field(repr=False)
    latents: tuple[int, int]

    family: ClassVar[str] = "custom"
    takes_networks = True

    def networks(self) -> Networks:
        return self.modules

    def latent_sizes(self) -> tuple[int, int]:
        return self.latents


class PairModule(nn.Module):
    """All six networks under one Flax scope."""

    config: Autoencoders
    training: bool = True

    def setup(self) -> None:
        networks = [in_mode(module, self.training) for module in self.config.networks()]
        unknown, data = self.config.latent_sizes()
        self.encode_unknown, self.decode_unknown, self.encode_data, self.decode_data = networks
        self.latent_forward, self.latent_inverse = nn.Dense(data), nn.Dense(unknown)

    def run(self, name: str, values: Array) -> Array:
        return call(getattr(self, name), values, self.training)

    def __call__(self, x: Unknowns, y: Data) -> tuple[dict[str, Array], Array]:
        """The training-mode predictions of ``x`` and ``y``, and the latents' KL divergence."""
        z_y, data_divergence = self._sample("encode_data", y)
        if self.config.inverse_only:
            inverse = self.run("decode_unknown", self.latent_inverse(z_y))
            return {"inverse": inverse}, data_divergence
        z_x, unknown_divergence = self._sample("encode_unknown", x)
        # One pass through each decoder, so its batch statistics fit both kinds of latent.
        xs = self.run("decode_unknown", jnp.concatenate([z_x, self.latent_inverse(z_y)]))
        ys = self.run("decode_data", jnp.concatenate([z_y, self.latent_forward(z_x)]))
        n = len(x)
        predictions = {"unknown": xs[:n], "data": ys[:n], "inverse": xs[n:], "surrogate": ys[n:]}
        return predictions, unknown_divergence + data_divergence

    def _sample(self, encoder: str, values: Array) -> tuple[Array, Array]:
        code = self.run(encoder, values)
        if not self.config.variational:
            return code, jnp.zeros(())
        mean, log_deviation = jnp.split(code, 2, axis=1)
        deviation = jnp.exp(log_deviation)
        divergence = jnp.sum((mean**2 + deviation**2 - 1) / 2 - log_deviation, axis=1).mean()
        return mean + deviation * jax.random.normal(self.make_rng("latent"), mean.shape), divergence
