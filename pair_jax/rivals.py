"""Choosing between a preset and its rival, by their errors on the pairs set aside."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Mapping
from typing import cast

import numpy as np

from pair_jax.core.pair import Pair
from pair_jax.family import Preset
from pair_jax.inference.lsi import lsi
from pair_jax.learning.curvature import bend
from pair_jax.learning.factors import fit_warp
from pair_jax.learning.loop import History
from pair_jax.learning.support import classes_of
from pair_jax.learning.task import Task, Uninformative
from pair_jax.numerics.arrays import flatten, root_mean_square
from pair_jax.progress import announce

_STRAIGHT = 0.05  # of `bend`: below it the rival has nothing to gain
_BATCH = 16  # examples in a step, at the least
_LARGE = 4096  # entries
_MASKS, _FIRST_MASK, _EACH = 10, 7000, 16
_FAMILIES = "hybrid", "nonlinear"
_TRIALS = {"steps": 60}, {"steps": 200}

Settings = Mapping[str, object]

_log = logging.getLogger("pair_jax")


def fit_best(
    task: Task, presets: tuple[Preset, Preset], trials: tuple[Preset, Preset], settings: Settings
) -> Pair:
    """One of a preset and its rival. Only their short ``trials`` are both trained."""
    task.require_enough()
    chosen, errors = 0, {}
    if _may_be_nonlinear(task):
        are_final = presets[1].name == trials[1].name and _is_brief(task, trials[1], settings)
        tried = _tried(task, trials, settings if are_final else None)
        errors = {index: _error(model, task) for index, (model, _) in tried.items()}
        # If both trials fail, the rival's longer training may yet find something.
        chosen = min(errors, key=errors.__getitem__, default=1)
        if are_final and tried:
            _say(_FAMILIES[chosen], errors)
            if task.training.on_epoch:
                task.training.on_epoch(tried[chosen][1])
            return tried[chosen][0]
    _say(_FAMILIES[chosen], errors)
    if not chosen:
        with contextlib.suppress(Uninformative):
            return _fitted(presets[0], task, settings, "")
    return _fitted(presets[1], task, settings, presets[1].name)


def _is_brief(task: Task, quick: Preset, settings: Settings) -> bool:
    """Whether the training is so short that a trial would save nothing."""
    steps = task.training.epochs * len(task.examples) / _BATCH or settings.get("steps", 0)
    return cast(int, steps) <= cast(int, quick.settings["steps"])


def _may_be_nonlinear(task: Task) -> bool:
    """`bend` is blind to large images, to classes, and to data that span decades."""
    examples = task.examples
    if math.prod(examples.unknown_shape) > _LARGE or classes_of(examples) is not None:
        return True
    y, held = (flatten(some.sample(2048).pairs()[1]) for some in (examples, task.held))
    return bend(task) > _STRAIGHT or fit_warp(y, held).knee is not None


def _tried(
    task: Task, trials: tuple[Preset, Preset], settings: Settings | None
) -> dict[int, tuple[Pair, History]]:
    """Those that find a relation. With ``settings`` they are the real thing, and no trial."""
    found, whole = {}, task.training
    if settings is None and whole.progress:
        announce("Trying two families briefly. Then the time left for the better one is known.")
    for index, preset in enumerate(trials):
        history: History = {}
        training = dataclasses.replace(whole, on_epoch=history.update)
        given, folder = settings, preset.name * index
        if given is None:
            training = dataclasses.replace(training, epochs=0, progress=False)
            given, folder = _TRIALS[index], f"trial-{preset.name}"
        training = training.stage("", span=(index / 2, (index + 1) / 2))
        with contextlib.suppress(Uninformative):
            one = dataclasses.replace(task, training=training)
            found[index] = _fitted(preset, one, given, folder), history
    return found


def _fitted(preset: Preset, task: Task, settings: Settings, folder: str) -> Pair:
    """With those of the ``settings`` that it knows."""
    known = {name: value for name, value in settings.items() if name in preset.known_settings}
    task = dataclasses.replace(task, training=task.training.stage(folder))
    return preset.fitter(task, **{**preset.settings, **known})


def _say(family: str, errors: Mapping[int, float]) -> None:
    listing = " and ".join(f"{_FAMILIES[index]} {error:.3f}" for index, error in errors.items())
    _log.info("Chose the %s family.%s", family, listing and f" Errors, over the mean's: {listing}.")


def _error(model: Pair, task: Task) -> float:
    """A geometric mean over masks, relative to guessing the mean."""
    mean, logs = task.examples.sample(1024).unknowns().mean(axis=0), []
    for index in range(_MASKS):
        x, y = task.held.pairs(np.arange(index * _EACH, (index + 1) * _EACH) % len(task.held))
        found = np.asarray(lsi(model, y, task.mask(_FIRST_MASK + index), check=False).x)
        errors = [root_mean_square((guess - x).astype(float)).mean() for guess in (found, mean)]
        logs.append(np.log(errors[0] / errors[1] + 1e-12))
    return float(np.nan_to_num(np.exp(np.mean(logs)), nan=np.inf))
