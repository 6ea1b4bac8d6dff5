"""A model on disk: a readable ``config.json`` beside an orbax checkpoint."""

import dataclasses
import hashlib
import json
import os
import shutil
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from pair_jax.families import family_named
from pair_jax.family import Family
from pair_jax.layers.networks import Networks
from pair_jax.learning.checkpoints import read_tree, write_tree
from pair_jax.numerics.record import as_dicts
from pair_jax.pair import Gaussian, Pair, Scaling

FORMAT_VERSION = 1
CONFIG = "config.json"

# A new checkpoint takes the name that is not in use, so the old one stays whole until the switch.
_CHECKPOINTS = ("checkpoint", "checkpoint-2")


def save(model: Pair, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save a model as a folder that can be moved. A save that fails leaves the old model whole.

    Args:
        overwrite: Allow a folder that is not empty, and replace the model in it.
    """
    if not isinstance(model, Pair):
        raise TypeError(
            f"save takes the model first and then the path, got {type(model).__name__}."
        )
    model = model.with_physics(None)
    folder, family = Path(path).expanduser(), model.architecture.family
    if family_named(family) is not type(model.architecture):
        raise ValueError(
            f"The family {family!r} cannot be saved until register_family has added it."
        )
    if folder.exists() and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. A model is saved as a folder.")
    if not overwrite and folder.exists() and any(folder.iterdir()):
        raise FileExistsError(f"{folder} is in use. Choose another folder, or pass overwrite=True.")
    old = read_config(folder)["checkpoint"] if (folder / CONFIG).exists() else None
    new = next(name for name in _CHECKPOINTS if name != old)
    folder.mkdir(parents=True, exist_ok=True)
    for leftover in (folder / new, *folder.glob(f"{new}.orbax-checkpoint-tmp*")):
        shutil.rmtree(leftover, ignore_errors=True)
    tree = _to_tree(model)
    write_tree(folder / new, tree)
    config = {
        "format_version": FORMAT_VERSION,
        "family": family,
        "architecture": settings_of(model.architecture),
        "checkpoint": new,
        "sha256": _digest(tree),
    }
    draft = folder / f"{CONFIG}.tmp"
    draft.write_text(json.dumps(config, indent=2) + "\n", encoding="utf-8")
    draft.replace(folder / CONFIG)
    if old:
        shutil.rmtree(folder / old, ignore_errors=True)


def settings_of(architecture: Family) -> dict[str, Any]:
    """The fields that are data, and not code."""
    fields = dataclasses.fields(architecture)
    return {field.name: getattr(architecture, field.name) for field in fields if field.repr}


def load(path: str | os.PathLike[str], *, networks: Networks | None = None) -> Pair:
    """Open the model in a folder that `save` or ``pair-jax train`` wrote.

    Args:
        networks: For a model of your own networks, the modules that it was trained with.
    """
    folder = Path(path).expanduser()
    config = read_config(folder)
    tree = read_tree(folder / config["checkpoint"])
    if _digest(tree) != config["sha256"]:
        raise ValueError(f"The weights in {folder} are damaged. Copy the whole run folder again.")
    if (family := family_named(config.get("family", ""))) is None:
        raise ValueError(
            f"{folder} holds a model of the family {config.get('family')!r}, which is not known "
            f"here. Add it with register_family first. If there is none, {CONFIG} is damaged."
        )
    if family.takes_networks != (networks is not None):
        raise ValueError(
            f"{folder} holds only the weights of someone's own networks. Open it from Python, with "
            "load(path, networks=...)."
            if networks is None
            else f"{folder} holds a built-in model, which takes no networks."
        )
    try:
        settings = config["architecture"].items()
        fields = {name: tuple(v) if isinstance(v, list) else v for name, v in settings}
        fields |= {} if networks is None else {"modules": Networks(*networks)}
        architecture = family(**fields)
    except (AttributeError, KeyError, TypeError) as error:
        raise _damaged(folder) from error
    tree = jax.device_put(tree)
    unknown, data = (Scaling(**tree[name]) for name in ("unknown_scaling", "data_scaling"))
    priors = {space: Gaussian(**prior) for space, prior in tree.get("priors", {}).items()}
    arrays = tree["params"], unknown, data, tree["noise_variance"]
    return Pair(architecture, *arrays, priors, tree.get("calibration", {}))


def read_config(folder: Path) -> dict[str, Any]:
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no run folder at {folder}. Check the path.")
    if not (folder / CONFIG).is_file():
        if inner := sorted(filter(_describes_a_model, folder.glob(f"*/{CONFIG}"))):
            raise FileNotFoundError(f"{folder} is not a run. Did you mean {inner[0].parent}?")
        raise FileNotFoundError(
            f"{folder} has no {CONFIG}, so it holds no finished model. If its training was "
            "stopped, run that again with --resume."
        )
    try:
        config = json.loads((folder / CONFIG).read_text(encoding="utf-8-sig"))
        newer = config["format_version"] > FORMAT_VERSION
        whole = newer or (config["checkpoint"] in _CHECKPOINTS and "sha256" in config)
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(folder) from error
    if newer:
        raise ValueError(
            f"{folder} has format version {config['format_version']}, but this pair-jax reads up "
            f"to {FORMAT_VERSION}. Upgrade pair-jax."
        )
    if not whole:
        raise _damaged(folder)
    return config


def _describes_a_model(config: Path) -> bool:
    try:
        return {"format_version", "family"} <= set(json.loads(config.read_bytes()))
    except (OSError, TypeError, ValueError):
        return False


def _damaged(folder: Path) -> ValueError:
    return ValueError(f"{folder / CONFIG} is damaged. Copy the whole run folder again.")


def _to_tree(model: Pair) -> PyTree:
    tree = {
        "params": as_dicts(model.params),
        "unknown_scaling": vars(model.unknown_scaling),
        "data_scaling": vars(model.data_scaling),
        "noise_variance": model.noise_variance,
    }
    if model.priors:
        tree["priors"] = {space: vars(prior) for space, prior in model.priors.items()}
    if model.calibration:
        tree["calibration"] = as_dicts(model.calibration)
    return jax.tree.map(np.asarray, tree)


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()
