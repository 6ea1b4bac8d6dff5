"""Fitting a `Bootstrap` to reconstructions whose truth is known."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from pair_jax.core.pair import Calibration, Pair
from pair_jax.families.plug_and_play.bootstrap import (
    Bootstrap,
    ensemble_features,
    size_of,
)
from pair_jax.inference.ensembles import MEMBERS
from pair_jax.inference.lsi import lsi
from pair_jax.learning.loop import Training
from pair_jax.learning.task import Task
from pair_jax.trust.image_calibration import DESCRIBED, fit_image_calibration
from pair_jax.trust.images import descriptor, image_scores
from pair_jax.trust.trials import Trials, run_trials

_CASES, _FEW_CASES = 24, 4


class Case(NamedTuple):
    """A pair with its physics, and for ``model.in_parts`` an unknown, its data and a mask."""

    model: Pair
    x: np.ndarray
    y: np.ndarray
    mask: np.ndarray


def calibrate_on_held(model: Pair, task: Task, *, brief: bool) -> Calibration:
    def case_at(index: int) -> Case:
        x, y = task.held.pairs(np.array([index % len(task.held)]))
        return Case(model, x[0], y[0], task.mask(index))

    known = task.examples.sample(DESCRIBED).unknowns()
    return calibrate(case_at, _FEW_CASES if brief else _CASES, known, task.training)


def calibrate(
    case_at: Callable[[int], Case],
    count: int,
    known: Sequence[np.ndarray] | np.ndarray,
    training: Training,
) -> Calibration:
    """``known`` are training examples, with which estimates will be compared, if any."""
    descriptors = np.stack([_descriptor(x) for x in known]) if len(known) else None

    def trial(index: int, rng: np.random.Generator) -> Trials:
        model, x, y, mask = case_at(index)
        found = lsi(model.in_parts, y[None], mask, samples=MEMBERS, key=int(rng.integers(2**31)))
        assert found.samples is not None
        unit = float(size_of(found.x).max())
        features = jax.jit(ensemble_features)(found.x[0] / unit, found.samples[0] / unit, mask)
        picture = jax.jit(Bootstrap.picture)(found.x)
        scores, conditions = image_scores(
            descriptors, picture, found.y, mask[None], found.deviation
        )
        return Trials(
            example=np.array([index]),
            features=features.reshape(1, x.size, -1),
            errors=np.abs(np.asarray(found.x) - x).reshape(1, -1) / unit,
            inside=Bootstrap.inside(x[None]).reshape(1, -1),
            scores=scores,
            conditions=conditions,
        )

    trials = run_trials(trial, count, training)
    return fit_image_calibration(Bootstrap, trials, unseen=trials, descriptors=descriptors)


@jax.jit
def _descriptor(x: jax.Array) -> jax.Array:
    return descriptor(Bootstrap.picture(x[None])[0])
