"""Paired autoencoders and latent space inference, for inverse problems with incomplete data."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pair_jax import ct
    from pair_jax.inference.direct import invert, surrogate
    from pair_jax.inference.lsi import lsi
    from pair_jax.inference.result import Result, Status
    from pair_jax.learning.closed_form import linear_pair
    from pair_jax.learning.fit import fit
    from pair_jax.learning.noise import add_noise
    from pair_jax.learning.saving import load, save
    from pair_jax.pair import Pair

__version__ = "0.1.0.dev0"
__all__ = [
    "Pair",
    "Result",
    "Status",
    "add_noise",
    "ct",
    "fit",
    "invert",
    "linear_pair",
    "load",
    "lsi",
    "save",
    "surrogate",
]

# Imported on first use, so that `pair-jax --help` does not wait for JAX.
_MODULES = {
    "Pair": "pair",
    "Result": "inference.result",
    "Status": "inference.result",
    "add_noise": "learning.noise",
    "fit": "learning.fit",
    "invert": "inference.direct",
    "linear_pair": "learning.closed_form",
    "load": "learning.saving",
    "lsi": "inference.lsi",
    "save": "learning.saving",
    "surrogate": "inference.direct",
}


def __getattr__(name: str) -> Any:
    if name == "ct":
        return importlib.import_module("pair_jax.ct")
    if name not in _MODULES:
        raise AttributeError(f"module 'pair_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pair_jax.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
