"""A model on disk: a readable ``config.json`` beside an orbax checkpoint."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import math
import os
import re
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import PyTree

from pair_jax import limits
from pair_jax.core.nuisance import nuisance_type
from pair_jax.core.pair import Architecture, Calibration, Pair
from pair_jax.core.statistics import Gaussian, Scaling
from pair_jax.core.support import Support
from pair_jax.family import Family
from pair_jax.layers.own_networks import Networks, checked_networks
from pair_jax.learning import checkpoints
from pair_jax.migrations import FORMAT_VERSION, Json, migrate
from pair_jax.numerics.parts import Complexity
from pair_jax.numerics.record import as_dicts
from pair_jax.registry import family_named

CONFIG = "config.json"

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
    model = cast(Family, model.architecture).to_save(model)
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


def settings_of(architecture: Architecture) -> Json:
    """The fields that are data, and not the user's networks."""
    names = [field.name for field in dataclasses.fields(architecture) if field.name != "modules"]
    return {name: getattr(architecture, name) for name in names}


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
    tree = checkpoints.read_tree(folder / config["checkpoint"])
    if digest_of(tree) != config["sha256"]:
        raise ValueError(f"The weights in {folder} are damaged. Copy the whole run folder again.")
    try:
        model = assemble(family, config, tree, **code)
    except ValueError as error:
        raise _damaged(folder, error) from error
    except (AttributeError, KeyError, TypeError) as error:
        raise _damaged(folder) from error
    return cast(Family, model.architecture).once_loaded(model)


def assemble(family: type[Family], config: Json, tree: PyTree, **code: Any) -> Pair:
    """A pair from its ``config.json`` and its arrays, of any format."""
    migrate(config, tree)
    tree = jax.device_put(tree)
    calibration, acquisition = tree.get("calibration"), tree.get("acquisition")
    return Pair(
        architecture=family(**_fields(family, config["architecture"]), **code),
        params=family.params_type.of(tree["params"]),
        unknown_scaling=Scaling(**tree["unknown_scaling"]),
        data_scaling=Scaling(**tree["data_scaling"]),
        noise_variance=tree["noise_variance"],
        priors={space: Gaussian(**prior) for space, prior in tree.get("priors", {}).items()},
        calibration=family.calibration_type.of(calibration) if calibration else Calibration(),
        complexity=Complexity(**dict.fromkeys(config.get("complex", ()), True)),
        acquisition=nuisance_type().of(acquisition) if acquisition else None,
        support=Support.of(tree["support"]) if "support" in tree else None,
    )


def _portable_settings(architecture: Architecture) -> Json:
    """The settings as JSON, if `load` would make the same of them."""

    def plain(value: Any) -> object:
        return vars(value) if dataclasses.is_dataclass(value) else value.item()

    settings = settings_of(architecture)
    with contextlib.suppress(AttributeError, TypeError):
        portable = json.loads(json.dumps(settings, default=plain))
        if _fields(type(architecture), portable) == settings:
            return portable
    raise ValueError(
        f"The settings of {architecture} would not load again. They may hold only numbers, "
        "strings, None, and tuples or frozen dataclasses of these."
    )


def _fields(kind: type, settings: Json) -> Json:
    """The arguments of a dataclass, from JSON."""
    types = {field.name: field.type for field in dataclasses.fields(kind)}

    def frozen(value: object, kind: object = None) -> object:
        if isinstance(value, dict) and isinstance(kind, type) and dataclasses.is_dataclass(kind):
            return kind(**_fields(kind, value))
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    for name, value in settings.items():
        if name in ("unknown_shape", "data_shape"):
            if not all(type(size) is int and size >= 0 for size in value):
                raise ValueError(f"{name} must list sizes.")
            limits.check("entries", math.prod(value) or 1)
        elif name in limits.RANGES and type(value) is int and value > 1:
            limits.check(name, value)
    return {name: frozen(value, types[name]) for name, value in settings.items()}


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
        whole = (
            newer
            or config["format_version"] >= 1
            and (_CHECKPOINT.fullmatch(config["checkpoint"]) and "sha256" in config)
        )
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
    if model.support:
        tree["support"] = as_dicts(model.support)
    return jax.tree.map(np.asarray, tree)


def digest_of(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.ascontiguousarray(leaf).view(np.uint8).data)
    return digest.hexdigest()
