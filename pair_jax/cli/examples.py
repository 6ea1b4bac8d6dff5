"""The examples that a run trains on, and those it sets aside for its report."""

import dataclasses
import logging
from typing import Any

import numpy as np

from pair_jax import ct, files
from pair_jax.arrays import flatten
from pair_jax.batching import in_batches
from pair_jax.ct.protocol import NOISE
from pair_jax.learning.noise import add_noise

_PHANTOMS = {"train": 4900, "test": 100, "ood": 125}  # as many images as the paper has
_QUICK = {"train": 1700, "test": 16, "ood": 16}
_MOST_SET_ASIDE = 100
_MOST_TESTED = 200

_log = logging.getLogger("pair_jax")


@dataclasses.dataclass(frozen=True)
class Examples:
    x: np.ndarray
    y: np.ndarray
    set_aside: dict[str, np.ndarray]


def ct_examples(settings: dict[str, Any], projector: ct.Projector) -> Examples:
    size, seed, quick = settings["size"], settings["seed"], settings["preset"] == "quick"
    if settings["data"] is None:
        _log.info("Drawing phantoms")
        counts = _QUICK if quick else _PHANTOMS
        images = {
            name: ct.phantoms(count, size=size, kind=kind, seed=3 * seed + index)
            for index, ((name, count), kind) in enumerate(
                zip(counts.items(), ("mix", "mix", "other"), strict=True)
            )
        }
    else:
        dataset = files.read_dataset(settings["data"], size=size)
        images = {"train": dataset.train}
        if dataset.test is None:
            aside = _set_aside(len(dataset.train), dataset.subjects, seed)
            images = {"train": dataset.train[~aside], "test": dataset.train[aside]}
        images |= {n: x for n, x in (("test", dataset.test), ("ood", dataset.ood)) if x is not None}
        limits = _QUICK if quick else {"test": _MOST_TESTED, "ood": _MOST_TESTED}
        images = {name: _spread(x, limits.get(name, len(x))) for name, x in images.items()}
    for name, x in images.items():
        check_images(f"The {name} set", x)
    x = images.pop("train")
    return Examples(x, sinograms(projector, x, seed), images)


def pair_examples(settings: dict[str, Any]) -> Examples:
    if settings["x"] is None or settings["y"] is None:
        raise ValueError("train pairs needs both --x and --y.")
    x, y = (np.asarray(files.read_array(settings[n], prefer=(n,)), np.float32) for n in "xy")
    if min(x.ndim, y.ndim) < 2 or len(x) != len(y):
        raise ValueError(
            f"--x has shape {x.shape} and --y {y.shape}. Both need the same number of examples, "
            "along their first axis."
        )
    for name, values in (("x", x), ("y", y)):
        require_finite(settings[name], values)
    aside = _set_aside(len(x), None, settings["seed"])
    return Examples(x[~aside], y[~aside], {"test": x[aside], "test_data": y[aside]})


def sinograms(projector: ct.Projector, images: np.ndarray, seed: int) -> np.ndarray:
    return add_noise(in_batches(projector, images), NOISE, seed=seed)


def check_images(what: str, images: np.ndarray) -> None:
    if not images.any():
        raise ValueError(f"{what} has only blank images.")
    if images.min() < -0.2 * images.max():
        _log.warning(
            "%s has values down to %.4g, but CT takes air as 0, and TV allows nothing less. "
            "Add 1000 to Hounsfield units.",
            what,
            images.min(),
        )


def require_finite(source: str, batch: np.ndarray) -> None:
    if (bad := np.flatnonzero(~np.isfinite(flatten(batch)).all(axis=1))).size:
        raise ValueError(f"{source}: sample {bad[0]} holds NaN or infinities. It must be complete.")


def _set_aside(count: int, subjects: np.ndarray | None, seed: int) -> np.ndarray:
    """A tenth of the examples, by whole subjects where there are several."""
    if count < 3:
        raise ValueError(f"There are only {count} examples. Training needs many: 200 or more.")
    wanted = int(np.clip(count // 10, 1, _MOST_SET_ASIDE))
    labels = np.arange(count)
    if subjects is not None and len(np.unique(subjects)) > 1:
        labels = np.unique(subjects, return_inverse=True)[1]
    order = np.random.default_rng(seed).permutation(labels.max() + 1)[:-1]
    enough = np.searchsorted(np.cumsum(np.bincount(labels)[order]), wanted) + 1
    return np.isin(labels, order[:enough])


def _spread(x: np.ndarray, most: int) -> np.ndarray:
    return x if len(x) <= most else x[np.linspace(0, len(x) - 1, most).astype(int)]
