"""Paired autoencoders and latent space inference, for inverse problems with incomplete data."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pair_jax import ct, runs, seismic
    from pair_jax.families import register_family
    from pair_jax.families.linear.fit import linear_pair
    from pair_jax.families.size_free.general import general_model
    from pair_jax.family import Family, Preset
    from pair_jax.files import read
    from pair_jax.fitting import fit
    from pair_jax.inference.direct import invert, surrogate
    from pair_jax.inference.lsi import lsi
    from pair_jax.inference.mlsi import mlsi
    from pair_jax.inference.nuisance.found import Nuisance
    from pair_jax.inference.result import Result, Status
    from pair_jax.layers.networks import Networks
    from pair_jax.learning.noise import add_noise
    from pair_jax.numerics.record import Record
    from pair_jax.numerics.wrapping import operator
    from pair_jax.pair import Pair
    from pair_jax.runs.run import Run
    from pair_jax.saving import load, save
    from pair_jax.trust.bounds import Bound, Bounds, bounds
    from pair_jax.trust.design import design
    from pair_jax.trust.diagnostics import Diagnosis, diagnose

__version__ = "0.2.0"
__all__ = [
    "Bound",
    "Bounds",
    "Diagnosis",
    "Family",
    "Networks",
    "Nuisance",
    "Pair",
    "Preset",
    "Record",
    "Result",
    "Run",
    "Status",
    "add_noise",
    "bounds",
    "ct",
    "design",
    "diagnose",
    "fit",
    "general_model",
    "invert",
    "linear_pair",
    "load",
    "lsi",
    "mlsi",
    "operator",
    "read",
    "register_family",
    "runs",
    "save",
    "seismic",
    "surrogate",
]

# Imported on first use, so that `pair-jax --help` does not wait for JAX.
_MODULES = {
    "Bound": "trust.bounds",
    "Bounds": "trust.bounds",
    "Diagnosis": "trust.diagnostics",
    "Family": "family",
    "Networks": "layers.networks",
    "Nuisance": "inference.nuisance.found",
    "Pair": "pair",
    "Preset": "family",
    "Record": "numerics.record",
    "Result": "inference.result",
    "Run": "runs.run",
    "Status": "inference.result",
    "add_noise": "learning.noise",
    "bounds": "trust.bounds",
    "design": "trust.design",
    "diagnose": "trust.diagnostics",
    "fit": "fitting",
    "general_model": "families.size_free.general",
    "invert": "inference.direct",
    "linear_pair": "families.linear.fit",
    "load": "saving",
    "lsi": "inference.lsi",
    "mlsi": "inference.mlsi",
    "operator": "numerics.wrapping",
    "read": "files",
    "register_family": "families",
    "save": "saving",
    "surrogate": "inference.direct",
}


def __getattr__(name: str) -> Any:
    if name in ("ct", "runs", "seismic"):
        return importlib.import_module(f"pair_jax.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'pair_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"pair_jax.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
