"""The general model: the size-free pair that ships with the package, as one NumPy archive."""

import functools
import os
from importlib import resources

import jax
import numpy as np
from flax import traverse_util

from pair_jax.families.size_free.assessment import Assessment
from pair_jax.families.size_free.model import SizeFree
from pair_jax.families.size_free.params import SizeFreeParams
from pair_jax.numerics.record import as_dicts
from pair_jax.pair import Pair

GENERAL = SizeFree(width=32, rounds=3, base=96)
ARCHIVE = resources.files(__package__) / "general.npz"


@functools.cache
def general_model() -> Pair[SizeFreeParams]:
    """A size-free pair for any object, trained on generated ones alone. It needs no download.

    Give `lsi` the scan's projector as ``forward``. The data may have any units.

    Examples:
        >>> general_model().needs_physics
        True
    """
    with resources.as_file(ARCHIVE) as path:
        return unpack(path)


def pack(model: Pair[SizeFreeParams], path: str | os.PathLike[str]) -> None:
    """The networks are kept in half precision, which halves the package."""
    networks = as_dicts(model.with_physics(None).params)
    tree = {
        "params": jax.tree.map(lambda weights: np.asarray(weights, np.float16), networks),
        "calibration": as_dicts(model.calibration),
    }
    with open(path, "wb") as file:
        np.savez_compressed(file, **traverse_util.flatten_dict(tree, sep="/"))


def unpack(path: str | os.PathLike[str]) -> Pair[SizeFreeParams]:
    with np.load(path) as archive:
        arrays = {name: archive[name].astype(np.float32) for name in archive}
    tree = jax.device_put(traverse_util.unflatten_dict(arrays, sep="/"))
    model = GENERAL.paired(SizeFreeParams.of(tree["params"]))
    return model.replace(calibration=Assessment.of(tree["calibration"]))
