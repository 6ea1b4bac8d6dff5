"""Fitting an `Assessment` to random scans of the images that were set aside."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from pair_jax.families.size_free.assessment import AIR, Assessment, clues, look, scores
from pair_jax.families.size_free.ladder import MIDDLE_ROUNDS, Ladder
from pair_jax.families.size_free.lessons import LARGEST, SCANNERS, Pictures, climb, rehearser
from pair_jax.families.size_free.objects import resized
from pair_jax.families.size_free.params import SizeFreeParams
from pair_jax.inference.intervals import COVERAGE, LEVELS
from pair_jax.learning.task import Task
from pair_jax.numerics.devices import core_count
from pair_jax.pair import Calibration
from pair_jax.progress import progress_bar
from pair_jax.trust.scores import fit_reference

_SCANS, _FEW_SCANS = 60, 10
PIXELS = 2000  # of each scan
_LOOKS = 256
_PRIOR_SLOPES = np.array([1, 0, 0, 0, 0, 0])  # the first clue, as it is
_STIFFNESS = 0.01


class Trial(NamedTuple):
    """Some pixels of the object; the clues of some of the whole image; and the image's scores."""

    clues: Float[np.ndarray, "pixels clues"]
    log_errors: Float[np.ndarray, " pixels"]
    all_clues: Float[np.ndarray, "pixels clues"]
    error: float
    scores: Float[np.ndarray, " causes"]
    conditions: Float[np.ndarray, " conditions"]


def assess(ladder: Ladder, params: SizeFreeParams, task: Task, *, brief: bool) -> Calibration:
    known, held = Pictures(task.examples.sample(_LOOKS)), Pictures(task.held)
    if not held:
        return Calibration()
    looks, rehearse = np.stack([look(image) for image in known]), rehearser(task)
    count = _FEW_SCANS if brief else _SCANS
    # An image's own grain is much of its error, so a few would set every interval's width. Training
    # shows no image as it is, so its own can fill in, though not for judging what is novel.
    others = np.linspace(0, len(known) - 1, max(count - len(held), 0)).astype(int)

    def trial(index: int) -> Trial:
        # The shift meets each image with each scanner.
        kind = SCANNERS[(index + index // len(held)) % len(SCANNERS)]
        image = held[index % len(held)] if index < count else known[int(others[index - count])]
        rng = task.training.rng(2, 0, 0, index)
        side = min(len(image), LARGEST)
        x = resized(image, max(side >> kind, min(side, ladder.base)))
        operator, y, weights = rehearse(x, kind, 1 / 3, rng)
        given = ladder.levels(operator), y, weights, MIDDLE_ROUNDS + ladder.rounds
        found = climb(ladder, params.coarse, params.fine, *given)
        answer, truth = np.asarray(found.fine[-1].answer[-1]), x / float(found.scale)
        errors, seen = np.abs(answer - truth).ravel(), np.asarray(jax.jit(clues)(found))
        seen, measured = seen.reshape(len(errors), -1), weights > 0
        inside = rng.choice(np.flatnonzero(truth > min(AIR, truth.max() / 2)), PIXELS)
        data = (
            operator(found.fine[-1].answer[-1]) * found.scale,
            y,
            measured,
            np.where(measured, weights, 1) ** -0.5,
        )
        values, conditions = scores(looks, *(array[None] for array in (answer, *data)))
        return Trial(
            clues=seen[inside],
            log_errors=np.log(errors[inside] + 1e-6),
            all_clues=rng.choice(seen, PIXELS),
            error=np.sqrt(np.mean(errors**2)),
            scores=np.asarray(values[0]),
            conditions=np.asarray(conditions[0]),
        )

    total, trials = count + len(others), []
    with (
        progress_bar("Calibrating", total, show=task.training.progress) as advance,
        ThreadPoolExecutor(min(core_count(), 8)) as workers,
    ):
        for one in workers.map(trial, range(total)):
            trials.append(one)
            advance()
    return fitted(Assessment, trials[:count], trials[-count:], looks)


def fitted(
    kind: type[Assessment], new: list[Trial], varied: list[Trial], looks: np.ndarray
) -> Assessment:
    """Trials on ``new`` objects say what is familiar, and ``varied`` ones set the intervals."""
    unseen, done = (
        Trial(*map(np.stack, zip(*some, strict=True)))  # type: ignore[arg-type]
        for some in (new, varied)
    )
    slopes = _quantile_slopes(np.concatenate(done.clues), done.log_errors.ravel())
    predicted = np.sqrt(np.mean(np.exp(2 * done.all_clues @ slopes), axis=1))
    return kind.on_device(
        np.float32,
        slopes=slopes,
        widths=np.exp(np.quantile(done.log_errors - done.clues @ slopes, LEVELS)),
        error_factor=np.median(done.error / predicted),
        looks=looks,
        reference=fit_reference(unseen.scores, unseen.conditions, np.dtype(np.float32)),
    )


def _quantile_slopes(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The regression of the 90% quantile, by reweighted least squares."""
    slopes, ridge = _PRIOR_SLOPES.astype(float), _STIFFNESS * np.diag([1, 1, 0, 1, 1, 1])
    for _ in range(60):
        miss = targets - design @ slopes
        weights = np.where(miss > 0, COVERAGE, 1 - COVERAGE) / (np.abs(miss) + 0.01) / len(miss)
        normal = design.T @ (weights[:, None] * design) + ridge
        slopes = np.linalg.solve(normal, design.T @ (weights * targets) + ridge @ _PRIOR_SLOPES)
    slopes[2] += np.quantile(targets - design @ slopes, COVERAGE)
    return slopes
