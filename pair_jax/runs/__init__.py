"""Run folders: whatever the command line does, from Python."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pair_jax.process import join_cluster, keep_compiled_programs, keep_freed_memory
    from pair_jax.runs.applications.ct.application import Ct
    from pair_jax.runs.applications.pairs.application import Pairs
    from pair_jax.runs.applications.seismic.application import Seismic
    from pair_jax.runs.applications.size_free.application import SizeFree
    from pair_jax.runs.general import reconstruct
    from pair_jax.runs.reconstruction import Reconstruction
    from pair_jax.runs.training import train

__all__ = [
    "Ct",
    "Pairs",
    "Reconstruction",
    "Seismic",
    "SizeFree",
    "join_cluster",
    "keep_compiled_programs",
    "keep_freed_memory",
    "reconstruct",
    "train",
]

# Imported on first use, so that `pair-jax --help` does not wait for JAX.
_MODULES = {
    "Reconstruction": "runs.reconstruction",
    "SizeFree": "runs.applications.size_free.application",
    "join_cluster": "process",
    "keep_compiled_programs": "process",
    "keep_freed_memory": "process",
    "reconstruct": "runs.general",
    "train": "runs.training",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'pair_jax.runs' has no attribute {name!r}")
    module = _MODULES.get(name, f"runs.applications.{name.lower()}.application")
    return getattr(importlib.import_module(f"pair_jax.{module}"), name)


def __dir__() -> list[str]:
    return list(__all__)
