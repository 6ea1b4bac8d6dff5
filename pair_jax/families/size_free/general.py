"""The general model: the size-free pairs that ship with the package, as NumPy archives."""

import functools
import os
from importlib import resources

import jax
import numpy as np
from flax import traverse_util

from pair_jax.families.size_free.denoising.model import Denoising
from pair_jax.families.size_free.model import SizeFree
from pair_jax.families.size_free.params import SizeFreeParams
from pair_jax.numerics.record import as_dicts
from pair_jax.pair import Pair

GENERAL = SizeFree(width=32, rounds=3, base=96)
GENERAL_DENOISING = Denoising(width=32)
ARCHIVE, DENOISER = (resources.files(__package__) / f"{n}.npz" for n in ("general", "denoiser"))


@functools.cache
def general_model() -> Pair[SizeFreeParams]:
    """A size-free pair for any object, trained on generated ones alone. It needs no download.

    Give `lsi` a projector or any linear function as ``forward``. The data may have any units.

    Examples:
        >>> general_model().needs_physics
        True
    """
    with resources.as_file(ARCHIVE) as path, jax.ensure_compile_time_eval():
        return unpack(path)


@functools.cache
def general_denoising() -> Pair:
    """Its half for any other physics than a slice's projector."""
    with resources.as_file(DENOISER) as path, jax.ensure_compile_time_eval():
        return unpack(path, GENERAL_DENOISING)


def pack(model: Pair, path: str | os.PathLike[str]) -> None:
    """The networks are kept in half precision, which halves the package."""
    networks = as_dicts(model.with_physics(None).params)
    tree = {
        "params": jax.tree.map(lambda weights: np.asarray(weights, np.float16), networks),
        "calibration": as_dicts(model.calibration),
    }
    with open(path, "wb") as file:
        np.savez_compressed(file, **traverse_util.flatten_dict(tree, sep="/"))


def unpack(path: str | os.PathLike[str], family: SizeFree | Denoising = GENERAL) -> Pair:
    with np.load(path) as archive:
        arrays = {name: archive[name].astype(np.float32) for name in archive}
    tree = jax.device_put(traverse_util.unflatten_dict(arrays, sep="/"))
    model = family.paired(tree["params"])
    return model.replace(calibration=tree.get("calibration", {}))
