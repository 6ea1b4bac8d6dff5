"""Fitting a `Bootstrap` to reconstructions whose truth is known."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from pair_jax.families.size_free.assessment import look, scores
from pair_jax.families.size_free.calibration import PIXELS, Trial, fitted
from pair_jax.families.size_free.denoising.bootstrap import Bootstrap, as_planes, clues, size_of
from pair_jax.inference.intervals import MEMBERS
from pair_jax.inference.lsi import lsi
from pair_jax.learning.loop import Training
from pair_jax.learning.task import Task
from pair_jax.pair import Calibration, Pair
from pair_jax.progress import progress_bar

Case = tuple[Pair, np.ndarray, np.ndarray, np.ndarray]
"""A pair with its physics, and for ``pair.in_parts`` an unknown, its data and a mask."""

_CASES, _FEW_CASES = 24, 4
_LOOKS = 256


def assess_on_held(model: Pair, task: Task, *, brief: bool) -> Calibration:
    def case(index: int) -> Case:
        x, y = task.held.pairs(np.array([index % len(task.held)]))
        return model, x[0], y[0], task.mask(index)

    known = task.examples.sample(_LOOKS).unknowns()
    return assess(case, _FEW_CASES if brief else _CASES, known, task.training)


def assess(
    case_at: Callable[[int], Case],
    count: int,
    known: Sequence[np.ndarray] | np.ndarray,
    training: Training,
) -> Calibration:
    """``known`` are training examples, with which estimates will be compared."""
    looks = np.stack([_look(x) for x in known])
    trials = []
    with progress_bar("Calibrating", count, show=training.progress) as advance:
        for index in range(count):
            trials.append(_trial(case_at(index), looks, training.rng(2, 0, 0, index)))
            advance()
    usable = [one for one in trials if np.isfinite(one.error)]
    return fitted(Bootstrap, usable, usable, looks) if usable else Calibration()


@jax.jit
def _look(x: jax.Array) -> jax.Array:
    return look(as_planes(x[None], x[None])[0][0])


def _trial(case: Case, looks: np.ndarray, rng: np.random.Generator) -> Trial:
    model, x, y, mask = case
    found = lsi(model.in_parts, y[None], mask, samples=MEMBERS, key=int(rng.integers(2**31)))
    assert found.samples is not None
    unit = float(size_of(found.x).max())
    errors = np.abs(np.asarray(found.x[0]) - x).ravel() / unit
    seen = np.asarray(jax.jit(clues)(found.x[0] / unit, found.samples[0] / unit, mask))
    chosen = rng.integers(len(errors), size=PIXELS)
    planes = jax.jit(as_planes)(found.x, found.y, y[None], mask[None], found.deviation)
    values, conditions = scores(looks, *planes)
    return Trial(
        clues=seen.reshape(len(errors), -1)[chosen],
        log_errors=np.log(errors[chosen] + 1e-6),
        all_clues=seen.reshape(len(errors), -1)[chosen],
        error=np.sqrt(np.mean(errors**2)),
        scores=np.asarray(values[0]),
        conditions=np.asarray(conditions[0]),
    )
