"""Choosing between a preset and its rival, by their errors on the pairs set aside."""

import contextlib
import dataclasses
import logging
from collections.abc import Mapping

import numpy as np

from pair_jax.core.pair import Pair
from pair_jax.family import Preset
from pair_jax.inference.lsi import lsi
from pair_jax.learning.curvature import bend
from pair_jax.learning.loop import History
from pair_jax.learning.task import Task, Uninformative
from pair_jax.numerics.arrays import root_mean_square

_STRAIGHT = 0.05  # of `bend`: below it the rival has nothing to gain
_MASKS, _FIRST_MASK, _EACH = 10, 7000, 16

_log = logging.getLogger("pair_jax")


def fit_best(task: Task, preset: Preset, rival: Preset, settings: Mapping[str, object]) -> Pair:
    """The rival gets those of the ``settings`` that it knows."""
    task.require_enough()
    models: list[tuple[Pair, History]] = []

    def attempt(one: Preset, given: Mapping[str, object], folder: str) -> None:
        whole = task.training
        latest: dict[str, History] = {}

        def note(history: History) -> None:
            latest.update(history=history)
            if whole.on_epoch:
                whole.on_epoch(history)

        checkpoints = whole.checkpoints and whole.checkpoints / folder
        training = dataclasses.replace(whole, checkpoints=checkpoints, on_epoch=note)
        model = one.fitter(
            dataclasses.replace(task, training=training), **{**one.settings, **given}
        )
        models.append((model, latest.get("history", {})))

    with contextlib.suppress(Uninformative):
        attempt(preset, settings, "")
    if not models or bend(task) > _STRAIGHT:
        known = rival.known_settings
        try:
            attempt(rival, {k: v for k, v in settings.items() if k in known}, rival.name)
        except Uninformative:
            if not models:
                raise
    if len(models) == 1:
        _log.info("Chose the %s family.", models[0][0].architecture.family)
        return models[0][0]
    errors = [_error(model, task) for model, _ in models]
    (model, history), names = models[np.argmin(errors)], [m.architecture.family for m, _ in models]
    listing = " and ".join(f"{n} {e:.3f}" for n, e in zip(names, errors, strict=True))
    _log.info(
        "Chose the %s family. Errors, over the mean's: %s.", model.architecture.family, listing
    )
    if task.training.on_epoch:
        task.training.on_epoch(history)
    return model


def _error(model: Pair, task: Task) -> float:
    """A geometric mean over masks, relative to guessing the mean."""
    mean, logs = task.examples.sample(1024).unknowns().mean(axis=0), []
    for index in range(_MASKS):
        x, y = task.held.pairs(np.arange(index * _EACH, (index + 1) * _EACH) % len(task.held))
        found = np.asarray(lsi(model, y, task.mask(_FIRST_MASK + index)).x)
        errors = [root_mean_square((guess - x).astype(float)).mean() for guess in (found, mean)]
        logs.append(np.log(errors[0] / errors[1] + 1e-12))
    return float(np.nan_to_num(np.exp(np.mean(logs)), nan=np.inf))
