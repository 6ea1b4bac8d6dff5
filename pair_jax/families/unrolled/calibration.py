"""Fitting an `ImageCalibration` to random scans of the objects that were set aside."""

from collections.abc import Callable, Sequence

import numpy as np

from pair_jax.core.pair import Calibration
from pair_jax.ct.synthetic.augment import Picture, resized
from pair_jax.ct.synthetic.scans import acquire
from pair_jax.ct.synthetic.textures import Volume
from pair_jax.families.unrolled.multigrid import Multigrid
from pair_jax.families.unrolled.params import SizeFreeParams
from pair_jax.families.unrolled.reconstruction import Block, reconstruct
from pair_jax.families.unrolled.slices import Unrolled
from pair_jax.families.unrolled.subjects import LARGEST, SCANNERS, Pictures
from pair_jax.learning.loop import Training
from pair_jax.learning.task import Task
from pair_jax.numerics.devices import core_count
from pair_jax.trust.image_calibration import DESCRIBED, fit_image_calibration
from pair_jax.trust.images import AIR, ImageCalibration, descriptor, image_scores
from pair_jax.trust.trials import Trials, run_trials

DEPTH = 7
_SCANS, _FEW_SCANS = 60, 10
_WEDGES = 1 / 3  # of the scans

Subject = Callable[[int, np.random.Generator], tuple[Volume, int]]
"""The slices at an index, and the kind of scanner for them."""


def calibrate_on_held(
    multigrid: Multigrid, params: SizeFreeParams, task: Task, *, brief: bool
) -> Calibration:
    known, held = Pictures(task.examples), Pictures(task.held)
    if not held:
        return Calibration()
    count, volumes = _FEW_SCANS if brief else _SCANS, held.volumes()
    # An image's own grain is much of its error, so a few would set every interval's width. Training
    # shows no image as it is, so its own can fill in, though not for judging what is novel.
    others = np.linspace(0, len(known) - 1, max(count - len(held), 0)).astype(int)
    side = min(len(held[0]), LARGEST)

    def subject(index: int, rng: np.random.Generator) -> tuple[Volume, int]:
        # The shift meets each image with each scanner.
        kind = SCANNERS[(index + index // len(held)) % len(SCANNERS)]
        own = max(side >> kind, min(side, multigrid.base))
        if volumes and index % 2:
            return held.slab(volumes, DEPTH, own, rng), kind
        place = index * max(len(held) // count, 1) % len(held)
        image = held[place] if index < count else known[int(others[index - count])]
        return resized(image, own)[None], kind

    described = np.unique(np.linspace(0, len(known) - 1, DESCRIBED).astype(int))
    familiar = [known[index] for index in described]
    return calibrate(multigrid, params, subject, familiar, task.training, count, len(others))


def calibrate(
    multigrid: Multigrid,
    params: SizeFreeParams,
    subject_at: Subject,
    familiar: Sequence[Picture],
    training: Training,
    count: int,
    seen: int = 0,
) -> Calibration:
    """From ``count`` subjects, and then ``seen`` more from training, which replace the first.

    With no ``familiar`` images, the model is for any object.
    """
    descriptors = np.stack([descriptor(image) for image in familiar]) if familiar else None

    def trial(index: int, rng: np.random.Generator) -> Trials:
        volume, kind = subject_at(index, rng)
        scan, middle = acquire(volume, kind, _WEDGES, rng), len(volume) // 2
        unrolled = Unrolled(params.replace(levels=multigrid.levels(scan.operator)), multigrid)
        found = next(
            reconstruct(unrolled, [Block.of(scan.y, scan.deviation)], volume=len(volume) > 1)
        )
        x, scale, features = (np.asarray(array)[middle] for array in found)
        truth, measured = volume[middle], np.isfinite(scan.deviation[middle, None])
        scores, conditions = image_scores(
            descriptors,
            x=x[None],
            completed=scan.operator(x)[None],
            mask=measured,
            deviation=np.where(measured, scan.deviation[middle], 1),
        )
        return Trials(
            example=np.array([index]),
            features=features.reshape(1, x.size, -1),
            errors=np.abs(x - truth).reshape(1, -1) / scale,
            inside=(truth > min(AIR * scale, truth.max() / 2)).reshape(1, -1),
            scores=scores,
            conditions=conditions,
        )

    trials = run_trials(trial, count + seen, training, threads=min(core_count(), 8))
    return fit_image_calibration(
        ImageCalibration,
        trials=trials.take(trials.example >= seen),
        unseen=trials.take(trials.example < count),
        descriptors=descriptors,
    )
