"""The general model: the two size-free pairs that ship with the package, as NumPy archives."""

import functools
import os
from importlib import resources

import jax
import numpy as np
from flax import traverse_util

from pair_jax.core.pair import Pair
from pair_jax.migrations import FORMAT_VERSION, Json
from pair_jax.numerics.record import as_dicts
from pair_jax.registry import family_named
from pair_jax.saving import assemble

SETTINGS: dict[str, Json] = {
    "size-free": {"width": 32, "rounds": 3, "base": 96},
    "plug-and-play": {"width": 32},
}
"""Of each family in it."""


def general_model() -> Pair:
    """A size-free pair for any object, trained on generated ones alone. It needs no download.

    Give `lsi` a projector or any linear function as ``forward``. The data may have any units.

    Examples:
        >>> general_model().needs_physics
        True
    """
    return shipped("size-free")


@functools.cache
def shipped(family: str) -> Pair:
    """``"size-free"`` is for a slice's projector, and ``"plug-and-play"`` for other physics."""
    archive = resources.files(__package__) / f"{family}.npz"
    with resources.as_file(archive) as path, jax.ensure_compile_time_eval():
        return unpack(path, family)


def pack(model: Pair, path: str | os.PathLike[str]) -> None:
    """The networks are kept in half precision, which halves the package."""
    networks = as_dicts(model.with_physics(None).params)
    tree = {
        "params": jax.tree.map(lambda weights: np.asarray(weights, np.float16), networks),
        "calibration": as_dicts(model.calibration),
        "format_version": FORMAT_VERSION,
    }
    with open(path, "wb") as file:
        np.savez_compressed(file, **traverse_util.flatten_dict(tree, sep="/"))


def unpack(path: str | os.PathLike[str], family: str) -> Pair:
    with np.load(path) as archive:
        arrays = {name: archive[name].astype(np.float32) for name in archive}
    version = int(arrays.pop("format_version", 1))
    config = {"format_version": version, "family": family, "architecture": {**SETTINGS[family]}}
    same = {"shift": np.float32(0), "scale": np.float32(1)}
    tree = traverse_util.unflatten_dict(arrays, sep="/")
    tree |= {"unknown_scaling": same, "data_scaling": same, "noise_variance": np.float32(0)}
    kind = family_named(family)
    assert kind is not None
    return assemble(kind, config, tree)
