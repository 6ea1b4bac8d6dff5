"""A model on disk: a readable ``config.json`` beside an orbax checkpoint."""

import dataclasses
import hashlib
import itertools
import json
import math
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from pair_jax import limits
from pair_jax.families import family_named
from pair_jax.family import Family
from pair_jax.inference.nuisance.acquisition import Acquisition
from pair_jax.layers.networks import Networks, checked_networks
from pair_jax.learning import checkpoints
from pair_jax.numerics.parts import Complexity
from pair_jax.numerics.record import as_dicts
from pair_jax.pair import Gaussian, Pair, Scaling

FORMAT_VERSION = 1
CONFIG = "config.json"

Json = dict[str, Any]
_CHECKPOINT = re.compile("checkpoint(-[0-9]+)?")
_KEYS = frozenset({"params", "unknown_scaling", "data_scaling", "noise_variance"})


def save(model: Pair, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save a model as a folder that can be moved.

    The weights are read back before they replace anything, so a save that fails leaves the old
    model whole. Nothing else in the folder is touched.

    Args:
        overwrite: Allow a folder that is not empty, and replace the model in it.

    Raises:
        FileExistsError: The folder is in use.
        OSError: It cannot be written.

    Examples:
        >>> import pair_jax as pj, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pj.save(pj.linear_pair(np.eye(3, 2), np.eye(2), np.eye(3)), folder)
        ...     sorted(os.listdir(folder))
        ['checkpoint', 'config.json']
    """
    if not isinstance(model, Pair):
        raise TypeError(
            f"save takes the model first and then the path, got {type(model).__name__}."
        )
    model = model.architecture.to_save(model)
    folder, family = Path(path).expanduser(), model.architecture.family
    if family_named(family) is not type(model.architecture):
        raise ValueError(
            f"The family {family!r} cannot be saved until register_family has added it."
        )
    if os.path.exists(folder) and not folder.is_dir():
        raise FileExistsError(f"{folder} is a file. A model is saved as a folder.")
    is_free = not os.path.exists(folder) or all(map(checkpoints.is_draft, folder.iterdir()))
    if not (is_free or overwrite):
        raise FileExistsError(f"{folder} is in use. Choose another folder, or pass overwrite=True.")
    old = read_config(folder)["checkpoint"] if os.path.lexists(folder / CONFIG) else None
    # A name that is not in use, so that the old checkpoint stays whole until the switch.
    names = (
        f"checkpoint-{number}" if number > 1 else "checkpoint" for number in itertools.count(1)
    )
    new = next(name for name in names if name != old and not os.path.lexists(folder / name))
    tree = _to_tree(model)
    config = {
        "format_version": FORMAT_VERSION,
        "family": family,
        "architecture": _portable_settings(model.architecture),
        "checkpoint": new,
        "sha256": digest_of(tree),
    }
    if any(model.complexity):
        config["complex"] = [name for name, side in model.complexity._asdict().items() if side]
    with checkpoints.drafting(folder) as draft:
        checkpoints.write_tree(draft / new, tree)
        with (draft / CONFIG).open("w", encoding="utf-8") as file:
            file.write(json.dumps(config, indent=2) + "\n")
            file.flush()
            os.fsync(file.fileno())
        (draft / new).rename(folder / new)
        try:
            (draft / CONFIG).replace(folder / CONFIG)
        except OSError:
            (folder / new).rename(draft / new)
            raise
    if old:
        checkpoints.remove(folder / old, _KEYS)


def settings_of(architecture: Family) -> Json:
    """The fields that are data, and not code."""
    fields = dataclasses.fields(architecture)
    return {field.name: getattr(architecture, field.name) for field in fields if field.repr}


def load(path: str | os.PathLike[str], *, networks: Networks | None = None) -> Pair:
    """Open the model in a folder that `save` or ``pair-jax train`` wrote.

    Args:
        networks: For a model of your own networks, the modules that it was trained with.

    Examples:
        >>> import pair_jax as pj, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     pj.save(pj.linear_pair(np.eye(3, 2), np.eye(2), np.eye(3)), folder)
        ...     pj.load(folder)
        Pair(Linear(unknown_shape=(2,), data_shape=(3,)))
    """
    folder = Path(path).expanduser()
    config = read_config(folder)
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
    code: Json = {} if networks is None else {"modules": checked_networks(networks)}
    try:
        architecture = family(**_fields(config["architecture"]), **code)
        complexity = Complexity(**dict.fromkeys(config.get("complex", ()), True))
    except ValueError as error:
        raise _damaged(folder, error) from error
    except (AttributeError, KeyError, TypeError) as error:
        raise _damaged(folder) from error
    tree = checkpoints.read_tree(folder / config["checkpoint"])
    if digest_of(tree) != config["sha256"]:
        raise ValueError(f"The weights in {folder} are damaged. Copy the whole run folder again.")
    tree = jax.device_put(tree)
    unknown, data = (Scaling(**tree[name]) for name in ("unknown_scaling", "data_scaling"))
    priors = {space: Gaussian(**prior) for space, prior in tree.get("priors", {}).items()}
    arrays = tree["params"], unknown, data, tree["noise_variance"]
    try:
        model = Pair(architecture, *arrays, priors, tree.get("calibration", {}), complexity)
        if "acquisition" in tree:
            model = model.replace(acquisition=Acquisition.of(tree["acquisition"]))
    except (KeyError, TypeError) as error:  # the weights are another family's
        raise _damaged(folder) from error
    return architecture.once_loaded(model)


def _portable_settings(architecture: Family) -> Json:
    """The settings as JSON, if `load` would make the same of them."""
    settings = settings_of(architecture)
    try:
        portable = json.loads(json.dumps(settings, default=lambda number: number.item()))
        if _fields(portable) == settings:
            return portable
    except (AttributeError, TypeError):
        pass
    raise ValueError(
        f"The settings of {architecture} would not load again. They may hold only numbers, "
        "strings, None and tuples of these."
    )


def _fields(settings: Json) -> Json:
    def frozen(value: object) -> object:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    for name, value in settings.items():
        if name in ("unknown_shape", "data_shape"):
            if not all(type(size) is int and size >= 0 for size in value):
                raise ValueError(f"{name} must list sizes.")
            limits.check("entries", math.prod(value) or 1)
        elif name in limits.RANGES and type(value) is int and value > 1:
            limits.check(name, value)
    return {name: frozen(value) for name, value in settings.items()}


def read_config(folder: Path) -> Json:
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
        whole = newer or (_CHECKPOINT.fullmatch(config["checkpoint"]) and "sha256" in config)
    except (KeyError, RecursionError, TypeError, ValueError) as error:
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


def _damaged(folder: Path, cause: Exception | None = None) -> ValueError:
    detail = f" ({str(cause).rstrip('.')})" if cause else ""
    return ValueError(f"{folder / CONFIG} is damaged{detail}. Copy the whole run folder again.")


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
    if model.acquisition:
        tree["acquisition"] = as_dicts(model.acquisition)
    return jax.tree.map(np.asarray, tree)


def digest_of(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.ascontiguousarray(leaf).view(np.uint8).data)
    return digest.hexdigest()
